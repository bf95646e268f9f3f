"""A geometry and its shapes as vertices, edges and faces, for any medium to draw."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxsid._core.errors import InputError, listed, warn
from jaxsid._data.geometry import Geometry, require_placed
from jaxsid._data.matching import by_point
from jaxsid._data.modes import Modes

Places = Float[np.ndarray, "vertex 3"]
Edges = Int[np.ndarray, "edge 2"]

_SWING = 0.1  # of the structure's size, by which the largest motion is drawn
_NEIGHBOURS = 12  # among which a point's edges are sought
_LONGEST_EDGE = 3  # times the usual one; a longer one would join separate parts
_BEAM_PIECES = 8
_MOST_CURVED = 500  # lines


class Wireframe(NamedTuple):
    names: list[str]  # of the first vertices, which are the geometry's points
    places: Places
    edges: Edges
    faces: list[list[int]]
    motions: Complex[np.ndarray, "mode vertex 3"]  # scaled for drawing
    is_measured: Bool[np.ndarray, "mode vertex"]
    titles: list[str]
    is_guessed: bool  # whether the edges are just those between neighbours

    @property
    def view(self) -> tuple[float, float]:
        """Elevation and azimuth in degrees: square on, if nothing lies or moves out of a plane."""
        extents = np.ptp(self.places, axis=0) + np.abs(self.motions).max((0, 1))
        for axis, angles in ((2, (90, -90)), (1, (0, -90)), (0, (0, 0))):
            if extents[axis] < 1e-6 * extents.max():
                return angles
        return 25, -60


def mode_title(modes: Modes, i: int) -> str:
    frequency = float(modes.frequencies[i])
    damping = np.nan if modes.damping is None else float(modes.damping[i])
    figures = [f"{frequency:.5g} Hz"] * np.isfinite(frequency).item()
    figures += [f"{100 * damping:.2g}%"] * np.isfinite(damping).item()
    return f"mode {i + 1}" + (": " if figures else "") + ", ".join(figures)


def wireframe(modes: Modes, geometry: Geometry) -> Wireframe:
    """Points without a channel stay at rest."""
    if not modes.shapes:
        raise InputError("These modes have no shapes to draw. Give Modes their `shapes`.")
    require_placed(geometry, modes.shapes)
    if unplaced := [name for name in modes.shapes if geometry.locate(name) is None]:
        warn(
            f"The geometry does not place {listed(unplaced, 6)}, so the drawing leaves that out. "
            "Add the point, or give the channel's point and direction."
        )
    index = {name: i for i, name in enumerate(geometry.points)}
    places = np.array(list(geometry.points.values()))
    motions = np.full((len(modes), len(places), 6), complex(np.nan))
    for point, channels in by_point(modes, geometry).items():
        motions[:, index[point]] = channels.motion().T
    is_measured, motions = ~np.isnan(motions[..., 0]), np.nan_to_num(motions)

    faces = [[index[name] for name in face] for face in geometry.faces]
    chains = [[index[name] for name in line] for line in geometry.lines]
    pairs = (
        pair
        for chain in [*chains, *([*f, f[0]] for f in faces)]
        for pair in itertools.pairwise(chain)
    )
    edges = np.array(sorted({tuple(sorted(pair)) for pair in pairs if pair[0] != pair[1]}), int)
    if is_guessed := not len(edges):
        edges = _neighbours(places)
        faces = _small_loops(edges)
    elif not faces and motions[..., 3:].any() and len(edges) <= _MOST_CURVED:
        places, edges, motions = _bent(places, edges, motions)
        is_measured = np.pad(
            is_measured, ((0, 0), (0, len(places) - len(index))), constant_values=1
        )

    size = np.ptp(places, axis=0).max() or 1.0
    largest = np.linalg.norm(motions[..., :3], axis=2).max(1)
    scaled = _SWING * size * motions[..., :3] / np.where(largest > 0, largest, 1)[:, None, None]
    titles = [mode_title(modes, i) for i in range(len(modes))]
    return Wireframe(list(index), places, edges, faces, scaled, is_measured, titles, is_guessed)


def _neighbours(places: Places) -> Edges:
    """The relative neighbourhood graph: two points are joined unless a third is nearer to both."""
    from scipy.spatial import KDTree

    if len(places) < 2:
        return np.zeros((0, 2), int)
    distances, near = KDTree(places).query(places, min(_NEIGHBOURS + 1, len(places)))
    apart = np.linalg.norm(places[near][:, :, None] - places[near][:, None], axis=3)
    by_a_third = np.maximum(distances[:, None], apart).min(2)
    points, ranks = np.nonzero((by_a_third >= 0.999 * distances) & (distances > 0))
    lengths = distances[points, ranks]
    kept = lengths <= _LONGEST_EDGE * np.median(lengths if len(lengths) else 0)
    pairs = np.column_stack([points, near[points, ranks]])[kept]
    return np.unique(np.sort(pairs, axis=1), axis=0)


def _small_loops(edges: Edges) -> list[list[int]]:
    """Of three or four edges, with none across them."""
    around: dict[int, set[int]] = {}
    for a, b in edges.tolist():
        around.setdefault(a, set()).add(b)
        around.setdefault(b, set()).add(a)
    loops = {}
    for first, others in around.items():
        for left, right in itertools.combinations(sorted(others), 2):
            if right in around[left]:
                loops[frozenset((first, left, right))] = [first, left, right]
                continue
            for opposite in around[left] & around[right] - others - {first}:
                loops[frozenset((first, left, opposite, right))] = [first, left, opposite, right]
    return list(loops.values())


def _bent(
    places: Places, edges: Edges, motions: Complex[np.ndarray, "mode vertex 6"]
) -> tuple[Places, Edges, np.ndarray]:
    """Each edge in pieces, along the cubic that its ends' rotations give a beam."""
    s = np.linspace(0, 1, _BEAM_PIECES + 1)[1:-1, None]
    rise = s**2 * (3 - 2 * s)
    all_places, all_motions, count = [places], [motions[..., :3]], len(places)
    pieces: list[tuple[int, int]] = []
    for a, b in edges:
        span = places[b] - places[a]
        start, end = motions[:, a, None], motions[:, b, None]
        change = end[..., :3] - start[..., :3]
        stretch = (change @ span)[..., None] * span / (span @ span or 1)
        bow = s * (1 - s) * np.cross((1 - s) * start[..., 3:] - s * end[..., 3:], span)
        all_places.append(places[a] + s * span)
        all_motions.append(start[..., :3] + s * stretch + rise * (change - stretch) + bow)
        pieces += itertools.pairwise([a, *range(count, count + len(s)), b])
        count += len(s)
    return np.vstack(all_places), np.array(pieces), np.concatenate(all_motions, axis=1)


def padded(faces: Sequence[Sequence[int]]) -> Int[np.ndarray, "face corner"]:
    """To one count of corners, by repeating each one's last."""
    most = max(map(len, faces), default=3)
    return np.array([[*face, *[face[-1]] * (most - len(face))] for face in faces], int).reshape(
        -1, most
    )
