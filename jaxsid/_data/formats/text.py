"""Delimited text, in the encodings and dialects that people save it in."""

import codecs
import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxsid._data.formats.cells import decimal_mark, is_blank, is_number, is_value
from jaxsid._data.formats.column import Column, Dialect
from jaxsid._data.formats.table import COMMENT, Layout, Row, find_layout, name_columns, read_rows
from jaxsid._errors import InputError

_HEAD_BYTES = 1 << 20  # a longer file's dialect is found from this much, and pandas reads it
_HEAD_ROWS = 3000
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


def read_lines(path: Path, encoding: str | None, most: int = -1) -> list[str]:
    """The file's lines. The last is empty if the file ends with a line break."""
    with path.open("rb") as file:
        data = file.read(most)
    try:
        text = data.decode(encoding or find_encoding(data[:_HEAD_BYTES]), "replace")
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Try 'utf-8' or 'cp1252'.") from None
    text = text.removeprefix("\ufeff").rstrip("\x1a")
    if re.search(r"[\x00-\x08\x0e-\x19]", text[:100_000]):
        raise InputError(
            "It is neither text nor a binary format that jaxsid reads. Export it as CSV, or "
            "give `encoding` if it is text."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def split(lines: Sequence[str], delimiter: str) -> list[Row]:
    def quoted(line: str) -> Row:
        line = line.replace("\t", " ").strip() if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        return ["nan"] if line.strip() == '""' else cells

    plain = None if delimiter == " " else delimiter
    return [quoted(line) if '"' in line else line.split(plain) or [""] for line in lines]


def find_delimiter(lines: Sequence[str], decimal: str | None) -> str:
    """The delimiter under which the most of the later lines' text is numbers."""
    kept = [line for line in lines if re.search(r"\d", line) and not COMMENT.match(line)]
    sample = kept[len(kept) // 2 :][-100:]

    def score(delimiter: str) -> float:
        rows = split(sample, delimiter)
        cells = [cell for row in rows for cell in row if not is_blank(cell)]
        if delimiter != " " and 2 * sum(len(row) > 1 for row in rows) <= len(rows):
            return 0
        if delimiter == ",":  # "0,5 920,1" has decimal commas, not the number 5 920
            cells = [cell for cell in cells if not (" " in cell.strip() and is_number(cell))]
        # Counting digits is fair to every way of splitting.
        return sum(sum(map(str.isdigit, cell)) for cell in cells if is_value(cell))

    scores = {d: score(d) for d in ("\t", ";", "|", ",", " ") if d != decimal}
    best = next(d for d in scores if scores[d] >= 0.98 * max(scores.values()))
    if best == "," and all(
        re.fullmatch(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*", x) for x in sample
    ):
        # These are pairs of whole numbers, or one column with decimal commas.
        names = [line for line in lines if line.strip() and not re.match(r"\s*[-+]?\d", line)]
        if names:
            return "," if "," in names[-1] else ";"
        if decimal is None:
            raise InputError(
                f"{sample[0].strip()!r} may be one number with a decimal comma, or two numbers. "
                'Say which, with decimal="," or delimiter=",".'
            )
    return best


def _split_names(lines: Sequence[str], rows: list[Row]) -> None:
    """In a table lined up with spaces, wider gaps part names that have spaces of their own."""
    width = len(next((row for row in reversed(rows) if any(map(is_number, row))), []))
    for i, line in enumerate(lines[:200]):
        if len(rows[i]) > width > 1 and not any(map(is_number, rows[i][:1])):
            wide = re.split(
                r"\s{2,}|\t",
                COMMENT.sub("", line, 1).strip() if COMMENT.match(line) else line.strip(),
            )
            rows[i] = wide if len(wide) == width and not any(map(is_number, wide)) else rows[i]


def read_text(path: Path, dialect: Dialect) -> list[Column]:
    whole = path.stat().st_size <= _HEAD_BYTES
    lines = read_lines(path, dialect.encoding, _HEAD_BYTES)[dialect.skip :]
    head = (lines if whole else lines[:-1])[:_HEAD_ROWS]
    if not any(line.strip() for line in head):
        raise InputError("It has no lines of data. Check that it is the right file.")
    delimiter = dialect.delimiter or find_delimiter(head, dialect.decimal)
    spaced, rows = delimiter == " ", split(head, delimiter)
    if spaced:
        _split_names(head, rows)
    layout = find_layout(rows, spaced)
    sample = [row[i] for row in rows[layout.start :][:1000] for i in layout.core if i < len(row)]
    decimal = dialect.decimal or decimal_mark(sample)
    if (
        delimiter == ","
        and layout.names
        and len(layout.core) > len(layout.names)
        and layout.core[0] == 0
    ):
        raise InputError(
            f"It has {len(layout.names)} names but {len(layout.core)} numbers in a row. If commas "
            "both part the numbers and mark their decimals, save it with semicolons; if the "
            "line above the data is a title, pass over it with `skip_lines`."
        )
    _check_ending(path, dialect, delimiter)
    if not whole:
        if (columns := _read_quickly(path, dialect, delimiter, decimal, layout, rows)) is not None:
            return columns
        lines = read_lines(path, dialect.encoding)[dialect.skip :]
    return read_rows(split(lines, delimiter), layout, decimal, dialect.skip + 1, spaced)


def _check_ending(path: Path, dialect: Dialect, delimiter: str) -> None:
    """A file cut within its last number shows it only if the others all have one form."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 8192))
        tail = file.read().replace(b"\0", b"").decode("latin-1")
    if tail.endswith(("\n", "\r")) or len(lines := tail.splitlines()[1:][-40:]) < 10:
        return
    cells = [row[-1].strip() for row in split(lines, delimiter)]
    *others, last = (re.sub(r"\d", "0", re.sub(r"^[-+]?\d*|[-+]", "", cell)) for cell in cells)
    if (
        len(set(others)) == 1
        and cells[-1]
        and len(last) < len(others[0])
        and others[0].startswith(last)
    ):
        raise InputError(
            f"It ends with {cells[-1]!r}, where the lines before have numbers like {cells[-2]!r}, "
            "so it seems to have been cut short. Delete the last line, or end it with a line break."
        )


def _read_quickly(
    path: Path, dialect: Dialect, delimiter: str, decimal: str, layout: Layout, head: Sequence[Row]
) -> list[Column] | None:
    """Read a long table of plain numbers with pandas; None if it needs a closer look."""
    import pandas as pd

    widths = {len(row) for row in head[layout.start :] if any(cell.strip() for cell in row)}
    if len(widths) > 1:
        return None
    with path.open("rb") as file:
        encoding = dialect.encoding or find_encoding(file.read(_HEAD_BYTES))
    try:
        frame = pd.read_csv(
            path,
            sep=r"\s+" if delimiter == " " else delimiter,
            decimal=decimal,
            header=None,
            skiprows=dialect.skip + layout.start,
            dtype=float,
            encoding=encoding,
            encoding_errors="replace",
            compression=None,
        )
    except ValueError:
        return None
    found = {i: Column("", frame[i].to_numpy()) for i in frame.columns}
    if {len(found)} != widths:
        return None
    gaps = np.flatnonzero(np.isnan(found[layout.core[-1]].values))
    if len(gaps):  # pandas pads short rows, and keeps empty ones
        empty = np.isnan(frame.iloc[gaps].to_numpy()).all(axis=1).any()
        expected = len(frame) * (len(found) - 1) + sum(len(row) - 1 for row in head[: layout.start])
        if empty or delimiter == " " or path.read_bytes().count(delimiter.encode()) != expected:
            return None
    return name_columns(layout, found)
