"""A text file's lines and cells, in whichever encoding and with whichever line ends."""

import codecs
import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

from jaxsid._core.errors import InputError

HEAD = 1 << 20  # bytes or characters, from which the way that a file is written is found
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def find_encoding(head: bytes) -> str:
    """Text that is not Unicode is taken as Western European, which can affect only names."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if (zeros := head[:2000].count(0)) > len(head[:2000]) / 4:
        return "utf-16-le" if 2 * head[1:2000:2].count(0) > zeros else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def open_text(path: Path, encoding: str | None) -> TextIO:
    """Every kind of line end reads as a newline."""
    with path.open("rb") as binary:
        head = binary.read(HEAD)
    encoding = encoding or find_encoding(head)
    try:
        start = head[:100_000].decode(encoding, "replace")
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Try 'utf-8' or 'cp1252'.") from None
    if re.search(r"[\x00-\x08\x0e-\x19]", start):
        raise InputError(
            "It is neither text nor a binary format that jaxsid reads. Export it as CSV, or "
            "give `encoding` if it is text."
        )
    file = path.open(encoding=encoding, errors="replace")
    if start.startswith("\ufeff"):
        file.read(1)
    return file


def whole_lines(file: TextIO, size: int) -> str:
    """The next `size` characters, and the rest of their last line."""
    return (file.read(size) + file.readline()).rstrip("\x1a")


def read_lines(path: Path, encoding: str | None) -> list[str]:
    """The last is empty if the file ends with a line break."""
    with open_text(path, encoding) as file:
        return file.read().rstrip("\x1a").split("\n")


def count_lines(path: Path) -> int:
    ends = [0, 0]
    with path.open("rb") as file:
        while block := file.read(HEAD):
            ends = [ends[0] + block.count(b"\n"), ends[1] + block.count(b"\r")]
    return ends[0] or ends[1]


def split(lines: Sequence[str], delimiter: str) -> list[Sequence[str]]:
    def quoted(line: str) -> Sequence[str]:
        line = line.replace("\t", " ").strip() if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        return ["nan"] if line.strip() == '""' else cells

    plain = None if delimiter == " " else delimiter
    return [quoted(line) if '"' in line else line.split(plain) or [""] for line in lines]
