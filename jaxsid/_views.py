"""Plain descriptions of what a result shows: methods fill them in, and reports draw them."""

from dataclasses import dataclass
from typing import Literal

from jaxsid._types import Array


@dataclass(frozen=True)
class Diagnostic:
    """Something about a fit that its user should know.

    Attributes:
        code: A fixed word for programs to test, such as `"not_converged"`.
        params: The parameters that it concerns; empty if it concerns the whole fit.
        message: The symptom, the likely cause and what to try.
    """

    code: str
    params: tuple[str, ...]
    message: str


@dataclass(frozen=True)
class Table:
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]


@dataclass(frozen=True, eq=False)
class Line:
    """A curve; NaN breaks it. Its role picks its style."""

    label: str
    x: Array
    y: Array
    role: Literal["data", "model", "residual", "guide"]


@dataclass(frozen=True, eq=False)
class Panel:
    """One pair of axes. A `detail` appears in the HTML report but not in `plot`."""

    title: str
    xlabel: str
    ylabel: str
    lines: tuple[Line, ...]
    scale: Literal["linear", "log", "equal"] = "linear"
    detail: bool = False
