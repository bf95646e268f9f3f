"""The columns of a pandas table."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._data.units import split_unit
from jaxsid._io.formats.column import Column, from_dates
from jaxsid._io.times import is_time

if TYPE_CHECKING:
    import pandas as pd


def _column(name: Hashable, series: "pd.Series") -> Column:
    if series.dtype.kind in "mM":
        return from_dates(str(name), np.asarray(series.values))
    if series.dtype.kind in "iufb":
        values = series.to_numpy(float, na_value=np.nan)
        return Column(str(name), values, split_unit(str(name))[1])
    problem = f"Column {name!r} is not numeric. Convert it with pandas.to_numeric."
    return Column(str(name), np.full(len(series), np.nan), problem=problem, words=True)


def frame_columns(frame: "pd.DataFrame") -> list[Column]:
    """The table's columns, and its index if that may hold the times."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"from_pandas takes a DataFrame, not a {type(frame).__name__}.")
    columns = [_column(*item) for item in frame.items()]
    if frame.index.name is not None or frame.index.dtype.kind in "fmM":
        index = _column(frame.index.name or "time", frame.index.to_series())
        if index.name != "time" or not any(map(is_time, columns)):
            columns.append(index)
    return columns


def frame_options(frame: "pd.DataFrame", options: dict[str, Any]) -> dict[str, Any]:
    """The user's options, completed by those that `Record.to_pandas` left in the table."""
    saved = dict(frame.attrs.get("jaxsid", {}))
    if not saved or options.keys() & {"inputs", "outputs"}:
        return options
    inputs = [name for name in saved.pop("inputs") if name in frame]
    outputs = [name for name in frame if name not in inputs]
    if saved.pop("start") != frame.index[0]:
        saved.pop("x0")
    rows = np.searchsorted(times := saved.pop("times", []), frame.index).clip(0, len(times) - 1)
    saved["sigma"] = {  # levels by sample follow the rows that are left
        name: np.take(level, rows) if np.ndim(level) else level
        for name, level in saved["sigma"].items()
        if name in outputs
    }
    options = {"inputs": inputs, "outputs": outputs, **saved, **options}
    return options if "fs" in options else {"time": -1, "time_unit": "s", **options}
