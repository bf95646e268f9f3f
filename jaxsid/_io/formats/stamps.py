"""Clock stamps, such as 2026-12-18 10:15:07.25, as seconds."""

import datetime
import re

import numpy as np

from jaxsid._io.formats.column import Column

_STAMP = re.compile(
    r"(?:(\d{1,4})[-./](\d{1,2})[-./](\d{1,4})[ t,]+)?(?:(\d+):)?(\d{1,2}):(\d{1,2}(?:[.,]\d+)?)"
    r"\s*([ap]m)?\s*(?:z|utc|([-+])(\d\d):?(\d\d))?"
)
LONGEST = 48  # characters

# The date is its three numbers as they were written, since their order shows only in all of them.
STAMPS = np.dtype([("clock", float), ("date", np.int64)])
_DAILY, _HOURLY = -1, -2  # in place of a date, for a clock that has none
_FIELD = 10_000


def is_stamp(cell: str) -> bool:
    return ":" in cell and bool(_STAMP.fullmatch(cell.strip().lower()))


def parse_stamps(cells: np.ndarray) -> np.ndarray:
    """From an array of bytes. Raises ValueError with the first cell that is no stamp.

    Stamps that differ only in their digits are read together, each number from its own places.
    """
    found = np.full(len(cells), np.array((np.nan, _DAILY), STAMPS))
    width = max(1, int(np.strings.str_len(cells).max(initial=0)))
    codes = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), -1)[:, :width]
    digits = codes - np.uint8(ord("0"))
    forms = (codes - digits * (digits < 10)).view(f"S{width}").ravel()
    left = np.arange(len(cells))
    while len(left):
        same = forms[left] == forms[left[0]]
        rows, left = left[same], left[~same]
        text = cells[rows[0]].decode("latin-1")
        if text.strip():
            found[rows] = _read_alike(text, digits if len(rows) == len(cells) else digits[rows])
    return found


def _read_alike(text: str, digits: np.ndarray) -> np.ndarray:
    match = _STAMP.fullmatch(text.lower(), len(text) - len(text.lstrip()), len(text.rstrip()))
    if match is None:
        raise ValueError(text)

    def number(group: int) -> np.ndarray:
        """Its digits as one whole number; zero if it is absent."""
        value = np.zeros(len(digits), np.int64)
        for place in list(range(*match.span(group)))[:12]:
            if text[place].isdigit():
                value *= 10
                value += digits[:, place]
        return value

    hours = number(4) % 12 + 12 * (match[7] == "pm") if match[7] else number(4)
    zone = int(match[8] + "1") * (60 * number(9) + number(10)) if match[8] else 0
    decimals = len(match[6][:12].replace(",", ".").partition(".")[2])
    found = np.empty(len(digits), STAMPS)
    found["clock"] = 60 * (60 * hours + number(5) - zone) + number(6) / 10**decimals
    if match[1]:
        found["date"] = (number(1) * _FIELD + number(2)) * _FIELD + number(3)
    else:
        found["date"] = _DAILY if match[4] else _HOURLY
    return found


def stamp_column(stamps: np.ndarray) -> Column:
    """Seconds from the first stamp. Raises ValueError for a date that does not exist."""
    known = ~np.isnan(stamps["clock"])
    seconds, dates = (
        stamps[field] if known.all() else stamps[field][known] for field in STAMPS.names or ()
    )
    if not len(seconds):
        return Column("", stamps["clock"], stamps=True)
    elapsed, epoch = seconds - seconds[0], round(1e9 * seconds[0])
    if dates[0] < 0:  # a clock without a date wraps at midnight, or at the hour
        period = 86400 if (dates == _DAILY).any() else 3600
        for wrap in np.flatnonzero(np.diff(elapsed) < -0.9 * period):
            elapsed[wrap + 1 :] += period
    else:
        firsts = np.flatnonzero(np.append(True, dates[1:] != dates[:-1]))
        days = _days(dates[firsts].tolist())
        epoch += (days[0] - datetime.date(1970, 1, 1).toordinal()) * 86400 * 10**9
        if len(firsts) > 1:
            elapsed += 86400 * np.repeat(np.subtract(days, days[0]), np.diff([*firsts, len(dates)]))
    np.round(elapsed, 9, out=elapsed)
    if known.all():
        return Column("", elapsed, stamps=True, epoch=epoch)
    values = np.full(len(stamps), np.nan)
    values[known] = elapsed
    return Column("", values, stamps=True, epoch=epoch)


def _days(dates: list[int]) -> list[int]:
    """Their ordinals. Of day-first and month-first, the one without a leap is right."""
    fields = [(date // _FIELD**2, date // _FIELD % _FIELD, date % _FIELD) for date in dates]
    readings = []
    for y, m, d in [(0, 1, 2)] if fields[0][0] > 31 else [(2, 1, 0), (2, 0, 1)]:
        try:
            days = [datetime.date(f[y] + 2000 * (f[y] < 100), f[m], f[d]) for f in fields]
        except ValueError:
            continue
        readings.append([day.toordinal() for day in days])
    if not readings:
        raise ValueError("-".join(map(str, fields[-1])))
    return min(readings, key=lambda days: np.abs(np.diff(days)).max(initial=0))
