"""Tie points across a block of satellite images.

The models say which images overlap, and where. A few windows of each chosen pair are matched as a
pair is. Each tie's patch is then followed into the other images: only a point that three images
show can tell an error along the epipolar curves from a height.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib.cameras.pair import SatellitePair
from calib.cameras.rpc import RpcCamera
from calib.control.ties import LEAST_TIES, Ties
from calib.orientation.block.pairs import Pair, parts_of
from calib.orientation.block.satellites.adjustment import slopes_at
from calib.orientation.block.satellites.scenes import Scenes
from calib.orientation.block.tracks import Tracks, best_of_each
from calib.orientation.satellite.overlap import MARGIN, seen_in
from calib.orientation.satellite.pointing import AGREEMENT, tied_together
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import crs_units
from relief_core.raster.sources import Source
from relief_core.raster.windows import Window
from restore.correspondence.correlation import correlate
from restore.correspondence.tie_points import (
    FULL_RADIUS,
    LEAST_SIGMA,
    WORST_SIGMA,
    find_correspondences,
)

# An image's overlap is worked out with so many of its neighbours. It is matched with the best few,
# and with more of them while it belongs to another part.
NEIGHBOURS, PARTNERS, MOST_TRIES = 16, 2, 6
# Views that meet at under the first angle show no height. Those near the second match best.
LEAST_ANGLE, BEST_ANGLE = np.radians(0.5), np.radians(10)
# An overlap is matched whole up to this side. A longer one gets up to so many windows along it.
WHOLE, WINDOW, WINDOWS, LEAST_SIDE = 1280, 640, 3, 32
# A window keeps the surest tie in each of so many cells a side.
CELLS = 24
# A patch is followed into at most this many further images, if their scale is within this ratio.
MOST_VIEWS, MOST_ZOOM = 8, 2.5
# So many patches are sought far and wide. If enough agree, the rest are sought this near to that.
PROBES, LEAST_PROBES, SEARCH = 32, 5, 3


@dataclass(frozen=True, eq=False)
class Tied:
    tracks: Tracks
    points: Array
    """Where the pair that found each track puts it."""
    reasons: dict[int, str]
    """For each image, why it may have no ties."""


def tie_scenes(scenes: Scenes) -> Tied:
    cameras, count = scenes.cameras, len(scenes.cameras)
    centres, sights = _views(cameras)
    angles = np.arccos((sights @ sights.T).clip(-1, 1))
    ranked, reasons = _candidates(scenes, centres, angles)
    best = {pair for n in range(count) for pair in [p for p in ranked if n in p][:PARTNERS]}
    tracks = [Tracks(np.empty(0, int), np.empty(0, int), np.empty((0, 2)), np.empty(0))]
    points, links, tries = [np.empty((0, 3))], set[Pair](), Counter[int]()
    with progress.step("Finding tie points", len(ranked)) as step:
        for pair in sorted(ranked, key=lambda pair: pair not in best):
            step.advance()
            parts = parts_of(links, count)[list(pair)]
            bridges = parts[0] != parts[1] and min(tries[n] for n in pair) < MOST_TRIES
            if not (pair in best or bridges) or scenes.broken.keys() & set(pair):
                continue
            if _covered(Tracks.joined(*tracks), pair, ranked[pair]):
                continue
            tries.update(pair)
            for area in _windows(ranked[pair]):
                if found := _window_tracks(scenes, pair, area, angles[pair[0]]):
                    own, first = found[0], sum(map(len, points))
                    tracks.append(Tracks(own.image, own.point + first, own.pixels, own.sigma))
                    points.append(found[1])
                    links |= {(pair[0], int(other)) for other in np.unique(own.image)}
    return Tied(Tracks.joined(*tracks), np.vstack(points), reasons | scenes.broken)


def _views(cameras: Sequence[RpcCamera]) -> tuple[Array, Array]:
    """Each image's middle on the map, and its line of sight there."""
    middles = [np.array([camera.size]) / 2 for camera in cameras]
    views = list(zip(cameras, middles, strict=True))
    centres = np.vstack([camera.locate(at, float(np.mean(camera.heights))) for camera, at in views])
    return centres, np.vstack([camera.rays(at).directions for camera, at in views])


def _candidates(
    scenes: Scenes, centres: Array, angles: Array
) -> tuple[dict[Pair, Window], dict[int, str]]:
    """Stereo pairs, the best first, with their overlap in the first image; and for each image,
    what is the matter if it gets no ties."""
    cameras, areas, scores = scenes.cameras, {}, {}
    reasons = dict.fromkeys(range(len(cameras)), "By its RPC model, it overlaps no other image.")
    sides = [
        np.hypot(*each.size) / np.linalg.norm(slopes_at(each, centre)[0, :2])
        for each, centre in zip(cameras, centres, strict=True)
    ]
    apart = np.linalg.norm(centres[:, None, :2] - centres[:, :2], axis=2) / np.add.outer(
        sides, sides
    )
    suited = angles / BEST_ANGLE * np.exp(1 - angles / BEST_ANGLE)
    nearest = np.argsort(4 * apart - suited, axis=1, kind="stable")[:, :NEIGHBOURS].tolist()
    near = {(min(a, b), max(a, b)) for a, row in enumerate(nearest) for b in row if a != b}
    for a, b in sorted(near):
        in_b = seen_in(cameras[b], cameras[a], Window.whole(cameras[a].size))
        area = in_b if in_b.empty else seen_in(cameras[a], cameras[b], in_b)
        if min(*area.size, *in_b.size) < LEAST_SIDE:
            continue
        if angles[a, b] < LEAST_ANGLE:
            reasons |= dict.fromkeys((a, b), "It looks from the same direction as all it overlaps.")
            continue
        areas[a, b] = area
        shares = np.prod(area.size) / np.prod(cameras[a].size) * max(1 - 2 * apart[a, b], 0.05)
        scores[a, b] = shares * suited[a, b]
    unmatched = (
        "It has too few tie points that fit the RPC models. It may be cloudy, or not the image "
        "that its model was made for."
    )
    reasons |= {image: unmatched for pair in areas for image in pair}
    return {pair: areas[pair] for pair in sorted(areas, key=lambda pair: -scores[pair])}, reasons


def _covered(tracks: Tracks, pair: Pair, area: Window) -> bool:
    """Whether patches that were followed tie a pair already, all over its overlap."""
    own = tracks[tracks.image == pair[0]]
    shared = own.pixels[np.isin(own.point, tracks.point[tracks.image == pair[1]])]
    cells = ((shared - area[:2]) * WINDOWS // area.size).clip(0, WINDOWS - 1) @ (1, WINDOWS)
    return bool((np.bincount(cells.astype(int), minlength=WINDOWS**2) >= LEAST_TIES).all())


def _windows(area: Window) -> list[Window]:
    def spans(start: int, length: int) -> list[tuple[int, int]]:
        if length <= WHOLE:
            return [(start, length)]
        count = min(WINDOWS, length // WINDOW)
        middles = (start + (2 * n + 1) * length // (2 * count) for n in range(count))
        return [(middle - WINDOW // 2, WINDOW) for middle in middles]

    across, down = spans(area.x, area.width), spans(area.y, area.height)
    return [Window(x, y, width, height) for y, height in down for x, width in across]


def _window_tracks(
    scenes: Scenes, pair: Pair, area: Window, angles: Array
) -> tuple[Tracks, Array] | None:
    """The tracks of the patches in an `area` of the pair's first image, and their points."""
    left, right = (scenes.cameras[image] for image in pair)
    other = seen_in(right, left, area)
    if min(other.size) < LEAST_SIDE:
        return None
    reference, moving = scenes.window(pair[0], area), scenes.window(pair[1], other)
    if reference is None or moving is None:
        return None
    found = find_correspondences(reference, moving)
    ties = Ties(found.reference + area[:2], found.moving + other[:2], found.sigma)
    try:
        pointing = tied_together(
            SatellitePair(left, right, crs_units(left.crs), left.crs, None), ties, ""
        )
    except ReliefError:
        return None
    cells = ((pointing.ties.left - area[:2]) * CELLS // area.size) @ (1, CELLS)
    ties = pointing.ties[best_of_each(cells, pointing.ties.sigma, 1)]
    points = pointing.cameras.points(ties.left, ties.right)
    ties, points = ties[np.isfinite(points[:, 0])], points[np.isfinite(points[:, 0])]
    if len(ties) < LEAST_TIES:
        return None
    views = [
        Tracks(np.full(len(ties), image), np.arange(len(ties)), pixels, ties.sigma)
        for image, pixels in zip(pair, (ties.left, ties.right), strict=True)
    ]
    for image in np.argsort(angles, kind="stable").tolist():
        if image not in pair and len(views) < 2 + MOST_VIEWS:
            followed = _followed(scenes, image, left, reference, ties.left - area[:2], points)
            views += [followed] if followed else []
    return Tracks.joined(*views), points


def _followed(
    scenes: Scenes, image: int, own: RpcCamera, reference: Source, patches: Array, points: Array
) -> Tracks | None:
    """Where the `patches` of the reference, which show `points`, are in a further image."""
    camera, middle = scenes.cameras[image], np.median(points, axis=0)
    guesses = camera.project(points)
    inside = np.flatnonzero(((guesses > 0) & (guesses < camera.size)).all(axis=1))
    if len(inside) < LEAST_TIES:
        return None
    shape = slopes_at(camera, middle)[:, :2] @ np.linalg.inv(slopes_at(own, middle)[:, :2])
    if not MOST_ZOOM**-2 < abs(np.linalg.det(shape)) < MOST_ZOOM**2:
        return None
    low, high = guesses[inside].min(axis=0).astype(int), guesses[inside].max(axis=0).astype(int)
    area = Window(*low.tolist(), *(high - low).tolist()).grown(2 * MARGIN).clipped(camera.size)
    if (moving := scenes.window(image, area)) is None:
        return None
    guesses -= area[:2]
    some = inside[:: -(-len(inside) // PROBES)]
    probes = correlate(
        reference, moving, patches[some], guesses[some], shape, radius=FULL_RADIUS, search=MARGIN
    )
    offsets = (probes.positions - guesses[some])[probes.found]
    agree = np.linalg.norm(offsets[:, None] - offsets, axis=2) < AGREEMENT
    if agree.sum(axis=1).max(initial=0) < max(LEAST_PROBES, len(offsets) / 3):
        return None
    guesses += np.median(offsets[agree[agree.sum(axis=1).argmax()]], axis=0)
    found = correlate(reference, moving, patches, guesses, shape, radius=FULL_RADIUS, search=SEARCH)
    good = np.flatnonzero(found.found & (found.sigma < WORST_SIGMA))
    if len(good) < LEAST_TIES:
        return None
    sigma = np.hypot(found.sigma[good], LEAST_SIGMA)
    return Tracks(np.full(len(good), image), good, found.positions[good] + area[:2], sigma)
