"""One point's match along its epipolar line, or the reason why it has none."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.signal import find_peaks
from scipy.spatial import KDTree

from calib.cameras.frame import Camera, Rays, triangulate
from calib.cameras.rpc import RpcCamera
from calib.control.ties import Ties
from relief_core import progress
from relief_core.arrays import Array, unit
from relief_core.raster.sources import Source, grey
from relief_core.raster.windows import Window
from restore.correspondence.correlation import (
    SAMPLING_LOSS,
    Matches,
    Outcome,
    correlate,
    is_ambiguous,
    zncc_along,
)
from restore.correspondence.least_squares import LineConstraint, inverse
from restore.correspondence.tie_points import LEAST_SIGMA

# Distances along a ray, in baselines, at even steps of the angle from the other camera. They are
# close enough for the chords between them to follow a distorted line.
DISTANCES = 1 / np.tan(np.linspace(1e-5, 1.55, 1500))
NEIGHBOURS = 8
# A shape that stretches or squeezes by more than this cannot be correlated.
MOST_STRETCH = 5.0


@dataclass(frozen=True, eq=False)
class EpipolarSearch:
    """A search from one image into another. The ties' `left` is in the first."""

    images: tuple[Source, Source]
    cameras: tuple[Camera, Camera]
    ties: Ties

    def reversed(self) -> "EpipolarSearch":
        ties = Ties(self.ties.right, self.ties.left, self.ties.sigma)
        return EpipolarSearch(self.images[::-1], self.cameras[::-1], ties)

    @cached_property
    def epipolar_errors(self) -> Array:
        """N x 2: from each tie's epipolar line to the tie, in the other image."""
        rays = self.cameras[0].rays(self.ties.left)
        ranges = self._ranges[:, None]
        here, further = (
            self.cameras[1].project(rays.origins + (ranges + step) * rays.directions)
            for step in (0, 1e-5 * ranges)
        )
        across = unit(further - here)[:, ::-1] * [-1, 1]
        return across * np.sum((self.ties.right - here) * across, axis=1, keepdims=True)

    def path(self, pixel: Array) -> Array:
        """The epipolar line within the other image, a pixel apart; empty if there is none.

        It is moved by the epipolar error of the ties nearby.
        """
        reference, target = self.cameras
        rays = reference.rays(pixel[None])
        if isinstance(reference, RpcCamera):
            low, high = (reference.locate(pixel[None], height) for height in reference.heights)
            points = low + np.linspace(0, 1, 32)[:, None] * (high - low)
        else:
            points = rays.origins + self._baseline * DISTANCES[:, None] * rays.directions
        line = target.project(points) + np.median(self.epipolar_errors[self._near(pixel)], axis=0)
        limits = np.array(target.size)
        line = line[_longest_run((np.abs(line / limits - 0.5) < 1.5).all(axis=1))]
        if len(line) < 2:
            return np.empty((0, 2))
        travelled = np.append(0, np.cumsum(np.hypot(*np.diff(line, axis=0).T)))
        steps = np.arange(travelled[-1])
        path = np.column_stack([np.interp(steps, travelled, axis) for axis in line.T])
        return path[_longest_run(((path >= 0) & (path <= limits - 1)).all(axis=1))]

    def shapes(self, pixel: Array) -> Array:
        """K x 2 x 2, for a surface that faces both cameras and for that of the ties nearby."""
        reference, target = self.cameras
        near = self._near(pixel)
        rays = reference.rays(pixel + np.array([[0, 0], [1, 0], [0, 1]]))
        point = rays.origins[0] + self._ranges[near[0]] * rays.directions[0]
        normal = rays.directions[0] + target.rays(self.ties.right[near[:1]]).directions[0]
        seen = target.project(_on_plane(rays, point, normal))
        steps, moves = (
            each[near] - each[near].mean(axis=0) for each in (self.ties.left, self.ties.right)
        )
        shapes = np.array([(seen[1:] - seen[0]).T, np.linalg.lstsq(steps, moves)[0].T])
        stretch = np.linalg.norm([shapes, inverse(shapes)], axis=(2, 3)).max(axis=0)
        return shapes[stretch < MOST_STRETCH]

    def _near(self, pixel: Array) -> Array:
        return self._tree.query(pixel, min(NEIGHBOURS, len(self.ties)))[1]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.ties.left)

    @cached_property
    def _ranges(self) -> Array:
        rays = self.cameras[0].rays(self.ties.left)
        points = triangulate(rays, self.cameras[1].rays(self.ties.right)).points
        return np.sum((points - rays.origins) * rays.directions, axis=1)

    @cached_property
    def _baseline(self) -> float:
        reference, target = (
            self.cameras[0].rays(self.ties.left),
            self.cameras[1].rays(self.ties.right),
        )
        return float(np.linalg.norm(reference.origins[0] - target.origins[0]))


def _on_plane(rays: Rays, point: Array, normal: Array) -> Array:
    lengths = (point - rays.origins) @ normal / (rays.directions @ normal)
    return rays.origins + lengths[:, None] * rays.directions


def _longest_run(wanted: Array) -> slice:
    edges = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).reshape(-1, 2)
    return slice(*edges[np.diff(edges).argmax()]) if len(edges) else slice(0, 0)


# The smallest patch that gives a clear answer is used, since a large one rounds the relief.
RADII = (6, 12, 24)
# So many of the line's peaks are refined and compared.
CANDIDATES = 4
# Refined matches nearer than this, in pixels, are one match.
SAME = 1.5
# A patch that places the match less surely than this, in pixels, has too little detail.
WORST_SIGMA = 0.5
# The patch's core must agree with the whole to this many pixels, or else to 2 of its own sigmas.
CORE_RADIUS, CORE_AGREEMENT = 3, 0.75
# Another surface beside the point is looked for this many pixels either way along the line.
STEP_REACH = 32

NOT_IN_LEFT = "outside the left image, or on nodata, a mask or fill, which have no texture"
NOT_IN_RIGHT = "not in view of the right image"
AT_EDGE = "too near an edge or nodata"
FLAT = "too little texture"
WEAK = "no good match; it may be occluded or out of view"
AMBIGUOUS = "ambiguous: several places match"
ONE_WAY = "its match fits another place better; it may be occluded"
UNLIKE = "its surroundings match, but it does not; it may be occluded"
DEPTH_EDGE = "on a step in depth; move it a few pixels onto the surface"


@dataclass(frozen=True)
class PointMatch:
    """With a `reason`, there is no match, and the score is the best that was seen."""

    reason: str | None
    score: float = np.nan
    pixel: Array = field(default_factory=lambda: np.full(2, np.nan))
    covariance: Array = field(default_factory=lambda: np.full((2, 2), np.nan))


@dataclass(frozen=True)
class PointMatcher:
    """`slack` is how far from its line a true match may lie, as a sigma in pixels."""

    forward: EpipolarSearch
    backward: EpipolarSearch
    slack: float
    threshold: float

    @progress.listening(progress.Listener(), alone=True)  # no bar for each point's own steps
    def find(self, pixel: Array) -> PointMatch:
        left = grey(self.forward.images[0])
        inside = ((pixel >= -0.5) & (pixel < np.array(left.size) - 0.5)).all()
        if not inside or np.isnan(left.read(Window(round(pixel[0]), round(pixel[1]), 1, 1))).any():
            return PointMatch(NOT_IN_LEFT)
        path, shapes = self.forward.path(pixel), self.forward.shapes(pixel)
        if len(path) < 3 or not len(shapes):
            return PointMatch(NOT_IN_RIGHT)
        best = PointMatch(AT_EDGE)
        for radius in RADII:
            attempt = self._with_patch(pixel, path, shapes, radius)
            if attempt.reason == AT_EDGE:
                break
            best = attempt
            if attempt.reason in (None, DEPTH_EDGE):
                break
        return best

    def _with_patch(self, pixel: Array, path: Array, shapes: Array, radius: int) -> PointMatch:
        scores = zncc_along(*self.forward.images, pixel, path, shapes, radius)
        if np.isnan(scores).all():
            return PointMatch(AT_EDGE)
        best = np.fmax.reduce(scores)
        peaks = _peaks(best)
        if not len(peaks):
            return PointMatch(WEAK if np.nanmax(np.abs(best)) else FLAT, float(np.nanmax(best)))
        along = unit(np.gradient(path, axis=0))[peaks]
        starts = shapes[np.nanargmax(scores[:, peaks], axis=0)]
        found = self._refined(pixel, path[peaks], starts, along, radius)
        # A fit that ran off its peak has not earned its score.
        refined = np.where(
            found.outcomes == Outcome.DIVERGED, best[peaks], np.fmax(found.scores, -1)
        )
        first = int(refined.argmax())
        score, match, shape = float(refined[first]), found.positions[first], found.shapes[first]
        rivals = refined[~(np.hypot(*(found.positions - match).T) < SAME)]
        covariance = found.covariances[first]
        if score < self.threshold:
            return PointMatch(WEAK, score)
        if not found.found[first] or along[first] @ covariance @ along[first] > WORST_SIGMA**2:
            return PointMatch(FLAT, score)
        if is_ambiguous(score, rivals.max(initial=-1)):
            return PointMatch(AMBIGUOUS, score)
        if not self._is_consistent(pixel, match, shape, radius):
            return PointMatch(ONE_WAY, score)

        # Relief within the patch pulls the match from the point; its core shows by how much.
        pulled = np.zeros((2, 2))
        for size in {radius // 2, max(radius // 4, CORE_RADIUS)}:
            core = self._refined(pixel, match[None], shape[None], along[first, None], size)
            if not core.found[0]:
                return PointMatch(FLAT if core.outcomes[0] == Outcome.FLAT else UNLIKE, score)
            pull, doubt = core.positions[0] - match, core.covariances[0]
            if np.hypot(*pull) > max(CORE_AGREEMENT, 2 * np.sqrt(np.trace(doubt))):
                return PointMatch(DEPTH_EDGE, score)
            # A large patch may owe all its certainty to detail that is far from the point.
            pulled = max(pulled, np.outer(pull, pull) + doubt * (radius > RADII[0]), key=np.trace)
        if self._beside_a_step(pixel, match, shape, along[first]):
            return PointMatch(DEPTH_EDGE, score)
        return PointMatch(None, score, match, covariance + pulled + LEAST_SIGMA**2 * np.eye(2))

    def _beside_a_step(self, pixel: Array, match: Array, shape: Array, along: Array) -> bool:
        """Whether a small patch with the point at its corner clearly lies at another depth."""
        line = match + np.arange(-STEP_REACH, STEP_REACH + 1)[:, None] * along
        for corner in CORE_RADIUS * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]):
            at, path = pixel + corner, line + shape @ corner
            scores = zncc_along(*self.forward.images, at, path, shape[None], CORE_RADIUS)[0]
            scores = np.fmax(scores, 0)
            here = scores[STEP_REACH - 1 : STEP_REACH + 2].max()
            if scores.max() > self.threshold and not is_ambiguous(
                scores.max(), here, SAMPLING_LOSS
            ):
                return True
        return False

    def _refined(
        self, pixel: Array, guesses: Array, shapes: Array, along: Array, radius: int
    ) -> Matches:
        points, constraint = np.tile(pixel, (len(guesses), 1)), LineConstraint(along, self.slack)
        return correlate(
            *self.forward.images,
            points,
            guesses,
            shapes,
            radius=radius,
            threshold=0,
            constraint=constraint,
        )

    def _is_consistent(self, pixel: Array, match: Array, shape: Array, radius: int) -> bool:
        """The left-right check: whether the search back from the match ends at the point."""
        path = self.backward.path(match)
        if len(path) < 3:
            return False
        shapes = np.concatenate([inverse(shape), self.backward.shapes(match)])
        scores = np.fmax.reduce(zncc_along(*self.backward.images, match, path, shapes, radius))
        best = int(np.fmax(scores, -1).argmax())
        return bool(np.hypot(*(path[best] - pixel)) < SAME + 3 * self.slack)


def _peaks(scores: Array) -> Array:
    """The highest, best first. One at an end of the line counts, for it may be a rival."""
    peaks, found = find_peaks(np.pad(np.fmax(scores, 0), 1), height=0.1, distance=2)
    return peaks[np.argsort(-found["peak_heights"], kind="stable")[:CANDIDATES]] - 1
