"""What is worked out once for a rig: the warps that rectify its frames, and the way back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.cameras.frame import FrameCamera, pixel_grid, triangulate
from calib.cameras.pair import MOST_EXPLAINED, STEP, FramePair, root
from relief_core.arrays import Array, unit
from relief_core.errors import ReliefError
from relief_core.options import Span
from relief_core.raster.sources import read_all
from relief_core.raster.windows import Window, tile_windows
from restore.resampling.lattice import positions
from restore.resampling.resample import planned_warp
from stereo.matching.disparity import Disparity
from stereo.matching.windows import nearest_known
from stereo.rectification.frame import ANGULAR, Rectification, rectify_frames
from stereo.rectification.view import RectifiedView
from stereo.sequences.kernel import depths_of

# The search goes this many pixels past infinity, where a rig that has drifted puts the horizon,
# and past the depths that were asked for.
PAST_INFINITY, PAST_LIMITS = 4.0, 2.0
# The cameras' error is tabled at so many places a side, and so many disparities.
NODES, LEVELS = 13, 12
# A ray this near to the image's plane has no depth along the axis to speak of.
LEAST_FORWARD = 0.02
TILE = 1024
# Only a disparity with this many times the median sigma may be a flying pixel.
DOUBTFUL = 2.0


@dataclass(frozen=True, eq=False)
class DepthPlan:
    """`search` bounds the disparities between the two `warps`' results."""

    warps: tuple[Callable[[Array], Array], Callable[[Array], Array]]
    search: Span
    depths: Span
    table: Array
    """See `depths_of`, also for the rest."""
    cameras: Array
    offset: float
    focal: float
    angular: bool

    def maps(self, found: Disparity, coarse: bool) -> Array:
        """Height x width x (depth, sigma), on the left image's own pixels.

        Cameras that are wrong across the epipolar lines are likely as wrong along them, so
        y-parallax that their stated error does not explain is the least error they are given.
        A `coarse` search blurs depth edges, so its flying pixels are dropped.
        """
        stated, parallax = float(np.sqrt(np.median(self.cameras))), found.y_parallax.rms
        floor = parallax**2 if parallax > MOST_EXPLAINED * stated else 0.0
        values, sigma = (read_all(each)[..., 0] for each in (found.values, found.sigma))
        out = np.empty((*self.table.shape[:2], 2), np.float32)
        geometry = self.search, self.offset, self.focal, self.angular
        sample = sigma[::8, ::8][np.isfinite(sigma[::8, ::8])]
        doubtful = DOUBTFUL * float(np.median(sample)) if coarse and len(sample) else np.inf
        depths_of(
            values, sigma, self.table, self.cameras, *geometry, floor, doubtful, self.depths, out
        )
        return out


def plan_depth(cameras: FramePair, depths: Span) -> DepthPlan:
    pair = cameras.left, cameras.right
    whole = rectify_frames(pair, (Window.whole(pair[0].size), Window.whole(pair[1].size)))
    left, right = (
        view.cropped(part.grown(1))
        for view, part in zip(whole.views, whole.covered(pair), strict=True)
    )
    first, second = (
        planned_warp(positions(view.pixels, Window.whole(view.size), camera.size))
        for view, camera in zip((left, right), pair, strict=True)
    )
    table, offset = _table(cameras, whole, left), float(left.window.x - right.window.x)
    angular = whole.projection is ANGULAR

    def disparities(depth: float) -> Array:
        a, b = table[::4, ::4, 2], table[::4, ::4, 3]
        with np.errstate(divide="ignore"):
            return whole.focal * (np.arctan2(a, depth - b) if angular else a / depth) - offset

    margin = PAST_LIMITS if np.isfinite(depths[1]) else PAST_INFINITY
    low = max(float(np.nanmin(disparities(depths[1]))) - margin, -right.size[0])
    high = min(float(np.nanmax(disparities(depths[0]))) + PAST_LIMITS, left.size[0])
    if not low < high:
        raise ReliefError(
            f"The cameras see nothing in common at depths from {depths[0]:g} to {depths[1]:g} "
            f"{cameras.units or 'units'}. Check the unit of --depths."
        )
    search = float(low), float(high)
    variances = _camera_variances(cameras, whole, (left, right), search)
    return DepthPlan(
        (first, second), search, depths, table, variances, offset, whole.focal, angular
    )


def _table(cameras: FramePair, whole: Rectification, view: RectifiedView) -> Array:
    """For each left pixel, its place (u, v) in the view, and its terms a and b of the depth.

    With B the baseline, and a ray that makes the angle alpha with the plane across the base and
    has the component z along the camera's axis: a = B z on a plane, whose rays have unit depth;
    and a = B z cos(alpha), b = B z sin(alpha) in angles, by the law of sines.
    """
    left, (width, height) = cameras.left, cameras.left.size
    base = cameras.right.camera_from_world.position - left.camera_from_world.position
    table = np.zeros((height, width, 4), np.float32)
    for tile in tile_windows(left.size, TILE):
        at = positions(lambda p: whole.on_plane(left, p) - view.window[:2], tile, view.size)
        points = np.stack([at.x, at.y], axis=2).reshape(-1, 2)
        rays = view.rays(points).directions
        forward = rays @ left.camera_from_world.rotation[2]
        forward[~(forward > LEAST_FORWARD)] = np.nan
        sine = rays @ unit(base) if whole.projection is ANGULAR else 0 * forward
        terms = np.linalg.norm(base) * forward * np.array([np.sqrt(1 - sine**2), sine])
        table[tile.slices] = np.column_stack([points, *terms]).reshape(tile.height, tile.width, 4)
    return table


def _camera_variances(
    cameras: FramePair,
    whole: Rectification,
    views: tuple[RectifiedView, RectifiedView],
    search: Span,
) -> Array:
    """NODES x NODES x LEVELS: the variance of the depth that the cameras' errors give, in pixels
    of disparity. Depth is taken in the left camera as it errs, so a shared error cancels."""
    variances = np.zeros((NODES**2, LEVELS), np.float32)
    if cameras.covariance is None:
        return variances.reshape(NODES, NODES, LEVELS)
    left, right = cameras.left, cameras.right
    pixels = np.repeat(pixel_grid(left.size, NODES), LEVELS, axis=0)
    nearest_to_infinity = views[1].window.x - views[0].window.x + PAST_INFINITY
    levels = np.maximum(np.linspace(*search, LEVELS), nearest_to_infinity)
    there = whole.on_plane(left, pixels) - views[0].window[:2]
    there[:, 0] -= np.tile(levels, NODES**2)
    matches, nudged = views[1].pixels(there), views[1].pixels(there - (STEP, 0))
    matches[~((matches >= 0) & (matches <= right.size)).all(axis=1)] = np.nan

    def depth(first: FrameCamera, second: FrameCamera, at: Array) -> Array:
        points = triangulate(first.rays(pixels), second.rays(at)).points
        return first.camera_from_world.apply(points)[:, 2]

    here, count = depth(left, right, matches), len(left.parameter_names)
    per_pixel = depth(left, right, nudged) - here
    for error in STEP * root(cameras.covariance):
        moved = depth(left.perturbed(error[:count]), right.perturbed(error[count:]), matches)
        variances += (((moved - here) / per_pixel) ** 2).reshape(variances.shape)
    if np.isnan(variances).all():
        return np.zeros((NODES, NODES, LEVELS), np.float32)
    # Where the right image has no pixel, the nearest disparity that it has stands in.
    filled = nearest_known(variances[..., None])[0]
    return np.ascontiguousarray(filled.reshape(NODES, NODES, LEVELS), np.float32)
