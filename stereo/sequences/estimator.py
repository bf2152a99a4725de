"""`stereo.DepthEstimator`: metric depth for frame after frame of one rig."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import UsageError
from relief_core.options import DEFAULT_MEMORY
from relief_core.progress import Notice
from relief_core.raster.images import colour, open_image
from relief_core.raster.pairs import BlankImage
from relief_core.raster.sources import read_all
from relief_core.raster.stereo_files import both_views
from stereo.matching.disparity import MatchError
from stereo.sequences.frame_matcher import FrameMatcher
from stereo.sequences.options import EstimatorOptions


class DepthEstimator:
    """Gives the depth and its sigma for each frame of a calibrated rig.

        estimator = stereo.DepthEstimator("rig.json", quality="fast")
        depth, sigma = estimator(left, right)

    The first call plans the maps and checks the rig on its tie points, and so takes longer. After
    that, threads may share the estimator. The options are those of `relief depth`.
    """

    def __init__(
        self,
        rig: Any,
        *,
        depths: str | Sequence[float] | None = None,
        quality: str = "balanced",
        split: str | None = None,
        mask: Any = None,
        mask_left: Any = None,
        mask_right: Any = None,
        pre: str | Sequence[str] = (),
        pre_left: str | Sequence[str] = (),
        pre_right: str | Sequence[str] = (),
        memory: int | str = DEFAULT_MEMORY,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        self._options = EstimatorOptions(**given)
        self._matcher, self._journal = FrameMatcher(self._options), progress.Journal()

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """Of the rig and of the frames so far; each kind is given once."""
        return self._journal.warnings

    @property
    def units(self) -> str | None:
        """Of the depths: the rig's. It is known from the first frame on."""
        return self._matcher.cameras.units if self._matcher.cameras else None

    def __call__(self, left: Any, right: Any = None) -> tuple[Array, Array]:
        """Depth along the left camera's axis, and its sigma, on the left image's pixels.

        The images are arrays or paths. Unknown depths are NaN; so are all those of a frame that
        is blank or does not match, with a warning.
        """
        with progress.listening(self._journal):
            images = self._matcher.views(left, right)
            try:
                self._matcher.set_up(images)
                found = self._matcher.estimate(images)
            except (MatchError, BlankImage) as error:
                self._matcher.warn_once(Notice(str(error), "Such frames get no depths."))
                unknown = np.full(images[0].size[::-1], np.nan, np.float32)
                return unknown, unknown.copy()
            self._matcher.warn_of(found.y_parallax_px, found.warnings, images[0].name)
        return np.ascontiguousarray(found.bands[..., 0]), np.ascontiguousarray(found.bands[..., 1])

    def points(self, depth: Array) -> Array:
        """Height x width x 3: each pixel's point in the left camera's frame; NaN where unknown."""
        if self._matcher.cameras is None or np.shape(depth) != self._rays.shape[:2]:
            raise UsageError("Give a depth map that this estimator made.")
        return self._rays * np.asarray(depth, np.float32)[..., None]

    def point_cloud(self, depth: Array, left: Any = None) -> Any:
        """A depth map's points as an Open3D cloud, coloured by the `left` image if it is given."""
        from stereo.surface.open3d_objects import point_cloud

        points = self.points(depth)
        known = np.isfinite(points[..., 0])
        colours = np.full(points.shape, 180, np.float32)
        if left is not None:
            image = open_image(left)
            if image.size != points.shape[1::-1]:
                image = both_views(image, self._options.split)[0]
            colours = np.nan_to_num(read_all(colour(image)))
        return point_cloud(points[known], colours[known])

    @cached_property
    def _rays(self) -> Array:
        assert self._matcher.cameras
        lens = self._matcher.cameras.left.lens
        pixels = np.indices(lens.size[::-1], np.float64)[::-1].reshape(2, -1).T
        directions = lens.directions(pixels)
        return (directions / directions[:, 2:]).astype(np.float32).reshape(*lens.size[::-1], 3)
