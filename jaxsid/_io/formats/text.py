"""Delimited text, in the dialects that people save it in."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from jaxsid._core.errors import InputError
from jaxsid._io.formats import column as limits
from jaxsid._io.formats.body import Body
from jaxsid._io.formats.cells import decimal_mark, is_blank, is_cut_short, is_number, is_value
from jaxsid._io.formats.column import Column, Dialect, check_size
from jaxsid._io.formats.lines import HEAD, count_lines, open_text, read_lines, split, whole_lines
from jaxsid._io.formats.table import COMMENT, Headings, Row, TableLayout, find_layout
from jaxsid._io.formats.wrapped import looks_wrapped, read_wrapped

_HEAD_ROWS = 3000
_PIECE = 1 << 23  # characters
_ARROW = re.compile(r"^(\d\d:\d\d:\d\d[.,]\d+) -> ", re.MULTILINE)  # of a serial monitor
_LABELLED = re.compile(r"([^\W\d][\w ()\[\]/^]*?) ?[:=] ?([-+]?[\d.]+(?:[eE][-+]?\d+)?)[,;\t ]*")
_TOUCHING = re.compile(r"(?<=[\d.])-(?=\d*\.\d)")  # numbers in fields of fixed width

Rewrite = Callable[[str], str]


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


def text_rows(path: Path, decimal: str | None) -> list[Row]:
    lines = read_lines(path, None)
    return split(lines, find_delimiter(lines, decimal))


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


def _plainer(head: Sequence[str]) -> tuple[Rewrite, list[str]]:
    """What turns a logger's lines into a table's; and any names that it takes out of them."""
    later = [line for line in head if line.strip()]
    later = later[len(later) // 2 :][-100:]
    stamped = 2 * sum(bool(_ARROW.match(line)) for line in later) > len(later)
    bare = [_ARROW.sub("", line).strip() for line in later]
    names = [match[1] for match in _LABELLED.finditer(bare[len(bare) // 2])]
    value = r" ?[:=] ?([^,;\t\n ]+)[,;\t ]*"
    labelled = "".join(re.escape(name) + value for name in names)
    if names and sum(bool(re.fullmatch(labelled, line)) for line in bare) > 0.9 * len(bare):
        line = re.compile(f"{_ARROW.pattern if stamped else '^'}{labelled}$", re.MULTILINE)
        return lambda text: line.sub(lambda m: ",".join(m.groups()), text), [
            "clock"
        ] * stamped + names
    if stamped:
        delimiter = find_delimiter(bare, ".")
        return lambda text: _ARROW.sub(rf"\1{delimiter}", text), []
    if any(_TOUCHING.search(line) and not re.search("[,;\t:]", line) for line in head[-1000:]):
        return lambda text: _TOUCHING.sub(" -", text), []
    return lambda text: text, []


def _layout(head: Sequence[str], dialect: Dialect) -> tuple[TableLayout, str]:
    """And the decimal mark."""
    spaced, rows = dialect.delimiter == " ", split(head, dialect.delimiter or ",")
    if spaced:
        _split_names(head, rows)
    layout = find_layout(rows, spaced)
    body = [[row[i] for i in layout.core if i < len(row)] for row in rows[layout.start :]]
    sample = [cell for row in body[:1000] for cell in row]
    decimal, names = dialect.decimal or decimal_mark(sample), layout.headings.names
    unnamed = names and len(layout.core) > len(names) and layout.core[0] == 0
    if dialect.delimiter == "," and unnamed and not any("." in cell for cell in sample):
        raise InputError(
            f"It has {len(names)} names but {len(layout.core)} numbers in a row. If commas "
            "both part the numbers and mark their decimals, save it with semicolons; if the "
            "line above the data is a title, pass over it with `skip_lines`."
        )
    if dialect.wrapped is None and looks_wrapped(body, decimal):
        raise InputError(
            f"Its {len(layout.core)} columns continue one another, as if one channel's values ran "
            "on from line to line. If they do, give wrapped=True; if they are channels, "
            "wrapped=False."
        )
    return layout, decimal


def read_text(path: Path, dialect: Dialect) -> list[Column]:
    size = path.stat().st_size
    with open_text(path, dialect.encoding) as file:
        for _ in range(dialect.skip):
            if not file.readline():
                break
        text = whole_lines(file, HEAD)
        if not text.strip():
            raise InputError("It has no lines of data. Check that it is the right file.")
        rewrite, labels = _plainer(text.split("\n", _HEAD_ROWS)[:_HEAD_ROWS])
        lines = rewrite(text).split("\n", _HEAD_ROWS)
        head = lines[:_HEAD_ROWS]
        delimiter = "," if labels else dialect.delimiter or find_delimiter(head, dialect.decimal)
        dialect = replace(dialect, delimiter=delimiter)
        layout, decimal = _layout(head, dialect)
        if labels:
            layout = replace(layout, headings=Headings(labels))
        could_be_too_long = size > 2 * min(limits.MOST_SAMPLES, limits.MOST_VALUES)
        if could_be_too_long:
            rows = count_lines(path) - dialect.skip - layout.start
            values = rows * len(layout.core)
            check_size(values, len(layout.core), values if dialect.wrapped else rows)
        first = dialect.skip + 1 + layout.start
        text = "\n".join(lines[layout.start :])
        if dialect.wrapped:
            return read_wrapped(text + rewrite(file.read()), first, layout, dialect, decimal)
        body, cut = Body(layout, dialect, decimal), _is_cut_within_a_number(path, dialect)
        while text:
            following = rewrite(whole_lines(file, _PIECE))
            if cut and not following:
                text = text[: text.rfind("\n") + 1]
            body.add_text(text, first, quickly=size > HEAD)
            text, first = following, first + text.count("\n")
    return body.columns()


def _is_cut_within_a_number(path: Path, dialect: Dialect) -> bool:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 8192))
        tail = file.read().replace(b"\0", b"").decode("latin-1")
    if tail.endswith(("\n", "\r")) or len(lines := tail.splitlines()[1:][-40:]) < 10:
        return False
    cells = [row[-1].strip() for row in split(lines, dialect.delimiter or ",")]
    if is_cut_short(cells):
        dialect.incomplete(
            f"It ends with {cells[-1]!r}, where the lines before have numbers like {cells[-2]!r}."
        )
        return True
    return False
