"""One run of a test: sample times, inputs and measured outputs."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self, get_args

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxsid._compile.tracing import is_traced, is_tracer, require_concrete
from jaxsid._core.errors import InputError, listed, one_of, unknown_name
from jaxsid._core.exports import exported, imported
from jaxsid._core.internal import internal
from jaxsid._core.types import Array, FilePath, Signal
from jaxsid._data.checks import (
    KnownStates,
    as_channel,
    as_clock,
    as_initial_states,
    as_noise_level,
    named,
)
from jaxsid._data.clock import Clock
from jaxsid._data.dataset import DataSet, peaks_of
from jaxsid._data.holds import Hold
from jaxsid._data.units import split_unit

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@jax.tree_util.register_pytree_node_class
@internal("clock")
class Record(DataSet):
    """One run of a test. It is immutable, and a pytree whose leaves are its channels.

    Give one of `t`, `dt` and `fs`. `record[a:b]` slices by sample; a slice that does not start
    at 0 has unknown initial states.

    Args:
        t: The sample times, evenly spaced or not.
        dt: The time between samples.
        fs: The sampling rate in Hz.
        inputs: Input channels by name.
        outputs: Measured channels by name. NaN means "not measured".
        x0: Known initial states by name, or `"rest"`. A fit estimates the others, and
            `simulate` takes them as zero.
        hold: What an input does between samples: `"cubic"` (a spline with natural ends),
            `"linear"`, `"zoh"` or `"bandlimited"`. The last suits an input that passed an
            anti-aliasing filter, and matters if a mode has fewer than ten samples a cycle.
        sigma: Known noise levels (standard deviations) by channel: one number, or an array with
            one for each sample. The others are estimated. Only `FilterError` uses an input's.
            A record without outputs may name those of a planned test.
        units: Units by channel, shown in plots and reports. Nothing is converted.
        labels: Descriptions by channel, such as the names that a file gave them.
        source: Where it came from, for reports. `read` gives the file's name.
    """

    __slots__ = (
        "_clock",
        "_hold",
        "_inputs",
        "_labels",
        "_outputs",
        "_sigma",
        "_source",
        "_units",
        "_x0",
    )

    def __init__(
        self,
        *,
        t: ArrayLike | Clock | None = None,
        dt: float | None = None,
        fs: float | None = None,
        inputs: Mapping[str, ArrayLike] | None = None,
        outputs: Mapping[str, ArrayLike] | None = None,
        x0: KnownStates = None,
        hold: Hold = "cubic",
        sigma: Mapping[str, ArrayLike] | None = None,
        units: Mapping[str, str] | None = None,
        labels: Mapping[str, str] | None = None,
        source: str = "",
    ) -> None:
        one_of(hold, "hold", get_args(Hold))
        self._hold, self._source = hold, str(source)
        self._inputs = {k: as_channel(v, k, "Input") for k, v in named(inputs, "inputs").items()}
        self._outputs = {
            k: as_channel(v, k, "Output") for k, v in named(outputs, "outputs").items()
        }
        self._clock = as_clock(t, dt, fs, [*self._inputs.items(), *self._outputs.items()])
        if hold == "bandlimited" and self._inputs:
            require_even(self, 'hold="bandlimited"')
        self._x0 = as_initial_states(x0)
        self._sigma: dict[str, float | Signal] = {}
        channels = self._inputs | self._outputs
        for name, level in named(sigma, "sigma").items():
            if name not in channels and self._outputs:
                raise unknown_name(name, channels, "channel (named in `sigma`)", "The record")
            self._sigma[name] = as_noise_level(level, name, channels.get(name, self._clock.t))
        self._units = {k: str(v) for k, v in named(units, "units").items() if k in channels}
        self._labels = {k: str(v) for k, v in named(labels, "labels").items() if k in channels}

    @property
    def t(self) -> np.ndarray:
        """The sample times."""
        return self._clock.t

    @property
    def dt(self) -> float:
        """The time between samples; the usual one where sampling is uneven."""
        return self._clock.dt

    @property
    def fs(self) -> float:
        """The sampling rate in Hz, `1 / dt`."""
        return 1 / self._clock.dt

    @property
    def inputs(self) -> dict[str, Array]:
        """The input channels by name."""
        return dict(self._inputs)

    @property
    def outputs(self) -> dict[str, Array]:
        """The output channels by name."""
        return dict(self._outputs)

    @property
    def x0(self) -> Any:
        """The known initial states by name, or `"rest"`."""
        return self._x0 if isinstance(self._x0, str) else dict(self._x0)

    @property
    def hold(self) -> Hold:
        """What the inputs do between samples."""
        return self._hold

    @property
    def sigma(self) -> dict[str, float | Signal]:
        """The known noise levels by channel."""
        return dict(self._sigma)

    @property
    def units(self) -> dict[str, str]:
        """The units of the channels that have them."""
        return dict(self._units)

    @property
    def labels(self) -> dict[str, str]:
        """The descriptions of the channels that have them."""
        return dict(self._labels)

    @property
    def source(self) -> str:
        """Where it came from; empty if that is not known."""
        return self._source

    def replace(self, **changes: Any) -> "Record":
        """A copy with some of the constructor's arguments changed, as in `replace(x0="rest")`."""
        outputs, inputs = (
            changes.get(kind, getattr(self, kind)) or {} for kind in ("outputs", "inputs")
        )
        planned = self._sigma.keys() - self._inputs.keys() - self._outputs.keys()
        of_inputs = self._inputs.keys() - self._outputs.keys()
        noisy = [name for name in self._sigma if name in (inputs if name in of_inputs else outputs)]
        noisy += [] if outputs else [name for name in self._sigma if name in planned]
        kept = {
            "t": None if changes.keys() & {"dt", "fs"} else self._clock,
            "inputs": self._inputs,
            "outputs": self._outputs,
            "x0": self._x0,
            "hold": self._hold,
            "sigma": {name: self._sigma[name] for name in noisy},
            "units": self._units,
            "labels": self._labels,
            "source": self._source,
        }
        return Record(**(kept | changes))

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Plot each channel's history and spectrum, and save the figure to any `path` given."""
        require_concrete(self, "A record to plot")
        return imported("_report.records:plot_record")(self, path)

    def to_pandas(self) -> "pd.DataFrame":
        """A table of all channels, indexed by time. Its `attrs` let `from_pandas` undo this."""
        import pandas as pd

        if shared := self._inputs.keys() & self._outputs.keys():
            raise InputError(f"{listed(shared)} names both an input and an output. Rename one.")
        columns = {k: np.array(v) for k, v in (self._inputs | self._outputs).items()}
        frame = pd.DataFrame(columns, index=pd.Index(self.t, name="t"))
        options = {k: getattr(self, k) for k in ("x0", "hold", "sigma", "units", "labels")}
        # pandas compares `attrs`, which it cannot do with arrays.
        options["sigma"] = {k: np.asarray(v).tolist() for k, v in self._sigma.items()}
        options["times"] = self.t.tolist() if any(map(np.ndim, self._sigma.values())) else []
        frame.attrs["jaxsid"] = {"inputs": list(self._inputs), "start": self.t[0], **options}
        return frame

    @staticmethod
    def from_pandas(frame: "pd.DataFrame", **options: Any) -> "Record":
        """A record from a table, with the options of `read`. Time is a column or the index."""
        return Record(**imported("_io.frames:frame_arguments")(frame, options))

    def __len__(self) -> int:
        return len(self._clock)

    def __getitem__(self, part: slice) -> "Record":
        if not isinstance(part, slice):
            raise InputError(
                f"A record takes a slice of samples, as in record[100:500], not {part!r}. "
                "Channels are in record.inputs and record.outputs."
            )
        try:
            kept = range(len(self))[part]
        except TypeError:
            raise InputError(
                "A record is sliced by sample, not by time. Find the sample with "
                "numpy.searchsorted(record.t, time)."
            ) from None
        if len(kept) == 0 or kept.step < 0:
            raise InputError(
                f"That slice selects nothing, or runs backwards, in a record of {len(self)} "
                "samples. Check its ends."
            )
        return self.replace(
            t=self._clock[part],
            inputs={name: values[part] for name, values in self._inputs.items()},
            outputs={name: values[part] for name, values in self._outputs.items()},
            sigma={k: v[part] if isinstance(v, np.ndarray) else v for k, v in self._sigma.items()},
            x0=self._x0 if kept.start == 0 else None,
        )

    def __repr__(self) -> str:
        return (
            f"Record({len(self)} samples at {self.fs:.6g} Hz, inputs: {listed(self._inputs)}, "
            f"outputs: {listed(self._outputs)})"
        )

    @property
    def clock(self) -> Clock:
        return self._clock

    def default_method(self) -> object:
        return exported("OutputError")()

    def form(self) -> dict[str, object]:
        clock = self._clock
        return {
            "kind": "Record",
            "length": len(self),
            "times": f"{self.dt:.10g}" if clock.uniform else clock.t.tobytes(),
            "inputs": set(self._inputs),
            "outputs": set(self._outputs),
            "`x0`": self._x0 if isinstance(self._x0, str) else set(self._x0),
            "`sigma`": {name: np.ndim(level) for name, level in self._sigma.items()},
        }

    def stand_in(self) -> Self:
        draw = np.random.default_rng(0)
        return jax.tree.map(lambda x: draw.standard_normal(x.shape) if is_tracer(x) else x, self)

    def peaks(self) -> Mapping[str, float]:
        return peaks_of({**self.inputs, **self.outputs})

    def saved_fields(self) -> dict[str, object]:
        names = ("t", "inputs", "outputs", "x0", "hold", "sigma", "units", "labels")
        fields = {name: getattr(self, name) for name in names}
        fields |= {"source": self._source} if self._source else {}
        return fields | {"dt": self.dt} if self._clock.uniform else fields

    @classmethod
    def from_saved(cls, fields: Mapping[str, Any]) -> Self:
        arguments = dict(fields)
        if "dt" in arguments:
            arguments["t"] = Clock(arguments["t"], arguments.pop("dt"))
        return cls(**arguments)

    def tree_flatten(self) -> tuple[PyTree, tuple]:
        rest = isinstance(self._x0, str)
        groups = (self._inputs, self._outputs, {} if rest else self._x0)
        # A pytree's fixed part must be hashable, which an array is not.
        sigma = {k: v.tobytes() if isinstance(v, np.ndarray) else v for k, v in self._sigma.items()}
        notes = tuple(tuple(note.items()) for note in (sigma, self._units, self._labels))
        names = tuple(tuple(group) for group in groups)
        leaves = tuple(tuple(group.values()) for group in groups)
        return leaves, (self._clock, self._hold, rest, names, notes)

    @classmethod
    def tree_unflatten(cls, fixed: tuple, leaves: PyTree) -> Self:
        record = object.__new__(cls)
        cls._restore(record, fixed, leaves)
        return record

    def _restore(self, fixed: tuple, leaves: PyTree) -> None:
        """JAX may put anything in the leaves' places, so nothing is checked."""
        self._clock, self._hold, rest, names, notes = fixed
        self._source = ""  # it is no part of the pytree, or each file would compile anew
        self._inputs, self._outputs, x0 = (
            dict(zip(*pair, strict=True)) for pair in zip(names, leaves, strict=True)
        )
        self._x0 = "rest" if rest else x0
        sigma, self._units, self._labels = map(dict, notes)
        self._sigma = {k: np.frombuffer(v) if isinstance(v, bytes) else v for k, v in sigma.items()}


def time_records(data: Iterable[DataSet]) -> dict[int, Record]:
    """By position, those data sets on which a model can be simulated."""
    return {i: item for i, item in enumerate(data) if isinstance(item, Record)}


def input_noise(record: Record) -> dict[str, float]:
    """The RMS of the noise levels that are given for inputs."""
    given = (
        (name, level)
        for name, level in record.sigma.items()
        if name in record.inputs.keys() - record.outputs.keys()
    )
    return {name: float(np.sqrt(np.mean(np.square(level)))) for name, level in given}


def describe_channel(record: Record, name: str) -> str:
    """A channel's name with its label and unit, for an axis or a table."""
    label, unit = record.labels.get(name, name), record.units.get(name)
    if unit:  # a file's own name may hold it already
        name, label = (split_unit(x)[0] if split_unit(x)[1] == unit else x for x in (name, label))
    return (name if label == name else f"{name}: {label}") + (f" [{unit}]" if unit else "")


def same_data(a: Record, b: object) -> bool:
    """Whether two records hold the same, as one does with its copy from a saved fit."""
    if a is b or not isinstance(b, Record) or is_traced(b):
        return a is b
    (ours, form), (theirs, other) = a.tree_flatten(), b.tree_flatten()
    pairs = zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True)
    return form == other and all(np.array_equal(x, y, equal_nan=True) for x, y in pairs)


def require_record(
    record: object, purpose: str = "This", like: str = "fs=..., outputs={'q': values}"
) -> Record:
    if not isinstance(record, Record):
        raise InputError(
            f"{purpose} needs one jaxsid.Record, not a {type(record).__name__}. Make one as "
            f"Record({like})."
        )
    return record


def require_even(record: Record, purpose: str) -> None:
    """Raise an error unless the record is evenly sampled and without gaps."""
    if not record.clock.even:
        steps = record.clock.steps()
        raise InputError(
            f"{purpose} needs evenly spaced samples, but this record's steps run from "
            f"{steps.min():.4g} to {steps.max():.4g}. Slice it into even parts, or put it on an "
            "even grid with jaxsid.signal.resample."
        )


def require_complete(record: Record, purpose: str) -> None:
    """Raise an error unless the record is evenly sampled and has every sample."""
    require_even(record, purpose)
    for name, values in record.outputs.items():
        if missing := int(np.isnan(values).sum()):
            raise InputError(
                f"{purpose} needs every sample, but {name!r} lacks {missing}. Slice out a "
                "complete part, or fill short gaps with jaxsid.signal.resample."
            )
