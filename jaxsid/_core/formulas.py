"""Formulas that are built with Python's operators, and written as text and as LaTeX."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, SupportsFloat, TypeAlias

_GREEK = "alpha beta gamma delta zeta eta theta kappa mu nu xi rho sigma tau phi chi psi omega"
_INDEXED = re.compile(r"([A-Za-z]+)_?(\d*)(?:\[(.+)\])?")
_ESCAPES = {ord(c): f"\\{c}" for c in "_#%&${} "} | dict.fromkeys(map(ord, "\\^~"), "-")

Operand: TypeAlias = "Formula | SupportsFloat"


class Written(NamedTuple):
    text: str
    latex: str


class _Term(NamedTuple):
    coefficient: float
    factors: tuple[Written, ...] = ()


@dataclass(frozen=True)
class Formula:
    """A sum of products. Numbers are gathered, but no bracket is multiplied out."""

    terms: tuple[_Term, ...] = ()
    is_simple: bool = False  # whether it needs no brackets under a power

    __iter__ = None  # which `__getitem__` would make endless
    __array_ufunc__ = None  # so that NumPy's numbers leave the operators to us

    @property
    def number(self) -> float | None:
        """Its value, if it has no symbols."""
        has_symbols = any(term.factors for term in self.terms)
        return None if has_symbols else sum(term.coefficient for term in self.terms)

    def __add__(self, other: Operand) -> "Formula":
        if not self.terms or not formula(other).terms:
            return self if self.terms else formula(other)
        sums: dict[tuple[Written, ...], float] = {}
        for coefficient, factors in self.terms + formula(other).terms:
            sums[factors] = sums.get(factors, 0) + coefficient
        return Formula(tuple(_Term(c, factors) for factors, c in sums.items() if c))

    def __radd__(self, other: Operand) -> "Formula":
        return formula(other) + self

    def __neg__(self) -> "Formula":
        return Formula(tuple(_Term(-c, factors) for c, factors in self.terms))

    def __sub__(self, other: Operand) -> "Formula":
        return self + -formula(other)

    def __rsub__(self, other: Operand) -> "Formula":
        return formula(other) - self

    def __mul__(self, other: Operand) -> "Formula":
        for one, rest in ((self, formula(other)), (formula(other), self)):
            if one.number in (0, 1, -1):
                return {0.0: Formula(), 1.0: rest, -1.0: -rest}[one.number]
        a, b = self._as_term(), formula(other)._as_term()
        return Formula((_Term(a.coefficient * b.coefficient, a.factors + b.factors),))

    def __rmul__(self, other: Operand) -> "Formula":
        return formula(other) * self

    def __truediv__(self, other: Operand) -> "Formula":
        below = formula(other)
        if below.number:
            return self * (1 / below.number)
        latex = rf"\frac{{{self.written.latex}}}{{{below.written.latex}}}"
        return _factor(f"({self._enclosed().text}/{below._enclosed().text})", latex, False)

    def __rtruediv__(self, other: Operand) -> "Formula":
        return formula(other) / self

    def __pow__(self, other: Operand) -> "Formula":
        power = formula(other)
        if power.number in (0, 1):
            return self if power.number else formula(1)
        base = self._enclosed()
        latex = f"{{{base.latex}}}^{{{power.written.latex}}}"
        return _factor(f"{base.text}^{power._enclosed().text}", latex, False)

    def __abs__(self) -> "Formula":
        return _factor(f"|{self.written.text}|", rf"\left|{self.written.latex}\right|")

    def __getitem__(self, index: int) -> "Formula":
        return symbol(f"{self._enclosed().text}[{index:d}]")

    def _as_term(self) -> _Term:
        return self.terms[0] if len(self.terms) == 1 else _Term(1, (self._enclosed(),))

    def _enclosed(self) -> Written:
        text, latex = self.written
        if self.is_simple or re.fullmatch(r"[\d.]+", text):
            return self.written
        return Written(f"({text})", rf"\left({latex}\right)")

    @property
    def written(self) -> Written:
        texts, latexes = [], []
        for coefficient, factors in self.terms:
            size = () if abs(coefficient) == 1 and factors else (_number(abs(coefficient)),)
            sign = "- " if coefficient < 0 else "+ "
            texts.append(sign + " ".join(one.text for one in size + factors))
            latexes.append(sign + r"\,".join(one.latex for one in size + factors))
        return Written(_without_first_sign(texts), _without_first_sign(latexes))


def _without_first_sign(terms: Sequence[str]) -> str:
    return re.sub("^- ", "-", " ".join(terms).removeprefix("+ ")) or "0"


def _number(value: float) -> Written:
    text = f"{value:.6g}"
    digits, _, exponent = text.partition("e")
    if math.isinf(value):
        return Written(text, r"\infty")
    return Written(text, rf"{digits} \times 10^{{{int(exponent)}}}" if exponent else text)


def _factor(text: str, latex: str, is_simple: bool = True) -> Formula:
    return Formula((_Term(1, (Written(text, latex),)),), is_simple)


def formula(value: Operand) -> Formula:
    if isinstance(value, Formula):
        return value
    return Formula((_Term(float(value)),) if float(value) else ())


def upright(name: str) -> str:
    """In LaTeX."""
    return rf"\mathrm{{{name.translate(_ESCAPES)}}}"


def symbol(name: str, derivatives: int = 0) -> Formula:
    """In LaTeX, `k3` and `k[3]` get a subscript, and `zeta` its letter."""
    stem, subscript = upright(name), ""
    if match := _INDEXED.fullmatch(name):
        letters, indices = match[1], ",".join(filter(None, match.groups()[1:]))
        is_greek = letters in _GREEK.split()
        stem = rf"\{letters}" if is_greek else letters if len(letters) == 1 else upright(letters)
        subscript = f"_{{{upright(indices)}}}" if indices else ""
    dotted = ("{}", r"\dot{{{}}}", r"\ddot{{{}}}")[derivatives].format(stem)
    return _factor(name + "'" * derivatives, dotted + subscript)


def call(name: str, *arguments: Operand) -> Formula:
    texts, latexes = zip(*(formula(one).written for one in arguments), strict=True)
    latex = rf"{symbol(name).written.latex}\left({', '.join(latexes)}\right)"
    return _factor(f"{name}({', '.join(texts)})", latex)


def matrix(rows: Sequence[Sequence[float]]) -> Formula:
    cells = [[formula(value).written for value in row] for row in rows]
    text = ", ".join("[" + ", ".join(cell.text for cell in row) + "]" for row in cells)
    latex = r" \\ ".join(" & ".join(cell.latex for cell in row) for row in cells)
    return _factor(f"[{text}]", rf"\begin{{bmatrix}} {latex} \end{{bmatrix}}")


def equation(left: Operand, right: Operand, remark: str = "") -> Written:
    """Its LaTeX is a row of `aligned`."""
    a, b = formula(left).written, formula(right).written
    if not remark:
        return Written(f"{a.text} = {b.text}", f"{a.latex} &= {b.latex}")
    latex = rf"{a.latex} &= {b.latex}, \quad {upright(remark)}"
    return Written(f"{a.text} = {b.text}, {remark}", latex)


class Mathematics(str):
    """Text that a notebook typesets."""

    _latex: str

    @staticmethod
    def of(lines: Sequence[Written]) -> "Mathematics":
        found = Mathematics("\n".join(line.text for line in lines))
        found._latex = " \\\\\n".join(line.latex for line in lines)
        return found

    def __repr__(self) -> str:
        return str(self)

    def _repr_latex_(self) -> str:
        return f"$$\\begin{{aligned}}\n{self._latex}\n\\end{{aligned}}$$"
