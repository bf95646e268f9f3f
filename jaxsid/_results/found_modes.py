"""The result of `find_modes`."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Self

import jax
import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from jaxsid._analysis.modal.driven.synthesis import Synthesis
from jaxsid._analysis.modal.findings import Findings
from jaxsid._analysis.modal.kinds import stated_kinds, stated_orders
from jaxsid._analysis.modal.poles import Pole, mac
from jaxsid._analysis.modal.scaling import modal_masses
from jaxsid._compile.tracing import require_concrete
from jaxsid._core.errors import InputError
from jaxsid._core.internal import internal
from jaxsid._core.threads import quiet_blas
from jaxsid._core.types import FilePath
from jaxsid._core.views import Diagnostic, Table
from jaxsid._data.geometry import GeometryLike
from jaxsid._data.modal_forms import ComplexForm, RealForm
from jaxsid._data.modes import Modes
from jaxsid._data.responses import FrequencyResponse, checked_frequencies
from jaxsid._data.units import response_unit
from jaxsid._io.writing_modes import write_modes
from jaxsid._report.display import Summarized
from jaxsid._report.mode_tables import modes_table, shapes_table
from jaxsid._report.summary import Summary, estimate_cells

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SHOWN = 12  # points, whose shapes are printed


@jax.tree_util.register_pytree_node_class
@internal("of")
class FoundModes(Summarized, Modes):
    """The result of `find_modes`: `Modes` that also print, plot and export what was found.

    Shapes have unit length. They are at the outputs, or at the inputs if those are more.
    """

    _findings: Findings

    @staticmethod
    def of(found: Findings) -> "FoundModes":
        shapes = np.array([_unit(pole.shape) for pole in found.modes]).T

        def each(name: str, least: float = 0.0) -> np.ndarray:
            return np.maximum([getattr(pole, name) for pole in found.modes], least)

        modes = FoundModes(
            each("frequency"),
            dict(zip(found.points, shapes, strict=True)),
            frequency_sigma=each("frequency_sigma", 1e-300),
            shape_sigma=each("shape_sigma", 1e-12),
            damping=each("damping"),
            damping_sigma=each("damping_sigma", 1e-12),
        )
        modes._findings, modes.is_unscaled = found, True
        return modes

    @classmethod
    def tree_unflatten(cls, fixed: tuple, leaves: PyTree) -> Self:
        """Other values are no longer what was found, so they are plain `Modes`."""
        return Modes.tree_unflatten(fixed, leaves)  # type: ignore[return-value]

    def saved_class(self) -> type:
        return Modes

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """Anything that looks wrong, and the poles that were left out."""
        return self._findings.diagnostics

    @cached_property
    def _synthesis(self) -> Synthesis | None:
        responses = self._findings.analyses[0].responses
        eigenvalues = np.array([pole.eigenvalue for pole in self._findings.modes])
        with quiet_blas:
            return None if responses is None else Synthesis(responses, eigenvalues)

    def real_form(self, orders: Mapping[str, int]) -> RealForm | None:
        known = stated_orders(self._findings.data) | dict(orders)
        with quiet_blas:
            return None if self._synthesis is None else self._synthesis.real_form(known)

    def complex_form(self) -> ComplexForm | None:
        with quiet_blas:
            return None if self._synthesis is None else self._synthesis.complex_form

    @property
    def modal_mass(self) -> Float[np.ndarray, " mode"] | None:
        """Of each shape as it is given, or None where no driving point sets the scale.

        A driving point is an input with the name of an output. A mode that has a node there gets
        NaN. The unit is that of force over acceleration, with time in seconds.
        """
        return self._modal_mass

    @cached_property
    def _modal_mass(self) -> Float[np.ndarray, " mode"] | None:
        responses = self._findings.analyses[0].responses
        if responses is None or not set(responses.inputs) & set(responses.outputs):
            return None
        orders = stated_orders(self._findings.data)
        if not orders.keys() >= set(responses.outputs):
            form = self.real_form({})
            if form is None or form.is_unsure:
                return None
            orders = form.orders
        masses = modal_masses(self._findings.modes, self.shapes, self._findings.analyses[0], orders)
        return None if np.isnan(masses).all() else masses

    def synthesis(self, frequencies: ArrayLike) -> FrequencyResponse:
        """The responses that the fit gives, with its background, at these frequencies in Hz.

        They are those of the structure, without any exponential window, and hold within the band.
        """
        form, responses = self.complex_form(), self._findings.analyses[0].responses
        if form is None or responses is None:
            raise InputError(
                "These modes come from a test without a measured force, so they give no frequency "
                "response. `plot` shows their fit to the spectra."
            )
        require_concrete(frequencies, "`frequencies`")
        f = np.asarray(checked_frequencies(frequencies))
        units = {one.output: one.unit for one in self._findings.responses}
        return FrequencyResponse(
            f,
            form.response(f),
            outputs=responses.outputs,
            inputs=responses.inputs,
            kind=stated_kinds(self._findings.data, responses.outputs),
            units={name: unit for name, unit in units.items() if name in responses.outputs},
        )

    def export(self, path: FilePath) -> None:
        """Write a table (`.csv`) or Universal File 55 (`.uff`, `.unv`). `read_modes` reads both."""
        write_modes(self, path)

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Plot the stabilisation diagram, the synthesis against the data, and the MAC matrix."""
        from jaxsid._report.plots import finish

        return finish(self._overview(shown=path is None), path)

    def report(self, path: FilePath, geometry: GeometryLike | None = None) -> None:
        """Write one HTML page that works offline and stands alone.

        It has the table, the shapes, each response beside its synthesis, the settings and the
        files. With a `geometry` the shapes move, and can be turned with the mouse.
        """
        from jaxsid._report.modal_page import Origin, write_modal_page
        from jaxsid._results.modal_origin import about_the_test, response_cards

        summary = self.as_summary()
        modes, left_out, _ = summary.tables
        origin = Origin(
            summary._replace(tables=[modes]),
            self._overview(shown=False),
            left_out,
            response_cards(self._findings, self.complex_form),
            about_the_test(self._findings, has_masses=self.modal_mass is not None),
        )
        write_modal_page(path, self, geometry, origin)

    def _overview(self, shown: bool) -> "Figure":
        from jaxsid._report.poles import Evidence, draw_poles

        found, shapes = (
            self._findings,
            [p.shape / self._findings.scales for p in self._findings.modes],
        )
        evidence = Evidence(
            found.band,
            [entry for one in found.analyses for entry in one.by_order],
            np.asarray(self.frequencies),
            [(pole.frequency, doubt) for pole, doubt in found.set_aside],
            found.analyses[0].overall(),
            np.array([[mac(a, b) for a in shapes] for b in shapes]),
        )
        return draw_poles(evidence, shown)

    def as_summary(self) -> Summary:
        found, units = self._findings, {response_unit(one.unit) for one in self._findings.responses}
        header = ("left out", "frequency [Hz]", "std. error", "damping [%]", "std. error")
        tables = [
            modes_table(self, units.pop() if len(units) == 1 else None),
            Table(header, tuple((doubt, *_cells(pole)) for pole, doubt in found.set_aside)),
            shapes_table(self) if 1 < len(self.shapes) <= _MOST_SHOWN else Table((), ()),
        ]
        low, high = found.band
        title = f"{len(self)} mode{'s' if len(self) > 1 else ''} from {low:.4g} to {high:.4g} Hz"
        return Summary(f"{title}, in {found.kind}", tables, self.diagnostics)


def _unit(shape: np.ndarray) -> np.ndarray:
    """As near real as it can be turned. Its real part has unit length, and a positive peak."""
    shape = shape * np.exp(-0.5j * np.angle(np.nansum(shape**2)))
    sign = np.sign(shape.real[np.nanargmax(np.abs(shape.real))])
    return sign * shape / np.sqrt(np.nansum(shape.real**2))


def _cells(pole: Pole) -> tuple[str, ...]:
    damping = estimate_cells(100 * pole.damping, 100 * pole.damping_sigma)
    return *estimate_cells(pole.frequency, pole.frequency_sigma)[:2], *damping[:2]
