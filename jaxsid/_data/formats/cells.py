"""What one cell of a table holds: a number, a clock stamp, nothing, or text."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from jaxsid._errors import InputError

MISSING = frozenset(
    {
        "nan",
        "-nan",
        "na",
        "n/a",
        "#n/a",
        "#na",
        "#nv",
        "null",
        "none",
        "-",
        "--",
        "---",
        '""',
        "nat",
    }
)
_GROUPING = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))")
_NUMBER = re.compile(
    r"[-+]?(?:(?:\d[\d.,]*|[.,]\d+)(?:[ed][-+]?\d+|(?<=[.\d]{3})[-+]\d{3})?|inf|infinity)"
)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_STAMP = re.compile(
    r"(?:(\d{1,4})[-./](\d{1,2})[-./](\d{1,4})[ t,]+)?(?:(\d+):)?(\d{1,2}):(\d{1,2}(?:[.,]\d+)?)"
    r"\s*([ap]m)?\s*(?:z|utc|([-+])(\d\d):?(\d\d))?"
)


def tidy(cell: str) -> str:
    return _GROUPING.sub("", cell.strip().lower().replace("\u2212", "-"))


def is_number(cell: str) -> bool:
    """Whether it is a number under either decimal mark."""
    text = tidy(cell)
    if not _NUMBER.fullmatch(text):
        return False
    return text.count(".") + text.count(",") < 2 or any(
        g.fullmatch(text) for g in _GROUPED.values()
    )


def is_stamp(cell: str) -> bool:
    return ":" in cell and bool(_STAMP.fullmatch(cell.strip().lower()))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def is_blank(cell: str) -> bool:
    return not cell.strip() or cell.strip().lower() in MISSING


def decimal_mark(cells: Sequence[str]) -> str:
    """The decimal mark that a sample of cells uses."""
    numbers = [tidy(cell) for cell in cells if is_number(cell)]
    if not (commas := [text for text in numbers if "," in text]):
        return "."
    only_comma = [text for text in commas if not _GROUPED["."].fullmatch(text)]
    only_point = [text for text in numbers if "." in text and not _GROUPED[","].fullmatch(text)]
    if bool(only_comma) != bool(only_point):
        return "," if only_comma else "."
    if only_comma:
        raise InputError(
            f"It has both {only_point[0]} and {only_comma[0]}, so it mixes decimal points and "
            "commas. Save it with one kind."
        )
    raise InputError(
        f"In {commas[0]} the comma may be a decimal mark or may group thousands. Say which mark "
        'is the decimal one, with decimal="," or decimal=".".'
    )


def to_number(cell: str, decimal: str) -> float:
    """Raises ValueError for text."""
    if is_blank(cell):
        return np.nan
    text, other = tidy(cell), "," if decimal == "." else "."
    if not _NUMBER.fullmatch(text) or (other in text and not _GROUPED[decimal].fullmatch(text)):
        raise ValueError(cell)
    text = text.replace(other, "").replace(",", ".").replace("d", "e")
    return float(re.sub(r"(?<=\d)([-+]\d{3})$", r"e\1", text))  # Fortran drops the E in 1.0-100


def stamps_to_seconds(cells: Sequence[str]) -> np.ndarray:
    """Clock stamps as seconds from the first. Raises ValueError with the cell that is not one."""
    found = [_STAMP.fullmatch(cell.strip().lower()) for cell in cells]
    if None in found:
        raise ValueError(cells[found.index(None)])
    matches = [match for match in found if match]
    clock = np.empty(len(matches))
    for i, m in enumerate(matches):
        hour = int(m[4] or 0) % 12 + 12 * (m[7] == "pm") if m[7] else int(m[4] or 0)
        zone = int(m[8] + "1") * (60 * int(m[9]) + int(m[10])) if m[8] else 0
        clock[i] = 60 * (60 * hour + int(m[5]) - zone)
    seconds = np.array([float(m[6].replace(",", ".")) for m in matches])
    elapsed = (clock - clock[0]) + (seconds - seconds[0])
    dates = [m.group(1, 2, 3) for m in matches]
    if dates[0][0] is None:  # a clock without a date wraps at midnight, or at the hour
        period = 86400 if any(m[4] for m in matches) else 3600
        elapsed[1:] += period * np.cumsum(np.diff(elapsed) < -0.9 * period)
    elif len(set(dates)) > 1:
        elapsed += 86400 * _days(dates)
    return np.round(elapsed, 9)


def _days(dates: Sequence[tuple[str, ...]]) -> np.ndarray:
    """Days from the first date. Of day-first and month-first, the one without a leap is right."""
    readings = []
    for order in [(0, 1, 2)] if len(dates[0][0]) == 4 else [(2, 1, 0), (2, 0, 1)]:
        try:
            day = {d: datetime.date(*(int(d[i]) for i in order)).toordinal() for d in set(dates)}
        except (TypeError, ValueError):
            continue
        readings.append(np.array([day[date] - day[dates[0]] for date in dates]))
    if not readings:
        raise ValueError("-".join(map(str, dates[-1])))
    return min(readings, key=lambda days: np.abs(np.diff(days)).max())
