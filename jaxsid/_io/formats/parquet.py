"""Parquet, through PyArrow."""

from dataclasses import replace
from pathlib import Path

from jaxsid._io.formats.column import Column, Dialect, check_size, needs
from jaxsid._io.formats.frame import frame_columns


def read_parquet(path: Path, _: Dialect) -> list[Column]:
    with needs("pyarrow.parquet", "parquet", "pyarrow").ParquetFile(path) as file:
        rows, width = file.metadata.num_rows, file.metadata.num_columns
        check_size(rows * width, width, rows)
        table = file.read(use_pandas_metadata=True)
    notes = {field.name: field.metadata or {} for field in table.schema}
    units = {name: (n.get(b"unit") or n.get(b"units") or b"").decode() for name, n in notes.items()}
    columns = frame_columns(table.to_pandas())
    return [replace(column, unit=units.get(column.name) or column.unit) for column in columns]
