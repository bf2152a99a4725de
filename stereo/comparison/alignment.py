"""Co-registration: the horizontal shift between two DEMs, by Nuth and Kääb's method, repeated."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.windows import Window
from relief_core.threads import in_parallel
from restore.registration.spectra import correlation_shift
from stereo.comparison import slope_fit
from stereo.comparison.common_grid import CommonGrid
from stereo.comparison.heights import pixels_in
from stereo.comparison.slope_fit import SlopeFit, SlopeSample, distortions, fitted_step
from stereo.comparison.stable_ground import FEWEST_CELLS, StableGround

# The solve uses tiles spread over the overlap: about this many samples of the finer raster,
# within these bounds on the number of cells.
SAMPLES, CELLS = 1_000_000, (20_000, 150_000)
# Where stable ground is scattered, the tiles hold at most this many times those cells.
SPARSEST = 8
TILE, START_SIDE = 128, 384
MOST_ROUNDS = 30
CLEARLY = 0.8
# In cells.
CONVERGED, LONGEST_STEP = 2e-4, 2.0
# In cells: what resampling leaves in a shift, however little noise there is.
RESAMPLING_ERROR = 0.002
# A component of the shift is unknown if an unknown direction has this share in it.
BLIND_SHARE = 0.05


@dataclass(frozen=True)
class Alignment:
    correction: Array
    """How far east and north to move the DEM, in its map's units, to lay it on the reference."""
    sigma: Array
    """Of each; infinite where the relief does not tell."""
    stretch: float | None
    ground: StableGround
    sample: SlopeSample
    influence: Array
    """2 x N: the error of the correction, in cells, is this times the errors of the sample."""
    within_blocks: Array
    """2 x 2, in cells: the part of its covariance that `Blocks` are too coarse to show."""


@dataclass(frozen=True)
class _Shift:
    shift: Array
    converged: bool
    sample: SlopeSample
    fit: SlopeFit

    @property
    def cells(self) -> int:
        return len(self.sample.differences)

    @property
    def roughness(self) -> float:
        """Unlike the NMAD, it sees the relief where most of the ground is level."""
        if not self.cells:
            return math.inf
        differences = self.sample.differences
        return float(np.mean(np.sqrt(np.abs(differences - np.median(differences)))) ** 2)


def aligned(grid: CommonGrid, ground: StableGround) -> Alignment:
    centre = grid.centre + np.array([[0, 0], [1, 0], [0, 1]])
    places = grid.dem.to_map(pixels_in(grid.dem, grid.coarse, centre))
    map_from_cells = (places[1:] - places[0]).T
    if max(grid.samples) == 1:  # the nearest cell does not move with a fraction of a shift
        grid = replace(grid, beside_voids=("bilinear",))
    ground, windows = _chosen(grid, ground)

    def sampled(shift: Array) -> SlopeSample:
        return _sample(grid.with_dem_moved(map_from_cells @ shift), ground, windows, grid.area)

    best = _solved(sampled, np.zeros(2))
    # Slopes tell only of a shift that is small beside the hills, so look further too. Hills can
    # repeat, so the far answer must be clearly the better.
    pictures = _pictures(grid, ground, windows[0])
    for least_overlap in (0.6, 0.2):
        far = correlation_shift(*pictures, least_overlap)
        if np.hypot(*(far - best.shift)) > 1:
            other = _solved(sampled, far)
            if other.cells > best.cells / 4 and other.roughness < CLEARLY * best.roughness:
                best = other
    if terms := distortions(best.sample, best.fit):
        best = _solved(sampled, best.shift, list(terms))
        terms = distortions(best.sample, best.fit) or terms
        _warn_of_distortions(grid, ground.cell, terms)
    # The robust fit ignores a change, but not its skirts.
    if (
        best.cells
        and not ground.mask
        and (changed := best.sample.changed(best.fit.residuals)).any()
    ):
        calm = _solved(lambda shift: sampled(shift).without(changed), best.shift, list(terms))
        if calm.converged and len(calm.fit.blind) <= len(best.fit.blind):
            best = calm
    _warn_if_unfixed(best)
    stretch = _stretch(terms["stretch"]) if "stretch" in terms else None
    if not best.converged or len(best.fit.blind) == 2:
        none = np.zeros_like(best.fit.influence), np.zeros((2, 2))
        return Alignment(np.zeros(2), np.full(2, np.inf), stretch, ground, best.sample, *none)
    between, within = best.sample.covariance(best.fit.residuals, best.fit.influence)
    within = within + RESAMPLING_ERROR**2 * np.eye(2)
    sigma = np.sqrt(np.diag(map_from_cells @ (between + within) @ map_from_cells.T))
    for direction in best.fit.blind @ map_from_cells.T:
        sigma[np.abs(direction) > BLIND_SHARE * np.hypot(*direction)] = np.inf
    correction = map_from_cells @ best.shift
    return Alignment(correction, sigma, stretch, ground, best.sample, best.fit.influence, within)


def _warn_if_unfixed(best: _Shift) -> None:
    if not best.converged:
        progress.warn(
            "The co-registration did not converge, so only the vertical offset is removed.",
            "Check that both rasters show the same, unchanged ground.",
        )
    elif len(best.fit.blind):
        part = "along one direction" if len(best.fit.blind) == 1 else "at all"
        progress.warn(
            f"The relief that both rasters share does not fix the horizontal shift {part}.",
            "That part is left as it is. It takes slopes that face several ways.",
        )


def _stretch(coefficient: Array) -> float:
    """The DEM's relief over the reference's, less 1, from the coefficient of their mean height."""
    return float(coefficient[0] / (1 - coefficient[0] / 2))


def _warn_of_distortions(grid: CommonGrid, cell: float, terms: dict[str, Array]) -> None:
    # Columns and rows turn the other way round on a map whose rows run north.
    handed = -math.copysign(1, grid.coarse.transform.determinant)
    words: dict[str, Callable[[Array], str]] = {
        "stretch": lambda k: f"has its heights stretched by {_stretch(k):+.1%}",
        "tilt": lambda k: f"is tilted by {1000 * np.hypot(*k) / cell:.2g} in 1,000",
        "scale": lambda k: f"has its plan stretched by {k[0]:+.2%}",
        "rotation": lambda k: f"is rotated by {math.degrees(handed * k[0]):+.2g} degrees",
    }
    found = " and ".join(words[term](value) for term, value in terms.items())
    progress.warn(
        f"Against {grid.reference.name}, {grid.dem.name} {found}. The shift allows for that, "
        "but it is still in the differences and the volumes.",
        "Check the DEM's control and lens. If the ground has changed so, give --stable.",
    )


def _solved(
    sampled: Callable[[Array], SlopeSample], shift: Array, terms: Sequence[str] = ()
) -> _Shift:
    pace, last = 1.0, np.zeros(2)
    for _ in range(MOST_ROUNDS):
        sample = sampled(shift)
        fit = fitted_step(sample, terms)
        pace *= 0.7 if fit.step @ last < 0 else 1
        last = fit.step * pace / max(1, np.hypot(*fit.step) / LONGEST_STEP)
        shift = shift + last
        if converged := bool(np.hypot(*last) < CONVERGED):
            break
    return _Shift(shift, converged, sample, fit)


def _tile_side(grid: CommonGrid) -> int:
    return TILE if max(grid.samples) < 4 else TILE // 2


def _chosen(grid: CommonGrid, ground: StableGround) -> tuple[StableGround, list[Window]]:
    """Tiles with stable ground, spread evenly, the fullest first; and what counts as stable."""
    wanted = int(np.clip(SAMPLES // math.prod(grid.samples), *CELLS))
    windows, counts, total = grid.area.tiles(_tile_side(grid)), {}, 0
    for window in (windows[n] for n in np.random.default_rng(0).permutation(len(windows))):
        if total < wanted and ground.marked(grid, window).any():
            counts[window] = int(ground.stable(ground.read(grid, window)).sum())
            total += counts[window]
    if total < FEWEST_CELLS and ground.avoids_fill:
        return _chosen(grid, replace(ground, avoids_fill=False))
    if total < slope_fit.FEWEST_CELLS and ground.mask:
        raise ReliefError(
            f"{ground.mask.name} marks {total} cells that both rasters have, too few to align on. "
            "Check its place and CRS. A mask is 0 where the ground is not stable."
        )
    fullest = sorted(filter(counts.get, counts), key=lambda window: -counts[window])
    return ground, fullest[: SPARSEST * wanted // _tile_side(grid) ** 2] or windows[:1]


def _pictures(grid: CommonGrid, ground: StableGround, about: Window) -> tuple[Array, Array]:
    """Both rasters around a tile, void where they would mislead a correlation."""
    side, area = min(START_SIDE, 2 * about.width + TILE * (max(grid.samples) < 4)), grid.area
    left = max(area.x, min(about.x - side // 3, area.x + area.width - side))
    top = max(area.y, min(about.y - side // 3, area.y + area.height - side))
    tile = ground.read(grid, Window(left, top, min(side, area.width), min(side, area.height)))
    unfit = tile.reference_fill & ground.avoids_fill | ~tile.marked
    dem = np.where(tile.dem_fill & ground.avoids_fill, np.nan, tile.dem)
    return dem.astype(np.float32), np.where(unfit, np.nan, tile.reference).astype(np.float32)


def _sample(
    grid: CommonGrid, ground: StableGround, windows: list[Window], area: Window
) -> SlopeSample:
    def cells(window: Window) -> Array:
        tile = ground.read(grid, window)
        heights = [(tile.dem + tile.reference) / 2, tile.dem - tile.reference]
        places = np.mgrid[window.slices][::-1]
        rows = np.concatenate([places, heights, tile.dem_slopes, tile.reference_slopes])
        return rows[:, ground.stable(tile) & np.isfinite(rows).all(axis=0)].T

    rows = np.concatenate(list(in_parallel(cells, windows, "Sampling slopes")))
    figures = rows[:, :2].astype(int), rows[:, 2], rows[:, 3], rows[:, 4:6], rows[:, 6:]
    return SlopeSample(area, _tile_side(grid), *figures)
