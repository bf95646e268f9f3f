"""Each response beside its synthesis, as small inline SVG plots.

A test may have hundreds, which Matplotlib would take a minute to draw.
"""

from collections.abc import Iterator, Sequence
from html import escape
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from jaxsid._report.responses import broken_phase

_WIDTH, _LEFT, _RIGHT = 370, 40, 362
_MAGNITUDE, _PHASE = (8, 132), (142, 182)  # the top and the bottom of each, in pixels
_COLUMNS = 320  # of pixels, in each of which a curve's extremes are kept
_DECADES = 5
_TOP_PHASE = 225  # degrees; phases dwell near multiples of 90, and would flicker at such an edge
_OPEN = 12  # cards, up to which none is folded away
_MOST = 400

STYLE = """
.cards { display: grid; gap: 0.6em 1em;
         grid-template-columns: repeat(auto-fill, minmax(340px, 1fr)) }
.cards figure { margin: 0; break-inside: avoid } .cards figcaption { font-size: 0.88em }
.cards svg { width: 100%; font-size: 9px; fill: #4a5661 } .cards path { fill: none }
.grid { stroke: #e3e7ea } .data { stroke: #7f8c99; stroke-width: 1.5 } .model { stroke: #d1495b }
.key-data { color: #66727d } .key-model { color: #d1495b }
"""


class Card(NamedTuple):
    """Values are complex, or else magnitudes."""

    name: str
    f: np.ndarray
    data: np.ndarray
    model: np.ndarray
    unit: str = ""

    @property
    def misfit(self) -> float:
        """By mean sizes, since an RMS would tell only of the one line at the sharpest peak."""
        left, whole = (np.nansum(np.abs(y)) for y in (self.data - self.model, self.data))
        return float(left / (whole or 1))


def cards_section(cards: Sequence[Card]) -> str:
    ranked = sorted(range(len(cards)), key=lambda i: cards[i].misfit)
    best, median, worst = (cards[ranked[at]] for at in (0, len(cards) // 2, -1))
    phase = ", and below it the phase" if np.iscomplexobj(best.data) else ""
    words = (
        f'<p>Each plot has the magnitude{phase}, <b class="key-data">as measured</b> and '
        '<b class="key-model">as the modes give it</b>. The misfit is the mean size of their '
        "difference over that of the measurement. It includes the noise, and grows where a sharp "
        "peak moved during the test.</p>"
    )
    if len(cards) <= _OPEN:
        return words + _grid(cards)
    leading = [
        card._replace(name=f"{rank}: {card.name}")
        for rank, card in (("Best", best), ("Median", median), ("Worst", worst))
    ]
    kept = [cards[i] for i in sorted(ranked[-_MOST:])]
    which = f"All {len(cards)}" if len(cards) <= _MOST else f"The worst {_MOST} of {len(cards)}"
    return f"{words}{_grid(leading)}<details><summary>{which}</summary>{_grid(kept)}</details>"


def _grid(cards: Sequence[Card]) -> str:
    return f'<div class="cards">{"".join(map(_figure, cards))}</div>'


def _figure(card: Card) -> str:
    has_phase = np.iscomplexobj(card.data)
    bottom = (_PHASE if has_phase else _MAGNITUDE)[1]
    low, high = card.f[0], max(card.f[-1], card.f[0] * (1 + 1e-9))

    def across(f: np.ndarray) -> np.ndarray:
        return _LEFT + (_RIGHT - _LEFT) * (f - low) / (high - low)

    parts = []
    for tick in (f for f in MaxNLocator(7).tick_values(low, high) if low <= f <= high):
        x = across(np.array(tick))
        parts.append(f'<path class="grid" d="M{x:.0f} {_MAGNITUDE[0]}V{bottom}"/>')
        parts.append(f'<text x="{x:.0f}" y="{bottom + 11}" text-anchor="middle">{tick:g}</text>')
    parts.append(f'<text x="{_RIGHT}" y="{bottom + 21}" text-anchor="end">frequency [Hz]</text>')
    levels = [np.log10(np.abs(y) + 1e-300) for y in (card.data, card.model)]
    top = np.nanmax(levels[0]) + 0.15
    floor = min(max(np.nanmin(levels[0]), top - _DECADES), top - 1.2)
    decades = {n: f"1e{n}" for n in range(int(np.ceil(floor)), int(top // 1) + 1)}
    parts += _strip(across(card.f), levels, (top, floor), _MAGNITUDE, decades)
    if has_phase:
        phases = [broken_phase(y, _TOP_PHASE) for y in (card.data, card.model)]
        marks = {0: "0\u00b0", 180: "180\u00b0"}
        parts += _strip(across(card.f), phases, (_TOP_PHASE, _TOP_PHASE - 360), _PHASE, marks)
    unit = f" [{card.unit}]" if card.unit else ""
    caption = f"<b>{escape(card.name)}</b>{escape(unit)}, misfit {card.misfit:.0%}"
    picture = f'<svg viewBox="0 0 {_WIDTH} {bottom + 24}" role="img">{"".join(parts)}</svg>'
    return f"<figure><figcaption>{caption}</figcaption>{picture}</figure>"


def _strip(
    x: np.ndarray,
    curves: Sequence[np.ndarray],
    limits: tuple[float, float],
    pixels: tuple[int, int],
    marks: dict[int, str],
) -> Iterator[str]:
    """The data and the model. `limits` are the values at its top and its bottom."""

    def down(values: np.ndarray | float) -> np.ndarray:
        return np.interp(values, limits[::-1], pixels[::-1])

    for value, label in marks.items():
        y = float(down(value))
        yield f'<path class="grid" d="M{_LEFT} {y:.0f}H{_RIGHT}"/>'
        yield f'<text x="{_LEFT - 4}" y="{y + 3:.0f}" text-anchor="end">{label}</text>'
    for role, values in zip(("data", "model"), curves, strict=True):
        yield f'<path class="{role}" d="{_path(x, down(values))}"/>'


def _path(x: np.ndarray, y: np.ndarray) -> str:
    """Through the extremes of each column of pixels, in their own order. NaN breaks it."""
    if len(x) > 2 * _COLUMNS:
        size = -(-len(x) // _COLUMNS)
        columns = np.pad(y, (0, -len(y) % size), constant_values=np.nan).reshape(-1, size)
        extremes = (
            np.nan_to_num(columns, nan=np.inf).argmin(1),
            np.nan_to_num(columns, nan=-np.inf).argmax(1),
        )
        kept = np.unique(np.array(extremes) + size * np.arange(len(columns)))
        x, y = x[kept], y[kept]
    is_drawn = ~np.isnan(y)
    moves = np.where(np.append(False, is_drawn[:-1]), " ", "M")[is_drawn]
    points = zip(moves, x[is_drawn].round(1).tolist(), y[is_drawn].round().tolist(), strict=True)
    return "".join(f"{move}{across:g} {height:g}" for move, across, height in points)
