"""The steady responses of a stepped-sine test."""

from collections.abc import Mapping
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from jaxsid._compile.tracing import is_traced, require_concrete
from jaxsid._core.errors import InputError, listed, unknown_name
from jaxsid._core.exports import exported
from jaxsid._core.internal import internal
from jaxsid._data.checks import floats, named
from jaxsid._data.dataset import DataSet, peaks_of


@jax.tree_util.register_pytree_node_class
@internal("with_values")
class SteppedSine(DataSet):
    """Steady responses to sines, in any order and at any levels. It is immutable, and a pytree.

    Args:
        frequencies: In Hz, one for each point. They may repeat.
        inputs: By name, the complex amplitude `X` of `Re(X exp(2j pi f t))`: one for all points,
            or one for each.
        outputs: The same for each output's fundamental. Real values are amplitudes whose phase was
            not measured, and NaN means "not measured". The first output must have every point.
        sigma: By channel, the RMS size of the errors: one number, or one for each point. The
            others are estimated.
    """

    __slots__ = ("_frequencies", "_inputs", "_outputs", "_sigma")

    def __init__(
        self,
        frequencies: ArrayLike,
        *,
        inputs: Mapping[str, ArrayLike],
        outputs: Mapping[str, ArrayLike],
        sigma: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        require_concrete(frequencies, "The frequencies of a SteppedSine")
        self._frequencies = f = floats(np.atleast_1d(frequencies), "`frequencies`")
        if not len(f) or not (np.isfinite(f) & (f > 0)).all():
            raise InputError("`frequencies` must be positive and finite. Give one for each point.")
        self._inputs, self._outputs, self._sigma = (
            {name: _by_point(values, name, len(f)) for name, values in named(given, word).items()}
            for word, given in (("inputs", inputs), ("outputs", outputs), ("sigma", sigma))
        )
        if not self._inputs or not self._outputs:
            raise InputError("A SteppedSine needs an input and an output. Give each by name.")
        for name in self._sigma.keys() - (channels := self._inputs | self._outputs).keys():
            raise unknown_name(name, channels, "channel (named in `sigma`)", "The test")
        if not is_traced(self):
            self._check_values()

    def _check_values(self) -> None:
        forces, lead = np.abs(list(self._inputs.values())), next(iter(self._outputs.values()))
        if not ((forces.sum(0) > 0) & (np.abs(lead) > 0)).all():
            raise InputError(
                "At some point the inputs, or the first output, are zero or NaN. Leave that point "
                "out, or put first an output that has every point."
            )
        for name, values in self._outputs.items():
            if not np.iscomplexobj(values) and (values < 0).any():
                raise InputError(
                    f"{name!r} is real, so it counts as an amplitude, but is negative. Give "
                    "amplitude * np.exp(1j * phase), with the phase in radians."
                )
        for name, levels in self._sigma.items():
            if np.iscomplexobj(levels) or not (levels > 0).all():
                raise InputError(f"The `sigma` of {name!r} must be positive real numbers.")

    @property
    def frequencies(self) -> Float[np.ndarray, " point"]:
        """In Hz."""
        return self._frequencies

    @property
    def inputs(self) -> dict[str, np.ndarray]:
        """By name, the amplitude at each point."""
        return dict(self._inputs)

    @property
    def outputs(self) -> dict[str, np.ndarray]:
        """Likewise."""
        return dict(self._outputs)

    @property
    def sigma(self) -> dict[str, np.ndarray]:
        """The known errors, by channel and point."""
        return dict(self._sigma)

    def __len__(self) -> int:
        return np.shape(self._frequencies)[-1]

    def __repr__(self) -> str:
        channels = f"inputs: {listed(self._inputs)}; outputs: {listed(self._outputs)}"
        return f"SteppedSine({len(self)} points; {channels})"

    def tree_flatten(self) -> tuple[PyTree, tuple]:
        groups = self._inputs, self._outputs, self._sigma
        leaves = self._frequencies, [list(group.values()) for group in groups]
        return leaves, tuple(map(tuple, groups))

    @classmethod
    def tree_unflatten(cls, names: tuple, leaves: PyTree) -> Self:
        test = object.__new__(cls)
        cls._restore(test, names, leaves)
        return test

    def _restore(self, names: tuple, leaves: PyTree) -> None:
        """JAX may put anything in the leaves' places, so nothing is checked."""
        self._frequencies = leaves[0]
        self._inputs, self._outputs, self._sigma = (
            dict(zip(*pair, strict=True)) for pair in zip(names, leaves[1], strict=True)
        )

    def default_method(self) -> object:
        return exported("HarmonicBalance")()

    def with_values(self, values: Mapping[str, np.ndarray]) -> Self:
        """The test with other values of some channels, unchecked, and without `sigma`."""
        groups = [
            [values.get(name, old) for name, old in group.items()]
            for group in (self._inputs, self._outputs, {})
        ]
        names = tuple(self._inputs), tuple(self._outputs), ()
        return self.tree_unflatten(names, (self._frequencies, groups))

    def form(self) -> dict[str, object]:
        return {
            "kind": "SteppedSine",
            "length": len(self),
            "inputs": set(self._inputs),
            "outputs": [(name, np.iscomplexobj(y)) for name, y in self._outputs.items()],
            "`sigma`": set(self._sigma),
        }

    def stand_in(self) -> Self:
        return jax.tree.map(lambda x: np.ones(x.shape, x.dtype) if is_traced(x) else x, self)

    def peaks(self) -> Mapping[str, float]:
        return peaks_of({**self.inputs, **self.outputs})

    def saved_fields(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("frequencies", "inputs", "outputs", "sigma")}


def _by_point(values: ArrayLike, name: str, count: int) -> np.ndarray:
    if is_traced(values):
        return cast(np.ndarray, jnp.broadcast_to(jnp.squeeze(jnp.asarray(values)), (count,)))
    try:
        array = np.array(values, complex if np.iscomplexobj(values) else float)
        array = np.broadcast_to(array.squeeze(), count)
    except (TypeError, ValueError):
        raise InputError(
            f"{name!r} must be one number, or one for each of the {count} frequencies."
        ) from None
    if (np.isinf(array) & ~np.isnan(array)).any():
        raise InputError(f"{name!r} has infinite values. Mark what was not measured with NaN.")
    return array
