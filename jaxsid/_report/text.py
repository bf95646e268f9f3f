"""Results as text for a terminal."""

import textwrap

from jaxsid._report.summary import Summary
from jaxsid._views import Table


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


def format_summary(summary: Summary) -> str:
    notes = [
        textwrap.fill(_printable(f"{note.code}: {note.message}"), 96, subsequent_indent="  ")
        for note in summary.diagnostics
    ]
    tables = [format_table(table) for table in summary.tables if table.rows]
    return "\n\n".join([summary.title, *tables, *["\n".join(notes)] * bool(notes)])
