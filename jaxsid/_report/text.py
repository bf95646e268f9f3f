"""Results as text for a terminal."""

import textwrap
from collections.abc import Sequence

from jaxsid._core.views import Diagnostic, Table
from jaxsid._report.summary import Summary


def _printable(text: str) -> str:
    """A name from a file may hold control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else " " for c in text)


def format_table(table: Table) -> str:
    rows = [[_printable(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def _paragraphs(diagnostics: Sequence[Diagnostic]) -> str:
    lines = (f"{one.level.capitalize()} ({one.code}): {one.message}" for one in diagnostics)
    return "\n".join(textwrap.fill(_printable(line), 96, subsequent_indent="  ") for line in lines)


def format_summary(summary: Summary) -> str:
    """Warnings come before the numbers that they put in doubt, and notes after."""
    tables = [format_table(table) for table in summary.tables if table.rows]
    warned, noted = (_paragraphs(summary.at_level(level)) for level in ("warning", "note"))
    return "\n\n".join(filter(None, [summary.title, warned, *tables, noted]))
