"""The arrays that pass between the layers, with their axes named.

An `Array` may be NumPy's or JAX's, traced or not. Code that runs only on the host says `ndarray`.
"""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

Array: TypeAlias = jax.Array | np.ndarray
SameArray = TypeVar("SameArray", bound=Array)  # for what gives back the kind that it gets
Scalar: TypeAlias = Float[Array, ""] | float
Count: TypeAlias = Int[Array, ""] | np.integer | int

# A problem's unknowns: the free parameter entries, then initial states and the like.
Unknowns: TypeAlias = Float[Array, " unknown"]
Vector: TypeAlias = Float[np.ndarray, " unknown"]
Matrix: TypeAlias = Float[np.ndarray, "unknown unknown"]

# A model at an instant.
State: TypeAlias = Float[Array, " state"]
Inputs: TypeAlias = Float[Array, " input"]
Outputs: TypeAlias = Float[Array, " channel"]

# An interval of a grid, as `_integrate.grid.split_row` reads it; and a stepper's state.
Row: TypeAlias = Float[Array, " entry"]
Rows: TypeAlias = Float[Array, "point entry"]
Carry: TypeAlias = Float[Array, " carried"]

# Measurements.
Signal: TypeAlias = Float[np.ndarray, " sample"]
Signals: TypeAlias = Float[np.ndarray, "sample channel"]
ByChannel: TypeAlias = Float[np.ndarray, " channel"]
Frequencies: TypeAlias = Float[np.ndarray, " line"]

# A parameter's value is a number, an array or any pytree, such as a network.
ParamValue: TypeAlias = Any
Params: TypeAlias = Mapping[str, ParamValue]
ParamDict: TypeAlias = dict[str, ParamValue]

# A pair (low, high) for one parameter, or such a pair for each by name.
Intervals: TypeAlias = Any

Sparse: TypeAlias = Any  # one of SciPy's sparse arrays, which is imported only when needed

Key: TypeAlias = PRNGKeyArray | int | None
FilePath: TypeAlias = str | os.PathLike[str]
