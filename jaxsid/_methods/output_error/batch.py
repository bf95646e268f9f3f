"""Output error on many records of one form."""

import contextlib
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxsid._core.algebra import invert_each
from jaxsid._core.errors import InputError
from jaxsid._core.types import Rows, Vector
from jaxsid._data.clock import Clock
from jaxsid._data.record import Record
from jaxsid._integrate.grid import make_grid, padded_length
from jaxsid._likelihood.batch import Batch, Judgement, RefinableLoss
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.quadratic import AMPLE_DOF
from jaxsid._likelihood.residuals.correlation import FALSE_ALARM, clearly_white
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.residuals.parts import may_disagree
from jaxsid._likelihood.residuals.resolution import oscillations
from jaxsid._likelihood.residuals.sandwich import (
    assessment,
    residual_dof,
    white_information,
    white_scatter,
)
from jaxsid._likelihood.residuals.suspicion import is_suspect
from jaxsid._likelihood.residuals.unevenness import is_uneven
from jaxsid._likelihood.residuals.verdicts import ResidualStatistics, verdicts
from jaxsid._likelihood.term import Term
from jaxsid._methods.output_error.accuracy import (
    ROUGH_SUBSTEPS,
    allowed_error,
    inaccuracy,
    rough_error,
)
from jaxsid._methods.output_error.initial_states import guess_states, measured_links
from jaxsid._methods.output_error.shared_run import Member, SharedRun
from jaxsid._methods.output_error.term import OutputErrorTerm
from jaxsid._models.dynamics import Links, input_columns, known_states
from jaxsid._models.priors import PurePriors


def record_batches(tasks: Mapping[int, Task[Record]], priors: PurePriors) -> Iterator[Batch]:
    groups: dict[Hashable, dict[int, Measurement]] = defaultdict(dict)
    for position, task in tasks.items():
        with contextlib.suppress(InputError):  # a fit of its own will say what is wrong
            measurement = Measurement.of(task)
            groups[_form(measurement)][position] = measurement
    for group in groups.values():
        if len(group) <= 2:
            continue
        try:
            template = OutputErrorTerm.of(next(iter(group.values())).task)
        except InputError:
            continue
        if _can_share(template) and (batch := _Records(template, group, priors)).members:
            yield batch


def _can_share(term: OutputErrorTerm) -> bool:
    """Whether it is one plain run of equal steps, which other records can follow."""
    run, stepper = term.run, term.run.stepper
    is_plain = not (term.weights_by_block or term.measurement.task.model.delays)
    is_one_block = len(run.blocks) == 1 and run.grid.samples is None
    return is_plain and is_one_block and stepper.equal_substeps and not stepper.system.jumps


def _form(measurement: Measurement) -> Hashable:
    """Records of one form can share a term's compiled code and stepper."""
    model, record = measurement.task.model, measurement.task.data
    return (
        measurement.channels,
        frozenset(known_states(model, record)),
        padded_length(len(record)),
        record.clock.even,
        record.clock.uniform and record.clock.dt,
    )


class _Records(Batch):
    template: OutputErrorTerm
    members: dict[int, Member]
    starts: dict[int, Vector]

    def __init__(
        self, template: OutputErrorTerm, measurements: Mapping[int, Measurement], priors: PurePriors
    ) -> None:
        self.template, self.measurements = template, measurements
        self.members, self.starts = {}, {}
        run = template.run
        links = measured_links(template.measurement, run.stepper.system)
        unknowns = len(template.measurement.task.start) + len(template.own)
        self._rows: dict[Clock, Rows] = {}  # records without inputs differ only in their times
        for position, measurement in measurements.items():
            if (
                measurement.counts.sum() > unknowns > 0
                and measurement.task.data.clock.even
                and measurement.profile is None
            ):
                with contextlib.suppress(InputError):
                    self._admit(position, measurement, links)
        longest = max((len(measurements[position].y) for position in self.members), default=0)
        self.loss = SharedRun.of(run.launch, longest, priors, template.y[0].size)
        self.refinable = run.stepper.automatic

    def _admit(self, position: int, measurement: Measurement, links: Links) -> None:
        task, length = measurement.task, len(self.template.y[0])
        record, inputs = task.data, input_columns(task.model, task.data)
        if inputs or record.clock not in self._rows:
            self._rows[record.clock] = make_grid(record, inputs).rows(0, length)
        x0 = guess_states(measurement, links)
        y = np.full((length, len(measurement.channels)), np.nan)
        y[: len(record)] = measurement.y
        rows = self._rows[record.clock]
        self.members[position] = Member(x0, rows, y, measurement.noise, measurement.counts)
        self.starts[position] = np.append(task.start, x0[list(self.template.run.launch.unknown)])

    def _improved(self, loss: RefinableLoss, excess: float, most: float = np.inf) -> RefinableLoss:
        if excess <= 1:
            return loss
        shared = cast(SharedRun, loss)
        run = self.template.run.using(shared.launch.stepper)
        finer = run.improved(excess, most)
        return loss if finer is run else shared.using(finer.stepper)

    def prepared(
        self, loss: RefinableLoss, positions: Sequence[int], inspections: PyTree
    ) -> Iterator[RefinableLoss | None]:
        errors, sizes = inspections.error, inspections.size
        for position, error, size in zip(positions, errors, sizes, strict=True):
            excess = (error / rough_error(self.measurements[position], size)).max()
            yield self._improved(loss, excess, ROUGH_SUBSTEPS) if np.isfinite(excess) else None

    def judge(
        self,
        loss: RefinableLoss,
        positions: Sequence[int],
        optima: Float[np.ndarray, "member unknown"],
        caches: Float[np.ndarray, "member piece channel unknown+1 unknown+1"],
        inspections: PyTree,
    ) -> Iterator[Judgement | RefinableLoss | None]:
        pieces, caches = caches, caches.sum(1)
        errors, priors = inspections.error, inspections.prior
        stepper, squares = cast(SharedRun, loss).launch.stepper, caches[..., -1, -1]
        members = [self.members[position] for position in positions]
        noise, counts = jax.tree.map(
            lambda *x: np.array(x), *((m.noise, m.counts) for m in members)
        )
        with np.errstate(all="ignore"):
            likeliest = noise.level(squares, counts)
            inverse, regular = invert_each(white_information(caches, likeliest) + priors)
            dof = residual_dof(caches, likeliest, counts, inverse)
            levels = noise.level(squares, dof)
            information = white_information(caches, levels)
            covariances = invert_each(information + priors)[0]
            # A rough noise level would misweigh its channel against the others, or the priors.
            fewest = AMPLE_DOF if priors.any() or dof.shape[1] > 1 else 1
            usual = (
                regular & (dof > fewest).all(1) & self._plain_noise(members, counts, inspections)
            )
            whitened = pieces / levels[:, None, :, None, None] ** 2
            usual &= ~may_disagree(whitened.sum(2)) & ~may_disagree(whitened.sum(1))
        highest = oscillations(inspections.tangent)[:, -1]
        for i, position in enumerate(positions):
            measurement, level = self.measurements[position], levels[i]
            pattern = ResidualStatistics.white(squares[i] / level**2)
            if usual[i] and inspections.chain_sums is not None:
                usual[i] = not is_suspect(inspections.chain_sums[i], likeliest[i], inverse[i])
            aliased = highest[i] > measurement.task.data.fs / 2
            if not usual[i] or aliased or verdicts(measurement, level, pattern, dof[i]):
                yield None
                continue
            allowed = allowed_error(measurement, likeliest[i], 1.0, stepper.tolerance)
            excess = (errors[i] / allowed).max()
            excess = excess if excess < np.inf else np.inf  # NaN too
            if (finer := self._improved(loss, excess)) is not loss:
                yield finer
                continue
            notes = inaccuracy(stepper, excess)
            by_channel = caches[i, :, :-1, :-1] / level[:, None, None] ** 2
            estimated = white_scatter(measurement.noise, by_channel, dof[i])
            yield Judgement(
                assessment(
                    measurement, information[i], information[i], level, estimated, squares[i], notes
                ),
                covariances[i],
                priors[i],
                self.template.states_with_errors(members[i].x0, optima[i], covariances[i]),
                int(counts[i].sum()),
                int(np.isnan(measurement.noise.known).sum()),
            )

    @staticmethod
    def _plain_noise(
        members: Sequence[Member], counts: Int[np.ndarray, "member channel"], inspections: PyTree
    ) -> Bool[np.ndarray, " member"]:
        """Whether a fit of its own would surely find each member's noise white and even."""
        residuals = inspections.residual.transpose(0, 2, 1)
        y = np.array([member.y.T for member in members])
        uneven = is_uneven(residuals, np.nan_to_num(y) + residuals, y == y, 5 * FALSE_ALARM)
        return clearly_white(residuals, counts) & ~uneven.any(1)

    def term(self, position: int, loss: RefinableLoss) -> Term:
        stepper = cast(SharedRun, loss).launch.stepper
        return OutputErrorTerm.of(self.measurements[position].task, like=stepper)
