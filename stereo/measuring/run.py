"""`measure`: from a pair, its cameras and some pixels to triangulated points, and their table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from calib.cameras.pair import CameraPair, SatellitePair, unexplained_parallax
from calib.cameras.rig import Rig
from calib.control.geoid import Heights
from calib.control.ties import LEAST_TIES, Ties, find_ties
from calib.orientation.known import Known, given_cameras, known_cameras
from calib.orientation.pair import OrientedPair, as_given
from calib.orientation.satellite.pointing import tied_together
from relief_core import progress
from relief_core.arrays import SIGMA_PER_MAD, Array
from relief_core.errors import ReliefError, UsageError
from relief_core.options import takes
from relief_core.output import atomic_file, attributes, check_output, plain
from relief_core.progress import Notice
from relief_core.raster.pairs import open_pair
from relief_core.tables.reader import ID, U, V, read_table
from relief_core.tables.writer import fixed, write_table
from relief_core.threads import in_parallel
from restore.masking.masks import with_masks, without_fixed_content
from stereo.measuring.options import MeasureOptions
from stereo.measuring.search import EpipolarSearch, PointMatch, PointMatcher

IN_IMAGES = ("id", "u", "v", "right_u", "right_v", "score")
HEADER = (*IN_IMAGES, "X", "Y", "Z", "sigma", "sigma_X", "sigma_Y", "sigma_Z", "reason")


@dataclass(frozen=True, eq=False)
class MeasuredPoint:
    """If there is a `reason`, the point was not measured, and what follows the score is NaN."""

    id: str
    left: Array
    score: float
    right: Array
    position: Array
    covariance: Array
    """3 x 3, of the position: from the match and the cameras together."""
    reason: str | None

    @property
    def sigma(self) -> float:
        """The root mean square distance of the position from the truth."""
        return math.sqrt(np.trace(self.covariance))

    def row(self) -> dict[str, Any]:
        sigmas = self.sigma, *np.sqrt(np.diag(self.covariance))
        cells = self.id, *self.left, *self.right, self.score, *self.position, *sigmas, self.reason
        return dict(zip(HEADER, cells, strict=True))


def read_points(given: Any) -> tuple[list[str], Array]:
    """Names and N x 2 pixels, from a table or an array. Points without names are numbered."""
    if isinstance(given, Path):
        u = replace(U, synonyms=("leftu", "leftx", "uleft", "xleft", "ul", "xl", *U.synonyms))
        v = replace(V, synonyms=("leftv", "lefty", "vleft", "yleft", "vl", "yl", *V.synonyms))
        table = read_table(
            given, [replace(ID, required=False), u, v], [["id", "u", "v"], ["u", "v"]]
        )
        names, pixels = table.text("id") if "id" in table else [], table.numbers("u", "v")
    else:
        try:
            names, pixels = [], np.array(given, np.float64, ndmin=2)
        except (ValueError, TypeError):
            names, pixels = [], np.empty(0)
        if pixels.shape[1:] != (2,) or not len(pixels):
            raise UsageError("The points must be a table's path, or N x 2 pixels.")
    names += [""] * (len(pixels) - len(names))
    return [name or str(number) for number, name in enumerate(names, 1)], pixels


def write_points(path: Path, points: Sequence[MeasuredPoint]) -> None:
    write_table(path, [HEADER, *map(_cells, points)])


def _cells(point: MeasuredPoint) -> list[Any]:
    # Lengths keep three digits of their sigma, whatever the unit.
    places = max(3, 2 - math.floor(math.log10(point.sigma))) if point.sigma > 0 else 3
    return [
        fixed(value, 3 if name in IN_IMAGES else places) if isinstance(value, float) else value
        for name, value in point.row().items()
    ]


# Even with exact cameras, a match may lie this far off its line, as a sigma in pixels.
LEAST_SLACK = 0.2
# A point whose sigma is more than this share of its distance is too far for the baseline.
WORST_RELATIVE_SIGMA = 0.3
TOO_FAR = "too far away for this baseline"


@dataclass(frozen=True, eq=False)
class Measurement:
    """Every point that was asked for, in order. `units` are the rig's, and may be "unscaled"."""

    points: tuple[MeasuredPoint, ...]
    units: str | None
    crs: str | None
    output: Path | None
    warnings: tuple[Notice, ...]
    timings: dict[str, float]

    @property
    def measured(self) -> int:
        return sum(point.reason is None for point in self.points)

    @property
    def positions(self) -> Array:
        """N x 3; NaN for a point that was not measured."""
        return np.array([point.position for point in self.points])

    def summary(self) -> dict[str, Any]:
        shown = attributes(self, "measured", "units", "crs", "output", "warnings", "timings")
        return {"points": plain([point.row() for point in self.points])} | shown


@takes(MeasureOptions)
def measure(options: MeasureOptions) -> Measurement:
    """Measure `points`, a table or N x 2 pixels of the left image; write if `output` is given.

    >>> stereo.measure("left.png", "right.png", rig="rig.json", points=[(320, 240)]).positions
    """
    output = None if options.output is None else Path(options.output)
    with progress.listening(progress.Journal()) as journal:
        if output:
            check_output(output, options.overwrite)
        names, pixels = read_points(options.points)
        left, right = open_pair(options.left, options.right, options.budget, options.split)
        known = known_cameras(
            left, right, options.rig, options.poses, options.crs, options.earth, rpc=options.rpc
        )
        given_cameras(known)  # or it is refused, before any work
        left, right = without_fixed_content(
            with_masks((left, right), options.masks, options.budget)
        )
        checked = _checked(known, find_ties(left, right), f"{left.name} and {right.name}")
        cameras, ties, heights = checked.cameras, checked.ties, checked.heights(known)
        search = EpipolarSearch((left, right), (cameras.left, cameras.right), ties)
        error = SIGMA_PER_MAD * float(np.median(np.hypot(*search.epipolar_errors.T)))
        matcher = PointMatcher(
            search, search.reversed(), max(error, LEAST_SLACK), options.threshold
        )
        matches = list(in_parallel(matcher.find, list(pixels), "Measuring"))
        y_parallax = max(error**2 - float(np.median(ties.sigma)) ** 2, 0) ** 0.5
        points = _triangulated(cameras, names, pixels, matches, y_parallax)
        points = _on_map(checked, heights, points)
        _warn(cameras, points)
        if output:
            with atomic_file(output, options.overwrite) as partial:
                write_points(partial, points)
    crs = heights.crs if heights else cameras.crs
    return Measurement(points, cameras.units, crs, output, journal.warnings, journal.timings)


def _checked(known: Known, ties: Ties, names: str) -> OrientedPair:
    """The cameras, with a satellite's pointing corrected, and the ties that agree with them."""
    if len(ties) < LEAST_TIES:
        raise ReliefError(
            f"{names} have too little in common to measure: they do not overlap. "
            "Check that they are a pair."
        )
    if isinstance(known.cameras, Rig):
        return as_given(known, ties, names)
    pointing = tied_together(cast(SatellitePair, known.cameras), ties, names)
    return OrientedPair(pointing.cameras, pointing.ties, "rpc", {})


def _on_map(
    checked: OrientedPair, heights: Heights | None, points: tuple[MeasuredPoint, ...]
) -> tuple[MeasuredPoint, ...]:
    """From the cameras' world to the map, in the datum that is wanted."""
    world = np.array([point.position for point in points])
    places, slopes = checked.cameras.to_map(world).copy(), checked.cameras.map_by_world(world)
    covariances = slopes @ np.array([point.covariance for point in points]) @ slopes.mT
    if (found := np.isfinite(places[:, 0])).any():
        checked.warn_if_flat(float(np.sqrt(np.median(covariances[found, 2, 2]))))
        places[found, 2] -= heights.geoid.heights(places[found]) if heights and heights.geoid else 0
    moved = zip(points, places, covariances, strict=True)
    return tuple(replace(point, position=at, covariance=spread) for point, at, spread in moved)


def _triangulated(
    cameras: CameraPair, names: list[str], left: Array, matches: list[PointMatch], y_parallax: float
) -> tuple[MeasuredPoint, ...]:
    right = np.array([each.pixel for each in matches])
    matched = np.isfinite(right[:, 0])
    positions, covariances = np.full((len(left), 3), np.nan), np.full((len(left), 3, 3), np.nan)
    if matched.any():
        a, b = left[matched], right[matched]
        here = cameras.points(a, b)
        slopes = np.stack(
            [(cameras.points(a, b + step) - here) * 10 for step in np.eye(2) / 10], axis=2
        )
        from_cameras = cameras.point_covariance(a, b)
        seen = np.isfinite(from_cameras + slopes[:, :, :1]).all(axis=(1, 2))
        per_pixel = np.linalg.norm(slopes[seen], axis=2)
        variance = unexplained_parallax(y_parallax, from_cameras[seen], per_pixel) ** 2
        in_image = np.array([each.covariance for each in matches])[matched] + variance * np.eye(2)
        from_match = slopes @ in_image @ slopes.mT
        distances = np.linalg.norm(here - cameras.left.rays(a).origins, axis=1)
        near = np.trace(from_match, axis1=1, axis2=2) < (WORST_RELATIVE_SIGMA * distances) ** 2
        positions[matched], covariances[matched] = here, from_match + from_cameras
        matched[matched] = near
    for values in (right, positions, covariances):
        values[~matched] = np.nan
    scores = [each.score for each in matches]
    reasons = [None if ok else m.reason or TOO_FAR for ok, m in zip(matched, matches, strict=True)]
    return tuple(map(MeasuredPoint, names, left, scores, right, positions, covariances, reasons))


def _warn(cameras: CameraPair, points: tuple[MeasuredPoint, ...]) -> None:
    if failed := sum(point.reason is not None for point in points):
        progress.warn(
            f"{failed} of {len(points)} points could not be measured.", "Each has its reason."
        )
    if cameras.covariance is None:
        progress.note("The rig states no covariance, so sigma leaves out the cameras' error.")
