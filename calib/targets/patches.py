"""Finds saddle points at every scale, and groups them into flat rectangular patches of grid.

A saddle is where two dark and two light sectors meet. A patch grows by a whole line of corners at
a time. Across a fold some corners still land where a flat grid would put them, but never a whole
line, so a patch stops there.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from scipy.spatial import KDTree

from calib.targets.grid import Patch
from calib.targets.photo import Photo
from relief_core.arrays import Array

SMOOTHING_PX = 1.2
# The ring on which sectors are read. It fits in squares of about 6 px and more.
RING_PX = 3.6
RING_SAMPLES = 32
# The part of the ring that differs from its opposite side, over the part that does not.
MOST_ASYMMETRY = 0.4
# Half the step from dark to light, where the photograph spans 0 to 1.
LEAST_CONTRAST = 0.008
CANDIDATES_PER_LEVEL = 20_000
SMALLEST_LEVEL_PX = 60
# Enough to reach along a square that is foreshortened to a fifth.
NEIGHBOURS = 20
ARM_TOLERANCE = np.radians(20)


@dataclass(frozen=True, eq=False)
class Saddles:
    """`arms` are N x 2 x 2 unit vectors along the two edges; the sector between them is dark."""

    pixels: Array
    arms: Array

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.pixels)

    def dark_squares(self) -> Array:
        """M x 4: the saddles at (0, 0), (1, 0), (0, 1) and (1, 1) of each closed dark square."""
        if len(self.pixels) < 4:
            return np.empty((0, 4), int)
        links = self._links()

        def follow(start: Array, arm: int, heading: Array) -> Array:
            backwards = (self.arms[start, arm] * heading).sum(axis=1) < 0
            return links[start, arm, backwards.astype(int)]

        first = np.flatnonzero((links[:, :, 0] >= 0).all(axis=1))
        along_u, along_v = links[first, 0, 0], links[first, 1, 0]
        last = follow(along_u, 0, self.pixels[along_v] - self.pixels[first])
        again = follow(along_v, 1, self.pixels[along_u] - self.pixels[first])
        return np.stack([first, along_u, along_v, last], axis=1)[(last >= 0) & (last == again)]

    def _links(self) -> Array:
        """N x arm x (forwards, backwards): the nearest saddle of the other colouring, or -1."""
        count = len(self.pixels)
        distances, near = self.tree.query(self.pixels, range(2, min(NEIGHBOURS, count) + 1))
        headings = (self.pixels[near] - self.pixels[:, None]) / distances[..., None]
        links, least = np.empty((count, 2, 2), int), np.cos(ARM_TOLERANCE)
        for arm in (0, 1):
            ours = (headings * self.arms[:, None, arm]).sum(axis=-1)
            theirs = np.abs((headings * self.arms[near, 1 - arm]).sum(axis=-1))
            for side, sign in enumerate((1, -1)):
                fits = (sign * ours > least) & (theirs > least)
                nearest = near[np.arange(count), fits.argmax(axis=1)]
                links[:, arm, side] = np.where(fits.any(axis=1), nearest, -1)
        return links


def find_saddles(photo: Photo, finest: int) -> Saddles:
    """Search the pyramid from level `finest` up: 0 is full size, 1 half and -1 double."""
    level, values = min(finest, 0), photo.values
    if level < 0:
        values = cv2.pyrUp(values)
    pixels, arms, flaws = np.empty((0, 2)), np.empty((0, 2, 2)), np.empty(0)
    while level <= finest or min(values.shape) >= SMALLEST_LEVEL_PX:
        if level >= finest:
            found, found_arms, found_flaws = _saddles_of(values)
            found *= 2.0**level
            if len(pixels) and len(found):
                # Seen at two scales, a saddle keeps the cleaner view; a tie goes to the finer.
                reach = 2.0**level * RING_PX / 1.5
                twins = KDTree(found).query(pixels, distance_upper_bound=reach)[1]
                beaten = flaws > np.append(found_flaws, np.inf)[twins] + 0.05
                fresh = ~np.isin(np.arange(len(found)), twins[~beaten])
                pixels, arms, flaws = pixels[~beaten], arms[~beaten], flaws[~beaten]
                found, found_arms, found_flaws = found[fresh], found_arms[fresh], found_flaws[fresh]
            pixels, arms = np.vstack([pixels, found]), np.vstack([arms, found_arms])
            flaws = np.append(flaws, found_flaws)
        level, values = level + 1, cv2.pyrDown(values)
    single = np.sort(np.unique(np.round(pixels), axis=0, return_index=True)[1])
    return Saddles(pixels[single], arms[single])


def _saddles_of(values: Array) -> tuple[Array, Array, Array]:
    """The pixels, arms and asymmetry of the saddles of one level."""
    smooth = cv2.GaussianBlur(values, (0, 0), SMOOTHING_PX)
    pixels, least = _stationary_points(smooth)
    half = RING_SAMPLES // 2
    angles = np.arange(RING_SAMPLES) * np.pi / half
    ring = pixels[:, None] + RING_PX * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    samples = Photo(smooth).at(ring)
    even, odd = samples[:, :half] + samples[:, half:], samples[:, :half] - samples[:, half:]
    even = (even - (even.max(axis=1) + even.min(axis=1))[:, None] / 2) / 2
    asymmetry = np.sqrt((odd**2).mean(axis=1)) / (2 * even.std(axis=1) + 1e-9)
    following = np.roll(even, -1, axis=1)
    falls, rises = (even >= 0) & (following < 0), (even < 0) & (following >= 0)
    good = (asymmetry < MOST_ASYMMETRY) & (falls.sum(axis=1) == 1) & (even.max(axis=1) > least)
    rows = np.flatnonzero(good)

    def crossing(where: Array) -> Array:
        step = where[rows].argmax(axis=1)
        before, after = even[rows, step], following[rows, step]
        return (step + before / (before - after)) * np.pi / half

    into_dark = crossing(falls)
    edges = np.stack([into_dark, into_dark + (crossing(rises) - into_dark) % np.pi], axis=1)
    return pixels[rows], np.stack([np.cos(edges), np.sin(edges)], axis=-1), asymmetry[rows]


def _stationary_points(smooth: Array) -> tuple[Array, float]:
    """Where the gradient vanishes near a peak of -det(Hessian); and the contrast above noise."""
    xx, yy, xy = (
        cv2.Sobel(smooth, cv2.CV_32F, *order, scale=0.25) for order in ((2, 0), (0, 2), (1, 1))
    )
    strength = xy * xy - xx * yy
    # A sharp corner's mixed derivative is about a third of its contrast, at this smoothing.
    least = max(LEAST_CONTRAST, 12 * float(np.median(np.abs(xy[::4, ::4]))))
    least = min(least, 0.05)
    peaks = (strength >= cv2.dilate(strength, np.ones((5, 5)))) & (strength > (least / 8) ** 2)
    edge = int(RING_PX) + 1
    y, x = (index + edge for index in np.nonzero(peaks[edge:-edge, edge:-edge]))
    strongest = np.argsort(-strength[y, x], kind="stable")[:CANDIDATES_PER_LEVEL]
    y, x = y[strongest], x[strongest]
    by_x, by_y = smooth[y, x + 1] - smooth[y, x - 1], smooth[y + 1, x] - smooth[y - 1, x]
    step = np.stack([yy[y, x] * by_x - xy[y, x] * by_y, xx[y, x] * by_y - xy[y, x] * by_x], axis=1)
    step /= 2 * strength[y, x, None]
    near = np.abs(step).max(axis=1, initial=0) < 2
    return (np.stack([x, y], axis=1) + step)[near], least


# The search starts on a level no longer than this, and goes finer only if it must.
FIRST_LEVEL_PX = 2000
# How far a new line may kink, in squares: the usual, a long lens, and buckled paper.
KINKS = (0.06, 0.02, 0.14)
# The third line is predicted by two, which know nothing yet of the lens.
FIRST_KINK = 0.2
# A saddle further than this from a predicted corner, in squares, is something else.
REACH = 0.3
MOST_SEEDS = 40
LEAST_CORNERS = 6


def searches(photo: Photo) -> Iterator[list[Patch]]:
    """The patches of a photograph, largest first, by ever more laborious searches."""
    first = max(0, math.ceil(math.log2(max(photo.size) / FIRST_LEVEL_PX)))
    for finest in (first, first - 1):
        saddles = find_saddles(photo, finest)
        seeds = _inner_first(saddles.dark_squares(), len(saddles.pixels))
        for kink in KINKS:
            yield _patches(photo, saddles, seeds, kink)


def _inner_first(squares: Array, count: int) -> Array:
    """Squares in the order of how deep they lie among others."""
    depth = np.ones(len(squares))
    for _ in range(3):
        at_corner = np.bincount(squares.ravel(), np.repeat(depth, 4), count)
        depth = at_corner[squares].sum(axis=1)
    return squares[np.argsort(-depth, kind="stable")]


def _patches(photo: Photo, saddles: Saddles, seeds: Array, kink: float) -> list[Patch]:
    covered = np.zeros(len(saddles.pixels), bool)
    grown: list[dict[tuple[int, int], int]] = []
    for seed in seeds:
        if len(grown) < MOST_SEEDS and covered[seed].sum() < 3:
            grown.append(_grow(photo, saddles, seed, kink))
            covered[list(grown[-1].values())] = True
    patches, kept = [], list[set[int]]()
    for members in sorted(grown, key=len, reverse=True):
        own = set(members.values())
        if len(own) >= LEAST_CORNERS and all(len(own & other) < 0.8 * len(own) for other in kept):
            kept.append(own)
            patches.append(Patch(np.array(list(members)), saddles.pixels[list(members.values())]))
    return patches


def _grow(photo: Photo, saddles: Saddles, seed: Array, kink: float) -> dict[tuple[int, int], int]:
    """From one dark square, add the best-fitting side until none fits. Gives saddles by node."""
    members = dict(zip([(0, 0), (1, 0), (0, 1), (1, 1)], seed.tolist(), strict=True))
    while True:
        patch = Patch(np.array(list(members)), saddles.pixels[list(members.values())])
        nodes, inward, side = _surround(patch.nodes)
        found, error, visible = _match(photo, saddles, patch, nodes)
        found[np.isin(found, list(members.values()))] = -1
        # The lines before tell what error the lens, or a bend in the paper, leads on to.
        behind = nodes + np.array([1, 2])[:, None, None] * inward
        before = np.array([members.get((u, v), -1) for u, v in behind.reshape(-1, 2).tolist()])
        drift = patch.map.to_grid(saddles.pixels[before]) - behind.reshape(-1, 2)
        last, earlier = np.where(before[:, None] >= 0, drift, 0).reshape(behind.shape)
        error = np.minimum(np.hypot(*(error - last).T), np.hypot(*(error - 2 * last + earlier).T))
        best, best_score, extent = None, 1.0, patch.extent
        for each in range(4):
            line = (side == each) & (found >= 0)
            if line.sum() < max(2, 0.5 * (visible & (side == each)).sum()):
                continue
            allowed = FIRST_KINK if extent[each // 2] == 2 else kink
            misfit = np.sort(error[line])[int(0.8 * line.sum() - 0.5)]
            if misfit / allowed < best_score:
                best, best_score = line & (error < 2.5 * allowed), misfit / allowed
        if best is None:
            return members
        members.update(zip(map(tuple, nodes[best].tolist()), found[best].tolist(), strict=True))


def _surround(nodes: Array) -> tuple[Array, Array, Array]:
    """The nodes along the four sides of a rectangle, the step back into it, and their side."""
    low, high = nodes.min(axis=0), nodes.max(axis=0)
    lines, steps = [], []
    for axis in (0, 1):
        for place, step in ((low[axis] - 1, 1), (high[axis] + 1, -1)):
            line = np.full((high[1 - axis] - low[1 - axis] + 1, 2), place)
            line[:, 1 - axis] = np.arange(low[1 - axis], high[1 - axis] + 1)
            lines.append(line)
            steps.append((step * (1 - axis), step * axis))
    side = np.repeat(np.arange(4), [len(line) for line in lines])
    return np.vstack(lines), np.array(steps)[side], side


def _match(
    photo: Photo, saddles: Saddles, patch: Patch, nodes: Array
) -> tuple[Array, Array, Array]:
    """The saddle at each node or -1, its error in squares, and whether the node is in frame."""
    grid = patch.map
    predicted = grid.to_pixels(nodes)
    visible = photo.holds(predicted, 5)
    found = saddles.tree.query(np.where(visible[:, None], predicted, 0))[1]
    place = grid.to_grid(saddles.pixels[found])
    dark_way = grid.to_grid(saddles.pixels[found] + saddles.arms[found].sum(axis=1)) - place
    coloured = dark_way.prod(axis=1) * patch.darkness(nodes) > 0
    good = visible & coloured & (np.hypot(*(place - nodes).T) < REACH)
    return np.where(good, found, -1), place - nodes, visible
