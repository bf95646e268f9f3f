"""Excel and OpenDocument workbooks."""

import datetime
import zipfile
from pathlib import Path

from jaxsid._core.errors import InputError, listed, unknown_name
from jaxsid._io.formats.body import Body
from jaxsid._io.formats.cells import decimal_mark, is_value
from jaxsid._io.formats.column import Column, Dialect, check_size, needs
from jaxsid._io.formats.table import Row, find_layout
from jaxsid._io.formats.wrapped import numbers


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None or value != value else str(value)


def sheet_rows(path: Path, dialect: Dialect) -> tuple[list[Row], str]:
    """The cells of the one sheet with numbers, or the one asked for, and their decimal mark."""
    import pandas as pd

    engine, module = "calamine", "python_calamine"
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_size(sum(item.file_size for item in archive.infolist()) // 4)
            if "xl/workbook.xml" in archive.namelist():
                engine = module = "openpyxl"
    needs(module, "excel", module.replace("_", "-"))
    with path.open("rb") as file, pd.ExcelFile(file, engine=engine) as book:
        names = [str(name) for name in book.sheet_names]
        wanted = dialect.sheet
        if isinstance(wanted, int) and 0 <= wanted < len(names):
            wanted = names[wanted]
        if wanted is not None and wanted not in names:
            raise unknown_name(wanted, names, "sheet", "It")
        cells = {
            name: pd.read_excel(
                book, name, header=None, dtype=object, keep_default_na=False
            ).to_numpy()[dialect.skip :]
            for name in (names if wanted is None else [wanted])
        }
    rows = {name: [[_text(value) for value in row] for row in grid] for name, grid in cells.items()}
    counts = {
        name: sum(any(map(is_value, row)) for row in grid[:3000]) for name, grid in rows.items()
    }
    full = [name for name, count in counts.items() if count >= min(20, max(counts.values()))]
    if len(full) > 1 and max(counts.values()):
        raise InputError(f"It has data in the sheets {listed(full)}. Choose one with `sheet`.")
    typed = [value for value in cells[full[0]][:1000].flat if isinstance(value, str)]
    decimal = dialect.decimal or decimal_mark(typed)
    if decimal == ",":  # numbers typed as text have commas, so write the true ones likewise
        return [
            [_text(v).replace(".", ",") if isinstance(v, float) else _text(v) for v in row]
            for row in cells[full[0]]
        ], decimal
    return list(rows[full[0]]), decimal


def read_excel(path: Path, dialect: Dialect) -> list[Column]:
    rows, decimal = sheet_rows(path, dialect)
    layout = find_layout(rows[:3000])
    body, first = Body(layout, dialect, decimal), dialect.skip + 1 + layout.start
    if dialect.wrapped:
        return [Column("0", numbers(rows[layout.start :], first, decimal), dt=layout.dt)]
    body.add_rows(rows[layout.start :], first)
    return body.columns()
