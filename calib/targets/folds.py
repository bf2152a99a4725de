"""Finds the patches that may be the faces of a corner. A *fold* is an edge where two faces meet.

Faces are put in a cycle in which each one's v axis is the next one's u axis, with the apex, or
the fold, at low u and v. Each is numbered so that the fold is near line 0.
"""

from dataclasses import dataclass
from itertools import combinations, permutations, product

import numpy as np

from calib.targets.grid import GridMap, Patch
from relief_core.arrays import Array, nmad

PATCHES_TRIED = 7
# Where the fold may be, in squares from a patch's first line. Past 0, that line is the fold's own.
FOLD_PLACES = np.arange(-4.0, 0.61, 0.1)
# How closely the two faces must agree on the fold, in squares; and more for each square of its
# length, since the faces may gape at one end.
MOST_MISFIT, MISFIT_PER_SQUARE = 0.12, 0.015
# Folds that fit alike are told apart by how evenly they lie between the faces; per square.
UNEVENNESS_COST = 0.01
# One flat grid fits two faces this many times worse than each fits its own.
LEAST_BEND = 3.0


@dataclass(frozen=True)
class Fold:
    """The line u = `first_at` of one patch, which is v = `second_at` of another, after turning.

    Along it, the second's u is the first's v plus `slide`.
    """

    first_turn: int
    second_turn: int
    first_at: float
    second_at: float
    slide: float


@dataclass(frozen=True, eq=False)
class CornerFaces:
    """Faces in their cycle, and for each the grid coordinates of the corner's origin."""

    faces: tuple[Patch, ...]
    origins: Array

    def __len__(self) -> int:
        return sum(map(len, self.faces))

    @property
    def across(self) -> Array:
        """Faces x 2: which of each face's axes run away from a fold."""
        return np.eye(2, dtype=bool) if len(self.faces) == 2 else np.ones((3, 2), bool)

    def shifted(self, steps: Array) -> "CornerFaces":
        faces = (face.shifted(step) for face, step in zip(self.faces, steps, strict=True))
        return CornerFaces(tuple(faces), self.origins + steps)


def candidate_corners(patches: list[Patch]) -> list[CornerFaces]:
    """Every corner that the patches could form, those of most corners first."""
    turns = [[patch.turned(k) for k in range(4)] for patch in patches[:PATCHES_TRIED]]
    folds = {}
    for a, b in combinations(range(len(turns)), 2):
        if fold := _fold(turns[a], turns[b]):
            folds[a, b], folds[b, a] = fold, _reversed(fold, turns[a], turns[b])
    found: dict[frozenset[int], CornerFaces] = {}
    for (a, b), fold in folds.items():
        first, second = turns[a][fold.first_turn], turns[b][fold.second_turn]
        middle = first.extent[1] // 2
        origins = np.array([(fold.first_at, middle), (middle + fold.slide, fold.second_at)])
        found.setdefault(frozenset((a, b)), CornerFaces((first, second), origins))
    for a, b, c in permutations(range(len(turns)), 3):
        # Two folds place all three faces; the third may be hidden or out of the frame.
        one, two = folds.get((a, b)), folds.get((b, c))
        if one and two and one.second_turn == two.first_turn:
            faces = turns[a][one.first_turn], turns[b][two.first_turn], turns[c][two.second_turn]
            along_u = one.first_at, two.first_at, one.second_at + two.slide
            along_v = two.first_at - one.slide, one.second_at, two.second_at
            origins = np.column_stack([along_u, along_v])
            if origins.max() < 1:
                found.setdefault(frozenset((a, b, c)), CornerFaces(faces, origins))
    return sorted(found.values(), key=len, reverse=True)


def _reversed(fold: Fold, first: list[Patch], second: list[Patch]) -> Fold:
    """The same fold with its other end up, so that the faces change places."""
    lengths = first[fold.first_turn].extent[1], second[fold.second_turn].extent[0]
    slide = lengths[0] - lengths[1] + fold.slide
    turns = (fold.second_turn - 1) % 4, (fold.first_turn + 1) % 4
    return Fold(*turns, fold.second_at, fold.first_at, slide)


def _fold(firsts: list[Patch], seconds: list[Patch]) -> Fold | None:
    """The line along which two grids agree, over all the ways to turn them."""
    best, least = None, 1.0
    for (a, first), (b, second) in product(enumerate(firsts), enumerate(seconds)):
        rows = first.nodes[first.nodes[:, 0] <= 1, 1]
        along = np.linspace(rows.min(), rows.max(), 5)
        lines = np.stack(np.broadcast_arrays(FOLD_PLACES[:, None], along), axis=-1)
        mapped = second.map.to_grid(first.map.to_pixels(lines))
        across, slide = mapped[..., 1], mapped[..., 0] - along
        at = across.mean(axis=1)
        misfit = np.sqrt(across.var(axis=1) + slide.var(axis=1))
        misfit += UNEVENNESS_COST * np.abs(at - FOLD_PLACES)
        misfit /= MOST_MISFIT + MISFIT_PER_SQUARE * np.ptp(along)
        beside = (mapped[:, -1, 0] > 0) & (mapped[:, 0, 0] < second.extent[0] - 1)
        misfit[~(beside & (at >= FOLD_PLACES[0]) & (at <= FOLD_PLACES[-1]))] = np.inf
        k = misfit.argmin()
        if misfit[k] < least:
            best, least = Fold(a, b, FOLD_PLACES[k], at[k], slide[k].mean()), misfit[k]
    if best is None or _one_plane(firsts[best.first_turn], seconds[best.second_turn]):
        return None
    return best


def _one_plane(first: Patch, second: Patch) -> bool:
    """Whether the second patch merely goes on with the first one's grid, as past a shadow."""
    flattened = np.stack([-second.nodes[:, 1], second.nodes[:, 0]], axis=1)
    nearest = second.nodes[:, 1] == 0
    shift = np.median(first.map.to_grid(second.pixels[nearest]) - flattened[nearest], axis=0)
    if not np.isfinite(shift).all():
        return False
    nodes = np.vstack([first.nodes, flattened + np.round(shift)])
    pixels = np.vstack([first.pixels, second.pixels])
    apart = np.vstack([each.map.to_grid(each.pixels) - each.nodes for each in (first, second)])
    together = GridMap.fit(nodes, pixels).to_grid(pixels) - nodes
    return nmad(together) < LEAST_BEND * max(nmad(apart), 0.002)
