"""The result of `discover`."""

from dataclasses import dataclass

from jaxsid._core.types import FilePath
from jaxsid._core.views import Diagnostic, Table
from jaxsid._inference.discovery.conclusion import Candidate
from jaxsid._report.display import Summarized
from jaxsid._report.page import fragment, listing
from jaxsid._report.summary import Summary
from jaxsid._report.text import format_summary
from jaxsid._results.fit import Fit
from jaxsid._structures.structure import Structure

_RIVALS = 5  # terms that were not chosen, and are printed


@dataclass(frozen=True, eq=False, repr=False)
class Discovery(Summarized):
    """The result of `discover`. It prints its terms, and the model as code.

    Attributes:
        terms: The `Candidate`s that were added, the best supported first.
        ranking: Those and their rivals, the likeliest first.
        model: The structure with the `terms`.
        fit: Its fit. The errors take its form as given.
        code: Python that builds `model`, with the estimates as its `params`.
    """

    terms: tuple[Candidate, ...]
    ranking: tuple[Candidate, ...]
    model: Structure
    fit: Fit
    code: str
    _is_linear: bool
    _notes: tuple[Diagnostic, ...]

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The doubts about the terms, and then those of the `fit`."""
        return *self._notes, *self.fit.diagnostics

    def _findings(self) -> Summary:
        likeliest: dict[tuple, Candidate] = {}  # a channel has a candidate for each power
        for one in self.ranking:
            if not any(one is term for term in self.terms):
                likeliest.setdefault((one.kind, one.link), one)
        rivals = list(likeliest.values())
        rows = tuple(
            (one.kind, _place(one), verdict, f"{one.probability:.3f}", f"{one.gain:.1f}")
            for verdict, group in (("added", self.terms), ("left out", rivals[:_RIVALS]))
            for one in group
        )
        table = Table(("term", "place", "verdict", "probability", "log evidence"), rows)
        title = f"Found {len(self.terms)} term{'' if len(self.terms) == 1 else 's'}"
        if self._is_linear:
            title = (
                f"{title if self.terms else 'Found no term'}: as far as the data show, it is linear"
            )
        return Summary(title, [table], self._notes)

    def as_summary(self) -> Summary:
        found, fitted = self._findings(), self.fit.as_summary()
        return Summary(found.title, [*found.tables, *fitted.tables], self.diagnostics)

    def __repr__(self) -> str:
        return f"{format_summary(self.as_summary())}\n\n{self.code}".rstrip()

    def _repr_html_(self) -> str:
        return fragment(self.as_summary()) + listing(self.code)

    def report(self, path: FilePath) -> None:
        """Write the fit's HTML page, with the terms at its head and the code at its foot."""
        code = Table(("code",), tuple((line,) for line in self.code.splitlines()))
        self.fit.write_report(path, self.as_summary(), {"The model as code": (code,)})


def _place(term: Candidate) -> str:
    a, b = term.link
    return a if term.kind == "Distortion" else f"{a} to {b or 'ground'}"
