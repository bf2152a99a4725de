"""Co-registration: the horizontal shift between two DEMs, by Nuth and Kääb's method.

A shift shows as a difference that follows slope and aspect: dh = -shift . gradient + constant.
That is their cosine, written in its two components, and it is solved robustly and repeatedly.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from relief_core import progress
from relief_core.arrays import Array, nmad
from relief_core.raster.windows import Window
from relief_core.threads import in_parallel
from restore.registration.spectra import correlation_shift
from stereo.comparison.common_grid import CommonGrid, slopes
from stereo.comparison.heights import pixels_in

# The solve uses tiles spread over the overlap: about this many samples of the finer raster,
# within these bounds on the number of cells.
SAMPLES, CELLS = 1_000_000, (20_000, 150_000)
TILE, START_SIDE = 128, 384
MOST_ROUNDS = 30
CLEARLY = 0.8
# In cells.
CONVERGED, LONGEST_STEP = 2e-4, 2.0
# Tukey's biweight, at the usual 95% efficiency.
CUT_OFF = 4.685
# A difference is no outlier if a further shift by about this many cells would explain it.
UNSETTLED = 0.25
# Along a direction, both DEMs' slopes must agree better than chance would: by this many standard
# deviations, and with this correlation. Slopes must also vary by more than rounding does.
SIGNIFICANT, LEAST_CORRELATION, LEAST_SLOPE = 6.0, 0.1, 1e-3


@dataclass(frozen=True)
class _SlopeSample:
    """Cells that both rasters have: N differences, and N x 2 slopes of each, per cell."""

    differences: Array
    dem: Array
    reference: Array


@dataclass(frozen=True)
class _Shift:
    shift: Array
    converged: bool
    directions: int
    cells: int
    roughness: float


def horizontal_correction(grid: CommonGrid) -> Array:
    """How far east and north to move the DEM, in its map's units, to lay it on the reference."""
    centre = grid.centre + np.array([[0, 0], [1, 0], [0, 1]])
    places = grid.dem.to_map(pixels_in(grid.dem, grid.coarse, centre))
    map_from_cells = (places[1:] - places[0]).T
    windows, wide = _chosen(grid)

    def sampled(shift: Array) -> _SlopeSample:
        return _sample(grid.with_dem_moved(map_from_cells @ shift), windows)

    best = _solved(sampled, np.zeros(2))
    # Slopes tell only of a shift that is small beside the hills, so look further too. Hills can
    # repeat, so the far answer must be clearly the better.
    tile = grid.read(wide)
    pictures = tile.dem.astype(np.float32), tile.reference.astype(np.float32)
    for least_overlap in (0.6, 0.2):
        far = correlation_shift(*pictures, least_overlap)
        if np.hypot(*(far - best.shift)) > 1:
            other = _solved(sampled, far)
            if other.cells > best.cells / 4 and other.roughness < CLEARLY * best.roughness:
                best = other
    if not best.converged:
        progress.warn(
            "The co-registration did not converge, so only the vertical offset is removed.",
            "Check that both rasters show the same, unchanged ground.",
        )
    elif best.directions < 2:
        part = "along one direction" if best.directions else "at all"
        progress.warn(
            f"The relief that both rasters share does not fix the horizontal shift {part}.",
            "That part is left as it is. It takes slopes that face several ways.",
        )
    return map_from_cells @ best.shift if best.converged and best.directions else np.zeros(2)


def _solved(sampled: Callable[[Array], _SlopeSample], shift: Array) -> _Shift:
    pace, last = 1.0, np.zeros(2)
    for _ in range(MOST_ROUNDS):
        sample = sampled(shift)
        step, directions = _step(sample)
        pace *= 0.7 if step @ last < 0 else 1
        last = step * pace / max(1, np.hypot(*step) / LONGEST_STEP)
        shift = shift + last
        if converged := bool(np.hypot(*last) < CONVERGED):
            break
    return _Shift(shift, converged, directions, len(sample.differences), _roughness(sample))


def _chosen(grid: CommonGrid) -> tuple[list[Window], Window]:
    """Tiles that have common data, spread evenly; and a wide window about the fullest."""
    wanted = int(np.clip(SAMPLES // math.prod(grid.samples), *CELLS))
    windows = grid.area.tiles(TILE if max(grid.samples) < 4 else TILE // 4)
    order = np.random.default_rng(0).permutation(len(windows))
    counts: dict[Window, int] = {}
    for window in (windows[index] for index in order):
        tile = grid.read(window)
        counts[window] = int(np.isfinite(tile.dem - tile.reference).sum())
        if (wanted := wanted - counts[window]) <= 0:
            break
    x, y, _, _ = fullest = max(counts, key=counts.__getitem__)
    side, area = min(START_SIDE, 3 * fullest.width + 32), grid.area
    left = max(area.x, min(x - side // 3, area.x + area.width - side))
    top = max(area.y, min(y - side // 3, area.y + area.height - side))
    wide = Window(left, top, min(side, area.width), min(side, area.height))
    return [window for window, count in counts.items() if count] or [fullest], wide


def _sample(grid: CommonGrid, windows: list[Window]) -> _SlopeSample:
    def cells(window: Window) -> Array:
        tile = grid.read(window.grown(1))
        differences = (tile.dem - tile.reference)[None, 1:-1, 1:-1]
        rows = np.concatenate([differences, slopes(tile.dem), slopes(tile.reference)])
        return rows[:, np.isfinite(rows).all(axis=0)].T

    rows = np.concatenate(list(in_parallel(cells, windows, "Sampling slopes")))
    return _SlopeSample(rows[:, 0], rows[:, 1:3], rows[:, 3:])


def _roughness(sample: _SlopeSample) -> float:
    """Unlike the NMAD, it sees the relief where most of the ground is level."""
    if not len(sample.differences):
        return math.inf
    return float(np.mean(np.sqrt(np.abs(sample.differences - np.median(sample.differences)))) ** 2)


def _step(sample: _SlopeSample) -> tuple[Array, int]:
    """How far to move the DEM, in cells; and in how many directions the relief tells that.

    Noise in a slope would shorten the step, so the normal matrix multiplies the slopes of one
    raster by those of the other, whose noise is its own.
    """
    if len(sample.differences) < 30:
        return np.zeros(2), 0
    mean = (sample.dem + sample.reference) / 2
    steepness = np.hypot(np.hypot(*sample.dem.T), np.hypot(*sample.reference.T))
    # Walls and spikes would lead the fit, and are where two DEMs differ most for other reasons.
    leverage = 1 / np.maximum(steepness / max(np.sqrt(np.mean(steepness**2)), LEAST_SLOPE), 1)
    step, level, directions = np.zeros(2), np.median(sample.differences), 0
    for _ in range(4):
        residuals = sample.differences - mean @ step - level
        spread = np.hypot(max(nmad(residuals), 1e-6), UNSETTLED * steepness)
        weights = leverage * (1 - np.minimum(np.abs(residuals) / (CUT_OFF * spread), 1) ** 2) ** 2
        if not weights.any():
            break
        weights /= weights.sum()
        a, b = (each - weights @ each for each in (sample.dem, sample.reference))
        shared = (a.T * weights @ b + b.T * weights @ a) / 2
        own = (a.T * weights @ a + b.T * weights @ b) / 2 + LEAST_SLOPE**2 * np.eye(2)
        correlations, axes = eigh(shared, own)
        told = correlations > max(LEAST_CORRELATION, SIGNIFICANT * np.linalg.norm(weights))
        pull = axes.T @ ((a + b).T / 2 * weights @ sample.differences)
        step = axes[:, told] @ (pull[told] / correlations[told])
        if told.sum() == 1:  # nothing is known along the other axis, so do not move along it
            blind = axes[:, 0] / np.hypot(*axes[:, 0])
            step -= blind * (blind @ step)
        level, directions = weights @ (sample.differences - mean @ step), int(told.sum())
    return step, directions
