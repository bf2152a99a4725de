"""The one correlator: where small patches of one image lie in another.

A patch is searched for by zero-mean normalised cross-correlation (ZNCC), after the moving image
has been warped by the expected affine shape. A quadratic places the peak, and least-squares
matching refines it. Sources are read a block at a time, as grey.
"""

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, Self

import numpy as np

from relief_core.arrays import Array, unit
from relief_core.jit import kernel as compiled
from relief_core.raster.sources import Source, grey
from relief_core.raster.windows import Window
from relief_core.threads import in_parallel
from restore.correspondence.least_squares import LineConstraint, LsmSettings, fit, inverse, patches
from restore.resampling.resample import sample

# Two views of the same ground seldom score lower; unrelated patches of 15 x 15 seldom higher.
THRESHOLD = 0.7
# A peak is ambiguous if its shortfall from 1 is more than this share of another peak's.
AMBIGUITY = 0.6
# A peak that falls between pixels loses up to about this much of its score.
SAMPLING_LOSS = 0.05
# A fit that runs further from its start, in the reference's pixels, has left the peak.
DRIFT = 2.0
# A fit that changes the shape by more than this has found something else.
DEFORMATION = 0.6
# Points are worked in groups that span at most this many pixels in either image, and whose
# patches hold at most this many samples.
BLOCK, GROUP_SAMPLES = 1024, 400_000


class Outcome(IntEnum):
    FOUND = 0
    OUTSIDE = 1
    """The patch, or the place to look, is off its image or on nodata."""
    FLAT = 2
    WEAK = 3
    """The best score is under the threshold."""
    AMBIGUOUS = 4
    DIVERGED = 5
    """The peak is at the rim of the search, or the fit ran away from it."""


@dataclass(frozen=True)
class Matches:
    """One row for each point. Only those that are `found` mean anything, bar their scores."""

    positions: Array
    shapes: Array
    """N x 2 x 2: a step in the moving image for a step in the reference."""
    scores: Array
    covariances: Array
    """N x 2 x 2, of the positions."""
    outcomes: Array

    @property
    def found(self) -> Array:
        return self.outcomes == Outcome.FOUND

    @property
    def sigma(self) -> Array:
        """The standard deviation of one coordinate, as the root mean square of both."""
        return np.sqrt(np.trace(self.covariances, axis1=1, axis2=2) / 2)

    def put(self, rows: Array | slice, part: "Matches") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(part, field.name)

    @classmethod
    def none(cls, count: int) -> Self:
        shapes = [(count, 2), (count, 2, 2), (count,), (count, 2, 2)]
        positions, warps, scores, covariances = (np.full(shape, np.nan) for shape in shapes)
        return cls(positions, warps, scores, covariances, np.full(count, Outcome.OUTSIDE))


def correlate(
    reference: Source,
    moving: Source,
    points: Array,
    guesses: Array,
    shapes: Array | None = None,
    *,
    radius: int = 7,
    search: int = 0,
    threshold: float = THRESHOLD,
    precision: float = 0.005,
    kernel: str = "cubic",
    constraint: LineConstraint | None = None,
) -> Matches:
    """Find the patches about `points` of the reference, near `guesses` in the moving image.

    `shapes` is one 2 x 2 matrix or N, as in `Matches`. `radius` is the patch's and `search` the
    box's, both in the reference's pixels; with no search, a guess must be good to about a pixel.
    `precision` and `kernel` are as in `LsmSettings`; `constraint` holds each match to a line.
    """
    reference, moving = grey(reference), grey(moving)
    shapes = np.broadcast_to(np.eye(2) if shapes is None else shapes, (len(points), 2, 2)) * 1.0
    centres = np.round(points)  # so that the reference is never interpolated
    offsets = (points - centres)[..., None]
    starts = guesses - (shapes @ offsets)[..., 0]
    reach = np.abs(shapes).sum(axis=2).max(axis=1) * (radius + search + 2 * DRIFT) + 3
    usable = _on(reference, points) & _on(moving, guesses) & (reach < BLOCK)
    usable &= np.isfinite(inverse(shapes)).all(axis=(1, 2))
    matches, settings = Matches.none(len(points)), LsmSettings(precision, kernel)

    def work(group: Array) -> Matches:
        block, origin = _block(reference, centres[group], radius + 1)
        area, corner = _block(moving, starts[group], reach[group].max())
        first = (centres[group] - origin).astype(int) - radius - 1
        views = np.lib.stride_tricks.sliding_window_view(block, (2 * radius + 3,) * 2)
        templates = views[first[:, 1], first[:, 0]]
        held = constraint and LineConstraint(constraint.directions[group], constraint.slack)
        at, shape = starts[group] - corner, shapes[group]
        found = _match(templates, area, at, shape, search, threshold, settings, held)
        found.positions[...] += corner + (found.shapes @ offsets[group])[..., 0]
        return found

    most = max(1, GROUP_SAMPLES // (2 * (radius + search) + 3) ** 2)
    groups = _groups(np.hstack([centres, starts]), np.flatnonzero(usable), most)
    for index, found in enumerate(in_parallel(work, groups, "Correlating")):
        matches.put(groups[index], found)
    return matches


def templates_at(pixels: Array, points: Array, radius: int) -> tuple[Array, Array]:
    """The patches about the whole pixels nearest to `points`, for `located`; and how far each
    point lies from the middle of its patch."""
    centres = np.round(points)
    identity = np.tile(np.eye(2), (len(points), 1, 1))
    return patches(pixels, centres, identity, radius + 1, "nearest"), points - centres


def located(
    templates: Array,
    offsets: Array,
    pixels: Array,
    guesses: Array,
    shapes: Array,
    search: int,
    threshold: float,
    precision: float,
) -> Matches:
    """As `correlate`, for patches that were cut out earlier, from any images."""
    matches, settings = Matches.none(len(guesses)), LsmSettings(precision, "cubic")
    starts = guesses - (shapes @ offsets[..., None])[..., 0]
    most = GROUP_SAMPLES // (templates.shape[1] + 2 * search) ** 2
    for group in (slice(start, start + most) for start in range(0, len(guesses), most)):
        at, shape = starts[group], shapes[group]
        found = _match(templates[group], pixels, at, shape, search, threshold, settings, None)
        found.positions[...] += (found.shapes @ offsets[group, :, None])[..., 0]
        matches.put(group, found)
    return matches


def zncc_along(
    reference: Source, moving: Source, point: Array, path: Array, shapes: Array, radius: int = 7
) -> Array:
    """K x M ZNCC scores of the patch about `point`, in K `shapes`, along a smooth `path`.

    The path's M positions, two or more, are a pixel apart. NaN where there is no data.
    """
    ends = np.arange(1, radius + 1)[:, None]
    before = path[0] + ends[::-1] * (path[0] - path[1])
    after = path[-1] + ends * (path[-1] - path[-2])
    spine = np.concatenate([before, path, after])
    tangents = unit(np.gradient(spine, axis=0))
    normals = tangents[:, ::-1] * [-1, 1]
    strip = np.empty((2 * radius + 1, len(spine)), np.float32)
    for start in range(0, len(spine), BLOCK // 4):
        part = slice(start, start + BLOCK // 4)
        pixels, corner = _block(grey(moving), spine[part], radius + 3)
        at = spine[part] - corner + np.arange(-radius, radius + 1)[:, None, None] * normals[part]
        strip[:, part] = sample(pixels, at[..., 0], at[..., 1])
    middle = len(spine) // 2
    from_strip = inverse(shapes) @ np.column_stack([tangents[middle], normals[middle]])
    reach = np.abs(from_strip).sum(axis=2).max() * radius + 3
    block, corner = _block(grey(reference), point[None], reach)
    templates = patches(block, np.tile(point - corner, (len(shapes), 1)), from_strip, radius)
    return _zncc(templates, np.tile(strip, (len(shapes), 1, 1)))[:, 0]


def is_ambiguous(best: Any, second: Any, doubt: float = 0.01) -> Any:
    """The uniqueness test: whether the second score is too near the best, each +- `doubt`."""
    return 1 + doubt - best > AMBIGUITY * (1 + doubt - second)


def quadratic_peak(scores: Array) -> Array:
    """The (x, y) of the top of the quadratic through N x 3 x 3 scores, from their middle."""
    s = scores.astype(np.float64)
    slope = np.stack([s[:, 1, 2] - s[:, 1, 0], s[:, 2, 1] - s[:, 0, 1]], axis=1) / 2
    xx, yy = s[:, 1, 2] + s[:, 1, 0] - 2 * s[:, 1, 1], s[:, 2, 1] + s[:, 0, 1] - 2 * s[:, 1, 1]
    xy = (s[:, 2, 2] + s[:, 0, 0] - s[:, 0, 2] - s[:, 2, 0]) / 4
    with np.errstate(invalid="ignore"):
        top = -(inverse(np.stack([xx, xy, xy, yy], axis=1)) @ slope[..., None])[..., 0]
    sound = (xx * yy > xy**2) & (np.abs(top).max(axis=1) <= 1)
    return np.where(sound[:, None], top, 0)


def _on(source: Source, points: Array) -> Array:
    return ((points >= -0.5) & (points <= np.array(source.size) - 0.5)).all(axis=1)


def _block(source: Source, points: Array, margin: float) -> tuple[Array, Array]:
    """The pixels within `margin` of the points' bounds, and the position of the first."""
    corner = np.floor(points.min(axis=0) - margin).astype(int)
    size = np.ceil(points.max(axis=0) + margin).astype(int) - corner + 1
    return source.read(Window(*corner.tolist(), *size.tolist()))[..., 0], corner


def _groups(places: Array, chosen: Array, most: int) -> list[Array]:
    """Halve the `chosen` rows of `places` along their longest extent until each part is small."""
    if not len(chosen):
        return []
    extent = np.ptp(places[chosen], axis=0)
    if extent.max() <= BLOCK and len(chosen) <= most:
        return [chosen]
    order = chosen[np.argsort(places[chosen, extent.argmax()], kind="stable")]
    return [group for half in np.array_split(order, 2) for group in _groups(places, half, most)]


def _match(
    templates: Array,
    pixels: Array,
    starts: Array,
    shapes: Array,
    search: int,
    threshold: float,
    settings: LsmSettings,
    constraint: LineConstraint | None,
) -> Matches:
    matches = Matches.none(len(starts))
    outcomes, inner = matches.outcomes, np.ascontiguousarray(templates[:, 1:-1, 1:-1])
    outcomes[:] = Outcome.FOUND
    if search:
        areas = patches(pixels, starts, shapes, inner.shape[1] // 2 + search + 1)
        steps, matches.scores[:], outcomes[:] = _peaks(_zncc(inner, areas), threshold)
        starts = starts + (shapes @ steps[..., None])[..., 0]
    outcomes[np.ptp(inner, axis=(1, 2)) == 0] = Outcome.FLAT
    live = np.flatnonzero(matches.found)
    if not len(live):
        return matches
    held = constraint and LineConstraint(constraint.directions[live], constraint.slack)
    fitted = fit(templates[live], pixels, starts[live], shapes[live], settings, held)
    back = inverse(shapes[live])
    drift = np.linalg.norm(back @ (fitted.positions - starts[live])[..., None], axis=(1, 2))
    deformation = np.linalg.norm(back @ fitted.shapes - np.eye(2), axis=(1, 2))
    faults = {
        Outcome.OUTSIDE: np.isnan(fitted.scores),
        Outcome.WEAK: fitted.scores < threshold,
        Outcome.FLAT: np.isnan(fitted.covariances[:, 0, 0]),
        Outcome.DIVERGED: (drift > DRIFT) | (deformation > DEFORMATION),
    }
    outcomes[live] = np.select(list(faults.values()), list(faults), Outcome.FOUND)
    for field in fields(fitted):
        getattr(matches, field.name)[live] = getattr(fitted, field.name)
    return matches


def _peaks(surfaces: Array, threshold: float) -> tuple[Array, Array, Array]:
    """Each surface's best place from its middle, that score, and the outcome so far."""
    count, side, _ = surfaces.shape
    padded = np.pad(surfaces, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    around = np.lib.stride_tricks.sliding_window_view(padded, (3, 3), axis=(1, 2))
    rows = np.fmax(np.fmax(padded[:, :-2], padded[:, 1:-1]), padded[:, 2:])
    highest = np.fmax(np.fmax(rows[..., :-2], rows[..., 1:-1]), rows[..., 2:])
    tops = np.where(surfaces >= highest, surfaces, -1).reshape(count, -1)
    row, column = np.divmod(tops.argmax(axis=1), side)
    peak = around[np.arange(count), row, column]
    best, second = peak[:, 1, 1], np.partition(tops, -2, axis=1)[:, -2]
    faults = {
        Outcome.OUTSIDE: np.isnan(best),
        Outcome.WEAK: best < threshold - 0.2,  # the fit of shift and shape may still raise it
        Outcome.DIVERGED: np.isnan(peak).any(axis=(1, 2)),
        Outcome.AMBIGUOUS: is_ambiguous(best, second, SAMPLING_LOSS),
    }
    steps = np.column_stack([column, row]) - side // 2 + quadratic_peak(peak)
    return steps, best, np.select(list(faults.values()), list(faults), Outcome.FOUND)


@compiled
def _zncc(templates: Array, areas: Array) -> Array:
    """The ZNCC of each square template a with every window b of its area:

    sum (a - mean a) (b - mean b) / sqrt(sum (a - mean a)^2 * sum (b - mean b)^2)
    """
    count, side, _ = templates.shape
    _, height, width = areas.shape
    scores = np.empty((count, height - side + 1, width - side + 1), np.float32)
    # With the area laid out as one row, each tap is one long run that the compiler vectorises.
    run = (height - side) * width + width - side + 1
    products, area = np.empty(run, np.float32), np.empty(height * width, np.float32)
    sums, squares = np.empty(width), np.empty(width)
    for n in range(count):
        level = np.nanmean(templates[n])
        energy, base = 0.0, np.nanmean(areas[n])
        products[:] = 0
        for k in range(len(area)):
            area[k] = areas[n, k // width, k % width] - base
        for j in range(side):
            for i in range(side):
                tap, shifted = np.float32(templates[n, j, i] - level), area[j * width + i :]
                energy += np.float64(tap) ** 2
                for k in range(run):
                    products[k] += tap * shifted[k]
        for y in range(scores.shape[1]):
            sums[:], squares[:] = 0, 0
            for j in range(side):
                line = area[(y + j) * width :]
                for x in range(width):
                    sums[x] += line[x]
                    squares[x] += np.float64(line[x]) ** 2
            for x in range(scores.shape[2]):
                total, square = 0.0, 0.0
                for i in range(side):
                    total, square = total + sums[x + i], square + squares[x + i]
                spread = square - total * total / side**2
                flat = spread <= 1e-7 * square or energy == 0
                product = products[y * width + x]
                scores[n, y, x] = 0 * product if flat else product / np.sqrt(spread * energy)
    return scores
