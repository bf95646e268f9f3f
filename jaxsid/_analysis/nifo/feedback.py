"""From a structure and its records to NIFO's inputs: the forces, and the nonlinear terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsid._core.errors import InputError, listed
from jaxsid._core.types import Params, Signal
from jaxsid._data.record import Record
from jaxsid._models.dynamics import input_columns
from jaxsid._models.values import Value, evaluate
from jaxsid._structures.elements.base import Element
from jaxsid._structures.elements.loads import Force
from jaxsid._structures.elements.nonlinear import Law, Memoryless, Nonlinear
from jaxsid._structures.elements.sensors import Sensor
from jaxsid._structures.elements.waves import Morison
from jaxsid._structures.structure import Structure

# How much to prefer a displacement, velocity or acceleration sensor, for a stretch and its rate.
_PREFERENCE = np.array([[1, 1e-3, 1e-6], [1e-6, 1, 1e-3]])


class FeedbackTerm(NamedTuple):
    """One nonlinear force. Vectors are over the sensors, and `ends` over the degrees of freedom."""

    link: Nonlinear
    law: Law
    ends: Float[np.ndarray, " dof"]
    stretch: Float[np.ndarray, " sensor"]
    rate: Float[np.ndarray, " sensor"]


@dataclass(frozen=True, eq=False)
class Feedback:
    structure: Structure
    known: Params
    channels: tuple[str, ...]

    def value(self, value: Value, part: Element | None, otherwise: float | None = None) -> float:
        try:
            return float(evaluate(value, self.known))
        except KeyError as error:
            if otherwise is None:
                raise self._needs(error, part) from None
            return otherwise

    def _needs(self, error: KeyError, part: Element | None) -> InputError:
        return InputError(
            f"NIFO cannot estimate {error.args[0]!r} in {part!r}. Give its value in `params`."
        )

    def _vector(self, *weights: tuple[str | None, float]) -> np.ndarray:
        layout = self.structure.mechanics.layout
        vector = np.zeros(len(layout.order))
        for name, factor in weights:
            for dof, weight in layout.weights(name).items():
                vector[layout.index[dof]] += factor * self.value(
                    weight, layout.points.get(name or "")
                )
        return vector[: layout.free]

    @property
    def sensors(self) -> list[Sensor]:
        return [self.structure.sensors[name] for name in self.channels]

    @property
    def orders(self) -> np.ndarray:
        return np.array([sensor.order for sensor in self.sensors])

    @property
    def gains(self) -> np.ndarray:
        return np.array([self.value(sensor.gain, sensor) for sensor in self.sensors])

    @property
    def seen(self) -> Float[np.ndarray, "sensor dof"]:
        """(sensor, degree of freedom): what each sensor reads, before its gain."""
        return np.array([self._vector((s.dof, 1), (s.relative_to, -1)) for s in self.sensors])

    @property
    def carried(self) -> Float[np.ndarray, "sensor input"]:
        """(sensor, input): how much of the base's acceleration each sensor reads."""
        found = np.zeros((len(self.channels), len(self.structure.inputs)))
        for i, sensor in enumerate(self.sensors):
            for base in (
                self.structure.mechanics.bases
                if sensor.absolute and sensor.relative_to is None
                else ()
            ):
                if sensor.order < 2:
                    raise InputError(
                        "NIFO cannot separate the base's motion from "
                        f"{sensor!r}. Use a relative sensor."
                    )
                layout = self.structure.mechanics.layout
                weights = layout.weights(sensor.dof).items()
                moved = sum(self.value(w, sensor) * base.moves(dof) for dof, w in weights)
                column = self.structure.inputs.index(base.source)
                found[i, column] += moved * self.value(base.gain, base)
        return found

    @property
    def loads(self) -> Float[np.ndarray, "dof input"]:
        """(degree of freedom, input): the force per unit of each input."""
        mechanics, inputs = self.structure.mechanics, self.structure.inputs
        layout = mechanics.layout
        if (
            not inputs
            or layout.each(Morison)
            or not all(part.input_names() for part in layout.each(Force))
        ):
            raise InputError(
                "NIFO needs every load as a measured input. Apply each with Force(dof, 'name')."
            )
        loads = np.zeros((layout.free, len(inputs)))
        for force in layout.each(Force):
            loads[:, inputs.index(str(force.source))] += self._vector(
                (force.dof, self.value(force.gain, force))
            )
        for base in mechanics.bases:
            try:
                inertia = mechanics.mass(self.known).dense() @ np.array(
                    [base.moves(dof) for dof in layout.order]
                )
            except KeyError as error:
                raise self._needs(error, base) from None
            loads[:, inputs.index(base.source)] -= (
                self.value(base.gain, base) * inertia[: layout.free]
            )
        return loads

    def reading(self, vector: np.ndarray, order: int = 0) -> np.ndarray | None:
        """The mixture of sensors that reads `vector @ q`, if there is one."""
        preference = _PREFERENCE[order][self.orders]
        mixture = preference * np.linalg.lstsq(self.seen.T * preference, vector)[0]
        mixture[np.abs(mixture) < 1e-5 * np.abs(mixture).max()] = 0
        exact = np.allclose(mixture @ self.seen, vector, rtol=0, atol=1e-4 * np.abs(vector).max())
        return mixture if exact else None

    def terms(self) -> list[FeedbackTerm]:
        found = []
        for link in self.structure.mechanics.layout.each(Nonlinear):
            if not isinstance(link, Memoryless):
                raise InputError(
                    f"The force of {link!r} cannot be computed from the motion alone, as NIFO "
                    "needs. Use `fit`."
                )
            ends = self._vector((link.a, 1), (link.b, -1))
            stretch, rate = self.reading(ends), self.reading(ends, 1)
            if stretch is None or rate is None:
                unseen = [
                    dof
                    for dof in (link.a, link.b)
                    if dof and self.reading(self._vector((dof, 1))) is None
                ]
                raise InputError(
                    f"NIFO needs the motion at both ends of {link!r}, but {listed(unseen)} is not "
                    "measured. Add a sensor there and its channel to the record, or use `fit`."
                )
            for law in link.laws():
                if callable(law.coefficient):
                    raise InputError(
                        f"The coefficient of {link!r} is a function. For NIFO, "
                        "give it a name of its own."
                    )
                found.append(FeedbackTerm(link, law, ends, stretch, rate))
        return found

    def equations(self, term: FeedbackTerm) -> tuple[np.ndarray, np.ndarray]:
        """Weights (equation, sensor) and (equation, sensor, input), such that the first times the
        term's response is minus its coefficient times the second times the receptances."""
        loads, count = self.loads, len(self.channels)
        mixture = np.linalg.lstsq(loads, term.ends)[0]
        if np.allclose(
            loads @ mixture, term.ends, atol=1e-9
        ):  # its ends are driven: any sensor will do
            return np.eye(count), np.eye(count)[:, :, None] * mixture
        readings = {j: self.reading(load) for j, load in enumerate(loads.T)}  # by reciprocity
        if not (usable := {j: reading for j, reading in readings.items() if reading is not None}):
            raise InputError(
                f"No force acts at {term.link!r}, so NIFO needs a sensor where a force does act. "
                "Add one at the driving point."
            )
        pick = np.eye(loads.shape[1])
        return np.array(list(usable.values())), np.array(
            [np.outer(term.stretch, pick[j]) for j in usable]
        )

    def signals(
        self, record: Record, terms: Sequence[FeedbackTerm], block: int, top: float, periodic: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inputs followed by the nonlinear terms, and the sensors' motion, by sample."""
        u = np.stack(input_columns(self.structure, record), axis=1)
        offsets = [self.value(sensor.offset, sensor, 0.0) for sensor in self.sensors]
        y = (
            np.stack([record.outputs[name] for name in self.channels], axis=1) - offsets
        ) / self.gains
        y -= u @ self.carried.T
        edge = 0 if periodic else min(block // 4, len(y) // 8)
        columns, trimmed = [], False
        for term in terms:
            motion = []
            for order, mixture in enumerate((term.stretch, term.rate)):
                if self._uses(term, order):
                    trimmed |= bool((self.orders[mixture != 0] != order).any())
                    parts = (
                        _converted(
                            y @ (mixture * (self.orders == o)),
                            order - o,
                            record.fs,
                            block,
                            top,
                            edge,
                        )
                        for o in set(self.orders[mixture != 0])
                    )
                    motion.append(sum(parts, np.zeros(len(y))))
                else:
                    motion.append(np.zeros(len(y)))
            columns.append(self._force(term, *motion))
            if not np.isfinite(columns[-1]).all() or not np.ptp(columns[-1]):
                raise InputError(
                    f"The force of {term.link!r} is constant or not finite in this record. Check "
                    "its values, or remove it."
                )
        kept = slice(edge, len(y) - edge) if trimmed else slice(None)
        return np.column_stack([u, *columns])[kept], y[kept]

    def _force(self, term: FeedbackTerm, d: Signal, w: Signal) -> Signal:
        try:
            return np.broadcast_to(np.asarray(term.law.shape(d, w, self.known), float), np.shape(d))
        except KeyError as error:
            raise self._needs(error, term.link) from None

    def _uses(self, term: FeedbackTerm, order: int) -> bool:
        """Whether the force depends on the stretch (0) or on its rate (1), at any size."""
        sizes = np.append(10.0 ** np.arange(-9, 7), -(10.0 ** np.arange(-9, 7)))
        motion = list(np.meshgrid(sizes, sizes))
        with np.errstate(all="ignore"):
            forces = self._force(term, motion[0].ravel(), motion[1].ravel()).reshape(
                motion[0].shape
            )
        return not np.array_equal(forces, np.roll(forces, 1, axis=1 - order), equal_nan=True)


def _converted(
    y: np.ndarray, times: int, fs: float, block: int, top: float, edge: int
) -> np.ndarray:
    """`y` differentiated `times` times, or integrated if that is negative; spoilt within `edge`."""
    from scipy.signal import welch, windows

    if times == 0:
        return y
    f = np.fft.rfftfreq(len(y), 1 / fs)[1:]
    gain = (2j * np.pi * f) ** times
    if times > 0:
        gain /= 1 + (f / (2 * top)) ** 16
    else:
        # Integration turns noise into drift. Cut below where that starts to outgrow the motion.
        lines, density = (part[2:] for part in welch(y, fs, nperseg=block))
        density = np.convolve(density * lines ** (2 * times), np.ones(3) / 3, "same")
        peak = int(np.argmax(density * lines**2 * (lines > lines[3]) * (lines < top)))
        valley = 1 + int(np.argmin(density[1 : max(peak, 2)]))
        drifting = np.flatnonzero(density[:valley] > 3 * density[valley])
        cutoff = lines[drifting[-1]] if len(drifting) else lines[0] / 2
        gain /= 1 + (cutoff / f) ** 16
    tapered = (y - y.mean()) * windows.tukey(len(y), 2 * edge / len(y), sym=False)
    return np.fft.irfft(np.fft.rfft(tapered) * np.append(0, gain), len(y))
