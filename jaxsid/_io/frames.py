"""The arguments of `Record` from a pandas table."""

from typing import TYPE_CHECKING, Any

from jaxsid._core.errors import InputError
from jaxsid._io.channels import Sampling, record_arguments
from jaxsid._io.formats.frame import frame_columns, frame_options

if TYPE_CHECKING:
    import pandas as pd


def frame_arguments(frame: "pd.DataFrame", options: dict[str, Any]) -> dict[str, Any]:
    """`options` are those of `read`."""
    columns, options = frame_columns(frame), frame_options(frame, options)
    sampling = Sampling(**{key: options.pop(key) for key in Sampling._fields if key in options})
    try:
        return record_arguments(columns, sampling=sampling, **options)
    except InputError as error:
        raise InputError(f"The table cannot be used. {error}") from None
