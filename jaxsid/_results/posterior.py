"""Draws from a posterior, and what can be made of them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxsid._core.errors import InputError, listed, unknown_name, whole_number
from jaxsid._core.internal import internal
from jaxsid._core.types import FilePath, Intervals, ParamDict
from jaxsid._core.views import Diagnostic, Table
from jaxsid._data.record import Record
from jaxsid._models.parameters import Parameters
from jaxsid._report.display import Summarized
from jaxsid._report.summary import Summary, estimate_cells, require_level
from jaxsid._results.band import Band
from jaxsid._results.derived import Spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Simulates a record for the free parameter entries and each record's initial states.
Simulator = Callable[[Record | None, np.ndarray, list[dict[str, float]]], tuple[Record, Record]]

LEAST_WEIGHT = 1e-3  # of an optimum that is worth drawing from
_OF_OPTIMA = 4  # parameter entries that are printed for each


@internal("corner_plot", "spread")
@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Summarized):
    """The result of `Fit.sample` or `Fit.laplace`. Print it for a summary.

    Attributes:
        x0: Draws (chain, draw) of each record's unknown initial states.
        noise: Draws of each record's unknown noise levels.
        divergences: How many draws ended a divergent path. There should be none.
        log_evidence: From `laplace`, the log of the data's probability under the model; else NaN.
        weights: The posterior's share at the fit's optimum, and then at each of its `alternatives`.
    """

    x0: tuple[dict[str, Float[np.ndarray, "chain draw"]], ...]
    noise: tuple[dict[str, Float[np.ndarray, "chain draw"]], ...]
    divergences: int
    log_evidence: float
    _draws: Float[np.ndarray, "chain draw entry"]  # (chain, draw, free parameter entry)
    _diverging: Bool[np.ndarray, "chain draw"] | None  # None for independent draws
    _parameters: Parameters
    _simulate: Simulator
    _faults: tuple[Diagnostic, ...] = ()
    weights: tuple[float, ...] = (1.0,)
    _parts: tuple["Posterior", ...] = ()  # about each optimum, if there are several
    _sampler: str = "Laplace approximation"

    @property
    def samples(self) -> ParamDict:
        """The draws (chain, draw, ...) of each free parameter, by name."""
        return self._parameters.values(self._draws)

    def spread(self, draws: int) -> Spread:
        flat, results = self._draws.reshape(-1, self._draws.shape[-1]), self._parameters.results
        chosen = flat[:: max(len(flat) // draws, 1)]
        return results(flat.mean(0)), [(results(z), len(chosen) ** -0.5) for z in chosen]

    @cached_property
    def _mixing(self) -> tuple[np.ndarray, np.ndarray]:
        """R-hat and the effective sample size: of the parameter entries, then of the rest."""
        from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

        if self._parts:  # each optimum has chains of its own
            r_hats, sizes = np.transpose([part._mixing for part in self._parts], (1, 0, 2))  # noqa: SLF001
            shares = np.array([weight for weight in self.weights if weight >= LEAST_WEIGHT])
            most = self._draws[..., 0].size
            return r_hats.max(0), np.minimum(1 / (shares**2 @ (1 / sizes.clip(1))), most)
        others = [
            values[..., None] for group in (*self.x0, *self.noise) for values in group.values()
        ]
        draws = np.concatenate([self._draws, *others], axis=-1)
        with np.errstate(all="ignore"):
            draws = draws - draws.mean((0, 1))
            return np.nan_to_num(
                split_gelman_rubin(draws), nan=np.inf, posinf=np.inf
            ), np.nan_to_num(effective_sample_size(draws))

    def _by_name(self, values: np.ndarray) -> ParamDict:
        found = self._parameters.results(values, errors=True)
        return {entry.name: found[entry.name] for entry in self._parameters.free}

    @property
    def r_hat(self) -> ParamDict:
        """The split R-hat by name. It should be below 1.01."""
        return self._by_name(self._mixing[0])

    @property
    def ess(self) -> ParamDict:
        """The effective sample size by name."""
        return self._by_name(self._mixing[1])

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """Anything that looks wrong."""
        parameters, notes = self._parameters, [*self._faults]

        def flag(which: np.ndarray, code: str, message: str) -> None:
            names = tuple(
                dict.fromkeys(n for n, hit in zip(parameters.owners, which, strict=False) if hit)
            )
            if which.any():
                notes.append(
                    Diagnostic(
                        code,
                        names,
                        message.format(
                            listed(names) if names else "the initial states or noise levels"
                        ),
                    )
                )

        if self._diverging is None:
            flat = np.array([flat for entry in parameters.free for flat in entry.lacks_prior()])
            flag(
                flat,
                "improper_prior",
                "Without a prior on {}, the evidence depends on their units. Give them priors "
                "before you compare it between models.",
            )
            return tuple(notes)
        r_hat, ess = self._mixing
        flag(
            r_hat > 1.01,
            "not_mixed",
            f"The chains disagree about {{}} (R-hat {r_hat.max():.3f}), so the draws are not yet "
            "the posterior. Take more draws, or give priors to what the data leave vague.",
        )
        flag(
            ess < 200,
            "few_draws",
            f"The draws of {{}} are worth only {ess.min():.0f} independent ones, too few for an "
            "interval. Take more draws.",
        )
        if self.divergences:
            message = (
                f"{self.divergences} paths diverged, so part of the posterior may be missed. The "
                "model may blow up or have a kink nearby; narrower bounds or priors help."
            )
            notes.append(Diagnostic("divergences", (), message))
        return tuple(notes)

    def interval(self, name: str | None = None, level: float = 0.95) -> Intervals:
        """The central interval `(low, high)` of one parameter, or without `name` of each."""
        tail = (1 - require_level(level)) / 2
        low, high = map(self._by_name, np.quantile(self._draws, [tail, 1 - tail], axis=(0, 1)))
        if name is not None and name not in low:
            raise unknown_name(name, low, "free parameter", "The posterior")
        return (
            {key: (low[key], high[key]) for key in low} if name is None else (low[name], high[name])
        )

    def predict(
        self, record: Record | None = None, *, level: float = 0.95, draws: int = 200
    ) -> Band:
        """The band in which the model's outputs lie, without measurement noise.

        `record` is as for `Fit.simulate`; by default it is the first that was fitted.
        """
        tail, (chains, length) = (1 - require_level(level)) / 2, self._draws.shape[:2]
        picks = np.unique(
            np.linspace(0, chains * length - 1, whole_number(draws, "draws", 2)).astype(int)
        )
        runs = [
            self._simulate(
                record, self._draws[at], [{k: v[at] for k, v in x0.items()} for x0 in self.x0]
            )
            for at in zip(*np.divmod(picks, length), strict=True)
        ]
        measured, first = runs[0]
        edges = {
            name: np.quantile([run.outputs[name] for _, run in runs], [tail, 0.5, 1 - tail], axis=0)
            for name in first.outputs
        }
        lower, median, upper = (
            first.replace(outputs={k: v[i] for k, v in edges.items()}) for i in range(3)
        )
        return Band(lower, median, upper, level, measured)

    def plot(self, path: FilePath | None = None, *, names: list[str] | None = None) -> "Figure":
        """A corner plot of `names`, as in `Fit.names`; by default of the first eight."""
        return self.corner_plot(path, names, shown=True)

    def corner_plot(self, path: FilePath | None, names: list[str] | None, shown: bool) -> "Figure":
        from jaxsid._report.densities import corner

        known = self._parameters.names
        for name in names or ():
            if name not in known:
                raise unknown_name(name, known, "free parameter", "The posterior")
        names = list(names or known[:8])
        return corner(
            names,
            self._draws.reshape(-1, len(known))[:, [known.index(n) for n in names]],
            path,
            shown,
        )

    def to_arviz(self) -> Any:
        """The draws as ArviZ's inference data.

        A `/` in a name becomes the division slash U+2215, since netCDF keeps `/` for its groups.
        """
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)
                import arviz
        except ImportError:
            raise InputError(
                'This needs ArviZ. Run: pip install arviz (or install "jaxsid[arviz]").'
            ) from None
        draws = {}
        for name, value in self.samples.items():
            for path, leaf in jax.tree.leaves_with_path(value):
                if isinstance(leaf, np.ndarray):
                    draws[name + jax.tree_util.keystr(path)] = leaf
        for kind, groups in (("x0", self.x0), ("noise", self.noise)):
            draws |= {
                f"{kind}[{i}][{k!r}]": v for i, group in enumerate(groups) for k, v in group.items()
            }
        draws = {name.replace("/", "\u2215"): values for name, values in draws.items()}
        parts: dict[str, Any] = {"posterior": draws}
        if self._diverging is not None:
            parts["sample_stats"] = {"diverging": self._diverging}
        convert: Any = arviz.from_dict
        return convert(**parts) if arviz.__version__.startswith("0.") else convert(parts)

    def as_summary(self) -> Summary:
        flat, rows = self._draws.reshape(-1, self._draws.shape[-1]), []
        for i, (name, draws) in enumerate(zip(self._parameters.names[:60], flat.T, strict=False)):
            ends = (
                estimate_cells(end, draws.std())[0] for end in np.quantile(draws, [0.025, 0.975])
            )
            rows.append(
                (
                    name,
                    *estimate_cells(draws.mean(), draws.std())[:2],
                    *ends,
                    f"{self._mixing[0][i]:.3f}",
                    f"{self._mixing[1][i]:.0f}",
                )
            )
        header = ("parameter", "mean", "std. dev.", "2.5%", "97.5%", "R-hat", "effective draws")
        if self._diverging is None:
            title = f"{self._sampler}, {len(flat)} draws: log evidence {self.log_evidence:.2f}"
            table = Table(header[:5], tuple(row[:5] for row in rows))
            return Summary(title, [table, *self._optima_table()], self.diagnostics)
        title = (
            f"{self._sampler}, {len(self._draws)} chains of {self._draws.shape[1]} draws: "
            f"{self.divergences} divergences"
        )
        return Summary(title, [Table(header, tuple(rows)), *self._optima_table()], self.diagnostics)

    def _optima_table(self) -> list[Table]:
        """One, with the entries that differ most between them; or none for a single optimum."""
        if not self._parts:
            return []
        draws = np.array([part._draws for part in self._parts])  # noqa: SLF001
        means, errors = draws.mean((1, 2)), draws.std((1, 2))
        shown = np.sort(np.argsort(-np.ptp(means, axis=0) / errors.min(0))[:_OF_OPTIMA])
        held = [(i, weight) for i, weight in enumerate(self.weights) if weight >= LEAST_WEIGHT]
        rows = tuple(
            (
                f"alternatives[{i - 1}]" if i else "the fit's",
                f"{weight:.1%}",
                *(" ± ".join(estimate_cells(mean[j], error[j])[:2]) for j in shown),
            )
            for (i, weight), mean, error in zip(held, means, errors, strict=True)
        )
        return [Table(("optimum", "weight", *(self._parameters.names[j] for j in shown)), rows)]
