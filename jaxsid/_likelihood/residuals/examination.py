"""The one verdict on a residual: its likeliest cause, and the scatter that the errors need."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsid._core.errors import listed
from jaxsid._core.types import Matrix
from jaxsid._core.views import Diagnostic
from jaxsid._likelihood.quadratic import Examination
from jaxsid._likelihood.residuals.causes import (
    SURE,
    Cause,
    Evidence,
    is_likelier_than_offsets,
    likeliest_causes,
    margin,
)
from jaxsid._likelihood.residuals.parts import Disagreement

# Of the signal: a wrong form that leaves less, and whose parts agree, is only a note. The second
# holds where the errors allow for its bias.
_SLIGHT, _SLIGHT_IF_ALLOWED_FOR = 0.003, 0.01
# The chance of a disturbance is itself rough, so a form that explains little must be far below it.
_BEYOND_DOUBT = SURE**2
_MOST = 0.6  # of the pattern, from which a wrong form is named beside a disturbance
_LIKELY = 0.03  # and the chance, likewise, below which it is
_LOST = 0.5  # of the signal; a fit that leaves more may be in a local minimum, whatever else acts
_UNDECIDED = "The data cannot tell this cause from that of the other warning."
_SYMPTOMS = ("poor_fit", "disturbance", "correlated_residuals")  # which a named cause explains

FAINT_DISTURBANCE = Diagnostic(
    "disturbance",
    (),
    "A weak unmeasured force would also make the parts of this record disagree, with as faint a "
    "residual. Fit with method=FilterError(), which allows for one.",
)


class Symptoms(NamedTuple):
    """What is known of a residual before its causes are weighed."""

    diagnostics: Sequence[Diagnostic]
    disagreements: Sequence[Disagreement]
    information: Matrix  # A
    share: float = 0.0  # of the signal, that is left as a pattern
    disturbance: Diagnostic | None = None  # the warning, if it peaks where the model responds
    has_feedback: bool = False
    is_faint: bool = False  # whether it passes for white, so that a wrong form cannot be told


def examine(symptoms: Symptoms, evidence: Evidence | None = None) -> Examination:
    """Without `evidence`, only the parts' disagreement is judged."""
    causes = [] if evidence is None else likeliest_causes(evidence)
    form = next((cause for cause in causes if cause.kind == "form"), None)
    faults = [cause for cause in causes if cause is not form]
    if form and evidence and not symptoms.disagreements and form.support < evidence.on_its_own:
        form = None
    is_sure = _is_surely_the_form(form, symptoms)
    if form and not is_sure:
        form = _as_rival_of_disturbance(form, symptoms)
    if form and form.is_move_rough and symptoms.disagreements:  # their scatter shows it better
        form = form._replace(move=None)
    is_disturbed = symptoms.disturbance is not None and not (is_sure or faults)

    moves = [move for one in symptoms.disagreements for move in one.moves]
    if form and form.move is not None:
        moves.append(form.move)
    if evidence is not None and (moves or form):
        moves += evidence.other_moves
    pulls = np.reshape(moves, (len(moves), len(symptoms.information))) @ symptoms.information

    kept = list(symptoms.diagnostics)
    has_offset = any(one.code == "offset" for one in kept)
    if has_offset and form and evidence and is_likelier_than_offsets(form, evidence):
        kept = [one for one in kept if one.code != "offset"]
    if faults and not form:
        kept = [one for one in kept if one.code not in _SYMPTOMS]
    elif is_disturbed and not form and symptoms.share < _LOST:
        kept = [one for one in kept if one.code != "poor_fit"]
    is_named = any(one.code in _SYMPTOMS and one.level == "warning" for one in kept)
    verdict = []
    is_unexplained = (
        symptoms.disagreements and not faults and (symptoms.is_faint or not is_disturbed)
    )
    if not is_named and (form or is_unexplained):
        verdict.append(_model_error(symptoms, follows_level=bool(form and form.move is not None)))
    verdict += _faults_of_chain(faults)
    if symptoms.disturbance and is_disturbed:
        verdict.append(symptoms.disturbance)
    if len(verdict) > 1:
        verdict = [
            dataclasses.replace(one, message=f"{one.message} {_UNDECIDED}") for one in verdict
        ]
    is_noise = not (moves or form or faults)
    return Examination(pulls.T @ pulls if moves else None, (*verdict, *kept), is_noise)


def _is_surely_the_form(form: Cause | None, symptoms: Symptoms) -> bool:
    """Under feedback a disturbance's response follows the input too."""
    if form is None or form.chance >= SURE or symptoms.is_faint:
        return False
    return form.explained > _MOST or (form.chance < _BEYOND_DOUBT and not symptoms.has_feedback)


def _as_rival_of_disturbance(form: Cause, symptoms: Symptoms) -> Cause | None:
    """A term that explains little of the pattern shows too roughly how the estimates would move."""
    if form.explained > _MOST:
        return form if form.chance < _LIKELY else None
    is_possible = form.chance < SURE and not (symptoms.has_feedback or symptoms.is_faint)
    return form._replace(move=None) if is_possible else None


def _model_error(symptoms: Symptoms, follows_level: bool) -> Diagnostic:
    worst = max(symptoms.disagreements, key=lambda one: one.ratio, default=None)
    signs = ["The residual follows the model's own motion"]
    if worst is not None:
        signs = [f"The {worst.between} disagree by {worst.ratio:.2g} times what noise allows"]
    signs += ["the estimates depend on the level"] if follows_level else []
    left = f", which leaves {100 * symptoms.share:.2g}% of the signal" if symptoms.share else ""
    errors = (
        "The errors include that scatter, but not a bias that all parts share."
        if worst or follows_level
        else "The errors leave out any bias from that."
    )
    message = (
        f"{', and '.join(signs)}. So the model's form is slightly wrong{left}, or the rig changed "
        f"during the test. {errors} Look at the plot, and add the term that is missing; "
        "jaxsid.discover finds a nonlinear one."
    )
    slight = _SLIGHT_IF_ALLOWED_FOR if follows_level else _SLIGHT
    is_slight = worst is None and symptoms.share < slight
    return Diagnostic("model_error", (), message, "note" if is_slight else "warning")


def _faults_of_chain(faults: Sequence[Cause]) -> Iterator[Diagnostic]:
    """A warning for any lags, and one for the rest, the likeliest first.

    A low-pass that fits hardly better than a lag is mended by that too, so it goes with the lag.
    """
    lags = [fault for fault in faults if fault.kind == "lag"]
    if lags and lags[0].merit > faults[0].merit - margin(faults[0]) / 4:
        lags += [fault for fault in faults if fault.kind == "lowpass"]
    others = [fault for fault in faults if not any(fault is lag for lag in lags)]
    for code, group in (("sensor", others), ("delay", lags)):
        if group:
            first, *rivals = map(advice, group[:3])
            yield Diagnostic(code, (), " Or else, as fits about as well: ".join([first, *rivals]))


def gain_advice(names: Sequence[str], factor: float) -> str:
    hint = "Its sign is reversed. " if factor < 0 else ""
    return (
        f"{listed(names, 4)} seems to read {factor:.4g} times what it should, which biases the "
        f"estimates. {hint}Check its calibration and direction, and divide it by that factor; or "
        "fit a gain, as in a sensor's gain='name'."
    )


def advice(fault: Cause) -> str:
    """The symptom and the remedy."""
    if fault.group is None:
        return (
            f"The input seems to have hold={fault.size!r} between its samples, and another hold "
            f"biases the estimates. Fit record.replace(hold={fault.size!r}) instead."
        )
    names, size = fault.group.names, float(fault.size)
    channel = listed(names, 4)

    def mapping(value: str) -> str:
        return "{" + ", ".join(f"{name!r}: {value!r}" for name in names) + "}"

    if fault.kind == "gain":
        return gain_advice(names, size)
    if fault.kind == "lag":
        others = "the response" if fault.group.is_input else "the other channels"
        return (
            f"{channel} seems to be logged {abs(size):.2g} s {'later' if size > 0 else 'earlier'} "
            f"than {others}, which biases the estimates. Fit model.delayed({mapping('lag')}) "
            f"instead, with 'lag': {size:.2g} in `params`."
        )
    kind = "high-pass, such as AC coupling," if fault.kind == "highpass" else "low-pass"
    order = f", order={fault.order}" if fault.order > 1 else ""
    return (
        f"{channel} seems to have passed a {kind} at {size:.2g} Hz, which biases the estimates. "
        f"Fit model.filtered({fault.kind}={mapping('corner')}{order}) instead, with 'corner': "
        f"{size:.2g} in `params`."
    )
