"""`measure`: from a pair, its cameras and some pixels to points in the world."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from relief_core import progress
from relief_core.arrays import SIGMA_PER_MAD, Array
from relief_core.images import open_image
from relief_core.options import memory_bytes, takes
from relief_core.output import atomic_file, check_output, plain
from relief_core.progress import Notice
from relief_core.tiles import in_parallel
from stereo.cameras import CameraPair, load_cameras
from stereo.measuring.checks import checked_cameras
from stereo.measuring.epipolar import Sight
from stereo.measuring.options import MeasureOptions
from stereo.measuring.points import MeasuredPoint, read_points, write_points
from stereo.measuring.search import Finding, Searcher
from stereo.uncertainty import camera_covariance

# Even with exact cameras, a match may lie this far off its line, as a sigma in pixels.
LEAST_SLACK = 0.2
# A point whose sigma is more than this share of its distance is too far for the base.
WORST_RELATIVE_SIGMA = 0.3
TOO_FAR = "too far away for this base"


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
        shown = ("measured", "units", "crs", "output", "warnings", "timings")
        rows = [point.row() for point in self.points]
        return plain({"points": rows} | {name: getattr(self, name) for name in shown})


@takes(MeasureOptions)
def measure(options: MeasureOptions) -> Measurement:
    """Measure `points`, a table or N x 2 pixels of the left image; write if `output` is given.

    >>> stereo.measure("left.png", "right.png", rig="rig.json", points=[(320, 240)]).positions
    """
    output = None if options.output is None else Path(options.output)
    memory = memory_bytes(options.memory)
    with progress.listening(progress.Journal()) as journal:
        if output:
            check_output(output, options.overwrite)
        names, pixels = read_points(options.points)
        left = open_image(options.left, memory, "the left image")
        right = open_image(options.right, memory, "the right image")
        cameras = load_cameras(left, right, options.rig, options.poses, options.crs)
        cameras, ties = checked_cameras(cameras, left, right)
        sight = Sight((left, right), (cameras.left, cameras.right), ties)
        miss = SIGMA_PER_MAD * float(np.median(np.hypot(*sight.misses.T)))
        searcher = Searcher(sight, sight.reversed(), max(miss, LEAST_SLACK), options.threshold)
        findings = list(
            in_parallel(lambda pixel: _quietly(searcher, pixel), list(pixels), "Measuring")
        )
        # What the cameras miss by across the lines, they are likely to miss by along them too.
        unexplained = max(miss**2 - float(np.median(ties.sigma)) ** 2, 0)
        points = _placed(cameras, names, pixels, findings, unexplained)
        _warn(cameras, points)
        if output:
            with atomic_file(output, options.overwrite) as partial:
                write_points(partial, points)
    return Measurement(
        points, cameras.units, cameras.crs, output, journal.warnings, journal.timings
    )


def _quietly(searcher: Searcher, pixel: Array) -> Finding:
    """Without a progress bar for each point's own steps."""
    with progress.listening(progress.Listener(), alone=True):
        return searcher.find(pixel)


def _placed(
    cameras: CameraPair, names: list[str], left: Array, findings: list[Finding], variance: float
) -> tuple[MeasuredPoint, ...]:
    right = np.array([each.pixel for each in findings])
    matched = np.isfinite(right[:, 0])
    positions, covariances = np.full((len(left), 3), np.nan), np.full((len(left), 3, 3), np.nan)
    if matched.any():
        a, b = left[matched], right[matched]
        here = cameras.points(a, b)
        slopes = np.stack(
            [(cameras.points(a, b + step) - here) * 10 for step in np.eye(2) / 10], axis=2
        )
        in_image = np.array([each.covariance for each in findings])[matched] + variance * np.eye(2)
        from_match = slopes @ in_image @ slopes.mT
        distances = np.linalg.norm(here - cameras.left.rays(a).origins, axis=1)
        near = np.trace(from_match, axis1=1, axis2=2) < (WORST_RELATIVE_SIGMA * distances) ** 2
        positions[matched], covariances[matched] = (
            here,
            from_match + camera_covariance(cameras, a, b),
        )
        matched[matched] = near
    for values in (right, positions, covariances):
        values[~matched] = np.nan
    return tuple(
        MeasuredPoint(
            names[n],
            left[n],
            each.score,
            right[n],
            positions[n],
            covariances[n],
            None if matched[n] else each.reason or TOO_FAR,
        )
        for n, each in enumerate(findings)
    )


def _warn(cameras: CameraPair, points: tuple[MeasuredPoint, ...]) -> None:
    if failed := sum(point.reason is not None for point in points):
        progress.warn(
            f"{failed} of {len(points)} points could not be measured.", "Each has its reason."
        )
    for caveat in cameras.rig.caveats if cameras.rig else ():
        progress.warn(caveat.message, caveat.remedy)
    if cameras.covariance is None:
        progress.note("The rig states no covariance, so sigma holds only what the images show.")
