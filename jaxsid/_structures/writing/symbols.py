"""The symbols of a structure's values, motions and inputs."""

from collections.abc import Callable, Iterator, Mapping

from jaxsid._core.formulas import Formula, call, formula, symbol
from jaxsid._core.types import Params, ParamValue
from jaxsid._models.drift import IN_TIME
from jaxsid._models.values import Value, evaluate
from jaxsid._structures.elements.base import Dof
from jaxsid._structures.mechanics import Mechanics


class _Values(Mapping[str, ParamValue]):
    """Stands for `p`. It has a symbol for each name that was given no constant value."""

    def __init__(self, given: Params) -> None:
        self.given = given

    def __getitem__(self, name: str) -> ParamValue:
        if name + IN_TIME in self.given:
            return call(name, symbol("t"))
        return self.given[name] if name in self.given else symbol(name)

    def __contains__(self, name: object) -> bool:
        return name in self.given

    def __iter__(self) -> Iterator[str]:
        return iter(self.given)

    def __len__(self) -> int:
        return len(self.given)


class Symbols:
    def __init__(self, mechanics: Mechanics, given: Params) -> None:
        self.mechanics, self.layout, self.p = mechanics, mechanics.layout, _Values(given)
        self._unnamed: dict[int, str] = {}

    def value(self, value: Value) -> Formula:
        return self.result(value) if callable(value) else formula(evaluate(value, self.p))

    def result(self, function: Callable[..., ParamValue], *arguments: Formula) -> Formula:
        """Of `function(*arguments, p)`: written out if it is plain arithmetic, and else by name."""
        try:
            return formula(function(*arguments, self.p))
        except Exception:  # it is the user's, and may do anything to a symbol
            name = getattr(function, "__name__", "")
            if not name.isidentifier():
                name = self._unnamed.setdefault(id(function), f"function{len(self._unnamed) + 1}")
            return call(name, *arguments, symbol("p"))

    def motion(self, dof: Dof, derivatives: int = 0) -> Formula:
        """Of a degree of freedom or a point. The ground and the supports have none."""
        if dof in self.layout.points:
            return symbol(f"q[{dof}]", derivatives)
        if dof is None or self.layout.index[dof] >= self.layout.free:
            return Formula()
        return symbol(dof if dof.isidentifier() else f"q[{dof}]", derivatives)

    def weighted(self, weights: Mapping[Dof, Value], of: Callable[[Dof], Formula]) -> Formula:
        return sum((self.value(weight) * of(dof) for dof, weight in weights.items()), Formula())

    def distorted(self, x: Formula, channel: str) -> Formula:
        parts = [part for part in self.mechanics.distortions if part.channel == channel]
        powers = [item for part in parts for item in part.coefficients.items()]
        return sum((self.value(coefficient) * x**n for n, coefficient in powers), x)

    def input(self, name: str) -> Formula:
        is_clear = name.isidentifier() and name not in self.layout.index
        return self.distorted(symbol(name if is_clear else f"u[{name}]"), name)
