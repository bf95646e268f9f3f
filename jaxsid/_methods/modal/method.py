"""The method object, and the weights that it gives the data."""

from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import ClassVar

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsid._core.errors import InputError, unknown_name
from jaxsid._data.dataset import DataSet
from jaxsid._data.modes import Modes
from jaxsid._io.requests import FileRequest, requested_modes
from jaxsid._likelihood.method import Method, Task
from jaxsid._likelihood.residuals.noise import (
    Noise,
    as_covariance,
    noise_floor,
    too_few_spare,
    whitener,
)
from jaxsid._likelihood.term import Term
from jaxsid._methods.modal.likelihood import Groups, residual_sigmas, unit_shapes
from jaxsid._methods.modal.pairing import MeasuredModes
from jaxsid._methods.modal.term import ModalTerm
from jaxsid._structures.reduction.basis import Reach
from jaxsid._structures.structure import Structure, require_structure


@dataclass(frozen=True)
class Modal(Method):
    """Fit squared frequencies, and any shapes and damping ratios. The default for `Modes`.

    Modes are paired by MAC, whatever their order, scale or sign; without shapes, by their order.
    Shapes are named by degree of freedom, point or sensor.
    Priors on the parameters make it Bayesian, and then there may be fewer data than parameters.

    Args:
        weighted: If False, all squared frequencies count alike, as in plain least squares.
        covariance: The full covariance of the data: the frequencies in Hz, then each mode's
            unit-length shape in turn, and then any damping ratios, leaving out what is NaN.
        damping: Whether to fit damping ratios too, where the data have them and a free parameter
            acts on damping alone.
    """

    _: KW_ONLY
    weighted: bool = True
    covariance: ArrayLike | None = field(default=None, compare=False)
    damping: bool = True

    takes: ClassVar[type[DataSet]] = Modes
    rescue_starts: ClassVar[int] = 6

    def __post_init__(self) -> None:
        object.__setattr__(self, "covariance", as_covariance(self.covariance))

    @classmethod
    def read_file(cls, file: Path, request: FileRequest) -> list[Modes]:
        return [requested_modes(file, request)]

    def reach(self, data: Modes) -> Reach:
        f = np.asarray(data.frequencies)
        return Reach(float(np.nanmax(f, initial=0)), max(int((f != 0).sum()), 1), driven=False)

    def term(self, task: Task) -> Term:
        structure, data = require_structure(task.model, "Modal data"), task.data
        layout = structure.mechanics.layout
        for name in data.shapes:
            if not any(name in names for names in (layout.index, layout.points, structure.sensors)):
                known = dict.fromkeys([*structure.sensors, *layout.points, *structure.dofs])
                error = unknown_name(name, known, "degree of freedom", "The structure")
                raise InputError(
                    f"{error} If it is a channel, add it to the structure's `sensors`."
                )
        if self.damping and data.damping is not None and structure.mechanics.is_damped:
            term = self._term(task, structure, with_damping=True)
            if term.has_free_dampers:
                return term
        return self._term(task, structure, with_damping=False)

    def _term(self, task: Task[Modes], structure: Structure, with_damping: bool) -> ModalTerm:
        data = task.data
        f = np.asarray(data.frequencies)
        if np.isnan(f).all():
            raise InputError("These modes have shapes, but no frequencies to fit. Give those too.")
        used = np.flatnonzero(f > 0)
        shapes = np.array(list(data.shapes.values())).reshape(-1, len(f))[:, used]
        seen = (
            ~np.isnan(shapes)
            & (np.nan_to_num(shapes) != 0).any(0)
            & ((~np.isnan(shapes)).sum(0) > 1)
        )
        shapes = np.asarray(unit_shapes(shapes, seen))
        # Without shapes a mode is known by its place; NaN keeps one, and rigid modes have none.
        places = np.flatnonzero(f[f != 0] > 0)[np.argsort(np.argsort(f[used]))]
        if (
            not len(used)
            or (places.max() if not seen.any() else len(used) - 1) >= structure.mechanics.resolved
        ):
            raise InputError(
                f"The data have {(f != 0).sum()} elastic modes, but the "
                f"structure has {structure.mechanics.resolved} degrees of freedom with "
                "mass. Give from one to that many."
            )
        covariance, owners = as_covariance(self.covariance), np.nonzero(seen.T)[0]
        ratios = np.asarray(data.damping)[used] if with_damping else np.zeros(len(used))
        has_error = ratios if data.damping_sigma is None else data.damping_sigma[used]
        damped = np.flatnonzero((ratios > 0) & (has_error > 0))
        if covariance is not None and len(covariance) == len(used) + len(owners):
            damped = damped[:0]
        sigmas = np.asarray(residual_sigmas(data, used, owners, damped, self.weighted))
        weights = 1 / sigmas if covariance is None else whitener(covariance, len(sigmas))
        sigmas = sigmas if covariance is None else np.sqrt(np.diag(covariance))
        measured = MeasuredModes(f[used], shapes, seen, places, ratios[damped], damped)
        groups = _groups(measured, sigmas)
        term = ModalTerm(
            task, structure, measured, weights, groups, self._noise(task, groups), self.weighted
        )
        term.require_sound_start()
        return term

    def _noise(self, task: Task[Modes], groups: Groups) -> Noise:
        given = {
            "frequency": task.data.frequency_sigma is not None and self.weighted,
            "damping": task.data.damping_sigma is not None,
            "shape": task.data.shape_sigma is not None,
        }
        known = np.array([given[name] or self.covariance is not None for name in groups.names])
        unknowns, counts = len(task.start), groups.counts
        rivals = task.many or task.has_priors or len(counts) > 1
        held = ~known & (too_few_spare(counts, unknowns) if rivals else counts <= unknowns)
        # A level that could rise would explain away the few frequencies, which are the surest data.
        known |= held & (np.array(groups.names) == "frequency")
        return Noise(
            known=np.where(known, groups.nominal, np.nan),
            floor=100 * noise_floor() * np.asarray(groups.nominal),
            assumed=np.where(held, groups.nominal, np.nan),
            robust=False,
        )


def _groups(measured: MeasuredModes, sigmas: Float[np.ndarray, " value"]) -> Groups:
    modes, seen, damped = len(measured.frequencies), measured.seen, len(measured.damped)
    kinds = np.repeat(["frequency", "shape", "damping"], [modes, seen.sum(), damped])
    counts = {"frequency": modes, "damping": damped, "shape": seen.sum() - seen.any(0).sum()}
    names = tuple(name for name in counts if name in kinds)
    members = np.array([kinds == name for name in names], float)
    nominal = np.sqrt(members @ sigmas**2 / members.sum(1))
    owners = np.full(len(kinds), -1)
    owners[kinds == "shape"] = np.nonzero(seen.T)[0]
    by_mode = 1.0 * (owners == np.flatnonzero(seen.any(0))[:, None])
    return Groups(members, np.array([counts[name] for name in names]), nominal, by_mode, names)
