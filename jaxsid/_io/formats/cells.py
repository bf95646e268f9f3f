"""What one cell of a table holds: a number, a clock stamp, nothing, or text."""

import re
from collections.abc import Sequence

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._io.formats.stamps import is_stamp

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
# An overload, or a spreadsheet's error. They are read as infinite, and later marked as missing.
_MARKER = re.compile(
    r"[-+<>]?\s*(?:\u221e|o\.?l\.?|ovl|ovld|ovf|ovr|(?:over|under)(?:[ _-]?(?:load|range|flow))?"
    r"|1\.#inf\d*|\*{3,})|#(?:div/0!|value!|wert!|num!|zahl!|ref!|bezug!|name\?)"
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


def is_marker(cell: str) -> bool:
    return bool(_MARKER.fullmatch(tidy(cell)))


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
    if is_marker(cell):
        return np.inf
    text, other = tidy(cell), "," if decimal == "." else "."
    if not _NUMBER.fullmatch(text) or (other in text and not _GROUPED[decimal].fullmatch(text)):
        raise ValueError(cell)
    text = text.replace(other, "").replace(",", ".").replace("d", "e")
    return float(re.sub(r"(?<=\d)([-+]\d{3})$", r"e\1", text))  # Fortran drops the E in 1.0-100


def is_cut_short(cells: Sequence[str]) -> bool:
    """Whether the last lacks its end. That shows only if the others all have one form."""
    if len(cells) < 2 or not cells[-1]:
        return False
    *others, last = (re.sub(r"\d", "0", re.sub(r"^[-+]?\d*|[-+]", "", cell)) for cell in cells)
    return len(set(others)) == 1 and len(last) < len(others[0]) and others[0].startswith(last)
