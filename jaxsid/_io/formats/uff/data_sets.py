"""The data sets of a Universal File, and the units that hold for all of them."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._data.units import METRES, NEWTONS
from jaxsid._io.formats.column import Dialect
from jaxsid._io.formats.wrapped import fields, numbers

HEADER = 12  # lines of a function, with that of its type
_BOUNDARY = re.compile(rb"(?:^|(?<=[\r\n])) {4}-1[ \t]*(?:\r*\n|\r|\Z)")
_AFTER_BINARY = re.compile(rb"[\r\n]* {4}-1")
_LINE = re.compile(rb"[^\r\n]*(?:\r*\n|\r)")
_VALUE_BYTES = {2: 4, 4: 8, 5: 8, 6: 16}  # by the ordinate's type


class UniversalDataSet(NamedTuple):
    kind: int
    lines: list[str]  # from that of its kind on
    binary: bytes | None


def data_sets(path: Path, dialect: Dialect) -> Iterator[UniversalDataSet]:
    data, at = path.read_bytes().removeprefix(b"\xef\xbb\xbf"), 0
    while opening := _BOUNDARY.search(data, at):
        at = opening.end()
        if not (kind := re.compile(rb" *(\d+)(b?)").match(data, at)):
            continue
        binary, text_end = None, None
        if kind[2]:
            header = [m[0] for m, _ in zip(_LINE.finditer(data, at), range(HEADER), strict=False)]
            text_end = at + sum(map(len, header))
            binary = data[text_end : text_end + _binary_size(header, data, text_end)]
            closing = _AFTER_BINARY.search(data, text_end + len(binary))
        else:
            closing = _BOUNDARY.search(data, at)
        if closing is None:
            dialect.incomplete("Its last data set has no end.")
        end = closing.start() if closing else max(data.rfind(b"\n"), at)
        lines = re.split(rb"\r*\n|\r", data[at : text_end or end].rstrip(b"\r\n"))
        yield UniversalDataSet(int(kind[1]), [_decoded(line) for line in lines], binary)
        at = closing.end() if closing else len(data)


def whole_data_sets(path: Path) -> list[UniversalDataSet]:
    """For readers that cannot mend a file."""
    try:
        return list(data_sets(path, Dialect()))
    except InputError:
        raise InputError(
            "Its last data set has no end, so it was cut short. Copy it again."
        ) from None


def _binary_size(header: Sequence[bytes], data: bytes, start: int) -> int:
    """The size that the values' form gives, since some writers state too few bytes.

    By the definition an uneven abscissa has single precision, but pyuff gives it the values' own.
    """
    stated = int(header[0][31:43])
    form, count, is_even = (int(header[7][i : i + 10]) for i in (0, 10, 20))
    sizes = [count * (_VALUE_BYTES[form] + abscissa) for abscissa in ((0,) if is_even else (4, 8))]
    ending = (size for size in (*sizes, stated) if _AFTER_BINARY.match(data, start + size))
    return next(ending, max(stated, sizes[0]))


def _decoded(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def integers(line: str) -> list[int]:
    """In fields of ten, which large numbers fill; some writers just leave spaces."""
    is_touching = any(len(word) > 10 for word in line.split())
    return [int(cell) for cell in fields([line], 10 if is_touching else None)[0] if cell.strip()]


def reals(lines: Sequence[str], first: int = 0) -> np.ndarray:
    """`first` is the number of the first line."""
    is_touching = any(word.count(".") > 1 for line in lines for word in fields([line])[0])
    return numbers(fields(lines, 13 if is_touching else None), first)


def given(text: str) -> str:
    return "" if text.strip().upper() == "NONE" else text.strip()


class Units(NamedTuple):
    """Empty where the file does not say."""

    length: str = ""
    force: str = ""

    @staticmethod
    def of(sets: Sequence[UniversalDataSet]) -> "Units":
        """Data set 164 gives how many of each unit make one of SI."""
        found = next((one for one in sets if one.kind == 164), None)
        if found is None:
            return Units()
        length, force = reals(found.lines[2:3])[:2]
        return Units(_named(length, METRES, "m"), _named(force, NEWTONS, "N"))

    def of_quantity(self, code: int) -> str:
        """By the code of a specific data type."""
        if code in (9, 13):
            return self.force
        per_time = {8: "", 11: "/s", 12: "/s^2"}.get(code)
        return self.length + per_time if self.length and per_time is not None else ""


def _named(factor: float, sizes: dict[str, float], base: str) -> str:
    known = (name for name, size in sizes.items() if math.isclose(size * factor, 1, rel_tol=1e-3))
    return next(known, f"{1 / factor:.6g} {base}" if factor > 0 else "")
