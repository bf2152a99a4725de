"""One point's match along its epipolar line, or the reason why it has none."""

from dataclasses import dataclass, field

import numpy as np
from scipy.signal import find_peaks

from relief_core.arrays import Array, unit
from relief_core.raster.sources import grey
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
from stereo.measuring.epipolar import EpipolarSearch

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

NOT_IN_LEFT = "outside the left image, or on its nodata"
NOT_IN_RIGHT = "not in view of the right image"
AT_EDGE = "too near an edge or nodata"
FLAT = "too little texture"
WEAK = "no good match; it may be hidden or out of view"
AMBIGUOUS = "ambiguous: several places match"
ONE_WAY = "its match fits another place better; it may be hidden"
UNLIKE = "its surroundings match, but it does not; it may be hidden"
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
        if not self._returns(pixel, match, shape, radius):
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
            scores = np.fmax(
                zncc_along(*self.forward.images, at, path, shape[None], CORE_RADIUS)[0], 0
            )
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

    def _returns(self, pixel: Array, match: Array, shape: Array, radius: int) -> bool:
        """Whether the search back from the match ends at the point."""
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
