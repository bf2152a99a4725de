"""A sample grid of a few thousand points, from which all that varies slowly is taken."""

import math
from dataclasses import dataclass

import numpy as np

from calib.cameras.pair import CameraPair, unexplained_parallax
from calib.cameras.pose import Pose
from calib.control.geoid import Geoid
from relief_core import progress
from relief_core.arrays import Array, unit
from relief_core.errors import ReliefError
from relief_core.options import Span
from relief_core.raster.sources import sampled
from restore.resampling.resample import sample
from stereo.matching.disparity import Disparity
from stereo.matching.windows import nearest_known
from stereo.rectification.view import RectifiedView
from stereo.surface.extent import LEAST_ANGLE, Extent, extent_of

SIDE = 72
LEAST_POINTS = 12
# Matches behind the cameras are rare flukes, unless the cameras are wrong.
MOST_BEHIND = 0.5
# Fewer far points than this share are strays, which no user would miss.
WORTH_A_NOTE = 0.002
UPPER_TRIANGLE = np.triu_indices(3)


@dataclass(frozen=True, eq=False)
class SampleGrid:
    """`points` are N x 3 in the DEM's frame, and the other N-arrays belong to them."""

    points: Array
    gsd: Array
    """The ground sample distance there."""
    height_per_pixel: Array
    """The height that a pixel of disparity stands for."""
    matching_sigma: Array
    camera_sigma: Array
    """The two parts of the height's error on level ground."""
    unexplained_px: float
    extent: Extent
    stride: int
    fields: Array
    """On a grid of that stride over the left view: the upper triangle of the cameras'
    covariance, over the squared move per pixel of disparity, and the geoid's height."""

    def fields_at(self, points: Array) -> Array:
        rows, columns, _ = self.fields.shape
        x, y = np.clip(points / self.stride, 0, (columns - 1, rows - 1)).T
        return sample(self.fields, x, y, "bilinear")


def sample_grid(
    cameras: CameraPair,
    views: tuple[RectifiedView, RectifiedView],
    disparity: Disparity,
    dem_from_world: Pose,
    geoid: Geoid | None,
    heights: Span | None,
) -> SampleGrid:
    stride = math.ceil(math.sqrt(math.prod(views[0].size)) / SIDE)
    values, sigmas = (sampled(each, stride)[..., 0] for each in (disparity.values, disparity.sigma))
    rows, columns = np.nonzero(np.isfinite(values))
    in_left = stride * np.column_stack([columns, rows]).astype(np.float64)
    in_right = in_left + np.column_stack([-values[rows, columns], disparity.y_parallax(in_left)])
    left, right = views[0].pixels(in_left), views[1].pixels(in_right)
    points = cameras.points(left, right)
    rays = views[0].rays(in_left), views[1].rays(in_right)
    angles = np.degrees(np.linalg.norm(np.subtract(*(unit(r.directions) for r in rays)), axis=1))
    # Rays to the sky may as well diverge as intersect.
    telling = np.isfinite(points[:, 0]) | (angles > LEAST_ANGLE)
    _check_in_front(points[telling])
    per_pixel = (cameras.points(left, views[1].pixels(in_right - (0.1, 0))) - points) / 0.1
    turn = dem_from_world.rotation @ cameras.map_by_world(points)
    per_pixel = np.einsum("nij,nj->ni", turn, per_pixel)
    covariance = turn @ cameras.point_covariance(left, right) @ turn.mT
    relative = covariance[:, *UPPER_TRIANGLE] / np.sum(per_pixel**2, axis=1, keepdims=True)
    sizes = cameras.gsd(left, points)
    kept = np.isfinite(relative).all(axis=1) & np.isfinite(sizes)
    _check_in_front(np.where(kept[:, None], points, np.nan)[telling])
    local = dem_from_world.apply(cameras.to_map(points))
    distances = np.linalg.norm(points - rays[0].origins, axis=1)
    extent = extent_of(local[kept], distances[kept], angles[kept], heights)
    if (far := distances > extent.distance).mean() > WORTH_A_NOTE:
        progress.note(
            f"{far.mean():.1%} of the matches are left out as too far for this base: they lie "
            f"beyond {extent.distance:.3g} from the camera. Give --roi to reconstruct them alone."
        )
    kept &= ~far & extent.covers(local)
    undulation = geoid.heights(local[kept]) if geoid else np.zeros(kept.sum())
    fields = np.full((*values.shape, 7), np.nan, np.float32)
    fields[rows[kept], columns[kept]] = np.column_stack([relative[kept], undulation])
    height_per_pixel = np.abs(per_pixel[kept, 2])
    unexplained = unexplained_parallax(disparity.y_parallax.rms, covariance[kept], per_pixel[kept])
    return SampleGrid(
        local[kept] - np.outer(undulation, (0, 0, 1)),
        sizes[kept],
        height_per_pixel,
        height_per_pixel * sigmas[rows, columns][kept],
        np.maximum(np.sqrt(covariance[kept, 2, 2]), height_per_pixel * unexplained),
        unexplained,
        extent,
        stride,
        nearest_known(fields)[0],
    )


def _check_in_front(points: Array) -> None:
    in_front = int(np.isfinite(points[:, 0]).sum())
    if len(points) < LEAST_POINTS:
        raise ReliefError("Almost none of the pair could be matched. Check that it overlaps.")
    if in_front < max(LEAST_POINTS, (1 - MOST_BEHIND) * len(points)):
        raise ReliefError(
            "The matched rays intersect behind the cameras. Left and right may be swapped, or the "
            "poses belong to other images."
        )
