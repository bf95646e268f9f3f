"""The result of `select_terms`."""

from dataclasses import dataclass

from jaxsid._core.views import Table
from jaxsid._report.display import Summarized
from jaxsid._report.summary import Summary, estimate_cells
from jaxsid._results.fit import Fit
from jaxsid._results.nifo import Nifo


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Summarized):
    """The result of `select_terms`. Print it for the ranked table.

    Attributes:
        chosen: The candidates that the data support, strongest first.
        scores: For each candidate, how much it lowers the criterion of the chosen model; a
            negative score speaks against it.
        fit: The fit with the other candidates fixed at zero.
        nifo: NIFO's result with all candidates, if it was run.
    """

    chosen: tuple[str, ...]
    scores: dict[str, float]
    fit: Fit
    nifo: Nifo | None
    _criterion: str

    def as_summary(self) -> Summary:
        header = ["term", "verdict", f"{self._criterion} gain", "estimate", "std. error"]
        rows = []
        for name, score in self.scores.items():
            kept = name in self.chosen
            cells = (
                estimate_cells(self.fit.params[name], self.fit.stderr[name])[:2]
                if kept
                else ("", "")
            )
            rows.append([name, "chosen" if kept else "unsupported", f"{score:.1f}", *cells])
            if self.nifo is not None and name in self.nifo.params:
                value, error = estimate_cells(self.nifo.params[name], self.nifo.stderr[name])[:2]
                rows[-1] += [
                    value,
                    error,
                    "supported" if self.nifo.supported[name] else "unsupported",
                ]
        header += ["NIFO", "std. error", "NIFO verdict"] * (self.nifo is not None)
        table = Table(
            tuple(header), tuple((*row, *[""] * (len(header) - len(row))) for row in rows)
        )
        title = (
            f"{len(self.chosen)} of {len(self.scores)} candidate terms chosen by {self._criterion}"
        )
        return Summary(title, [table], self.fit.diagnostics)
