"""One pair of a survey, by the pair's own code, as a DEM on the survey's grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from calib.cameras.pair import FramePair, SatellitePair
from calib.control.ties import Ties
from calib.orientation.given import WRONG_ERROR, error_scale
from calib.orientation.pair import OrientedPair
from calib.orientation.satellite.overlap import seen_in
from calib.orientation.satellite.pointing import tied_together
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.options import Span
from relief_core.raster.geotiff import write_raster
from relief_core.raster.sources import Computed, cropped, sampled
from relief_core.raster.windows import Window
from restore.framework.syntax import files_named
from stereo.inputs.heights import within_heights
from stereo.inputs.pictures import Picture, prepared_pictures, tie_points
from stereo.matching.verdict import trusted_match
from stereo.rectification.pair import rectify
from stereo.surface.dem import LAYERS, Dem, grid_dem
from stereo.surface.points import triangulate_points
from stereo.surveys.shots import Shot, Thumbnail
from stereo.surveys.site import Site, SiteGrid
from stereo.surveys.workspace import PermanentError

HEIGHTS, SAMPLES, THUMBNAILS = "heights.tif", "samples.npy", ("left.npz", "right.npz")
# With fewer of the block's tie points than this, a pair finds its own.
ENOUGH_TIES = 25


@dataclass(frozen=True, eq=False)
class PairJob:
    """Writes HEIGHTS, with the height and its shared and local sigma; SAMPLES, rows of column,
    row, height and local sigma at every `stride`-th cell of the grid; and the THUMBNAILS."""

    shots: tuple[Shot, Shot]
    cameras: FramePair | SatellitePair
    ties: Ties
    wanted: Window
    """Of the left image."""
    box: Array
    """The least and the greatest (x, y) that it may give."""
    site: Site
    grid: SiteGrid
    stride: int
    stages: Sequence[str]
    quality: str
    heights: Span | None

    @property
    def subject(self) -> str:
        return f"{self.shots[0].name} with {self.shots[1].name}"

    @property
    def reads(self) -> list[Path]:
        stages = [file for stage in self.stages for file in files_named(stage)]
        return [*self.shots[0].reads, *self.shots[1].reads, *stages]

    def __call__(self, folder: Path, memory: int) -> dict[str, Any]:
        (first, first_masked), (second, second_masked) = (s.opened(memory) for s in self.shots)
        areas, stages = (self.shots[0].area, self.shots[1].area), (self.stages, (), ())
        left, right, applied = prepared_pictures(
            (first, second), (first_masked, second_masked), areas, stages, memory
        )
        for shot, picture, name in zip(self.shots, (left, right), THUMBNAILS, strict=True):
            Thumbnail.of(picture.original, shot.factor).save(folder / name)
        try:
            dem, figures = self._surface(left, right, memory)
        except ReliefError as error:
            if isinstance(error.__cause__, OSError):
                raise
            raise PermanentError(str(error)) from error
        return figures | self._kept(dem, folder) | {"stages": applied}

    def _surface(self, left: Picture, right: Picture, memory: int) -> tuple[Dem, dict[str, Any]]:
        left, geoid = left.narrowed(self.wanted), self.site.geoid
        if isinstance(self.cameras, SatellitePair):
            left = left.narrowed(seen_in(self.cameras.left, self.cameras.right, right.area))
            right = right.narrowed(seen_in(self.cameras.right, self.cameras.left, left.area))
        orientation, searched = within_heights(self._oriented(left, right), self.heights, geoid)
        cameras = orientation.cameras
        pair = rectify(cameras, left, right, searched)
        disparity = trusted_match(pair, orientation, self.subject, self.quality, memory)
        points = triangulate_points(cameras, pair, disparity, geoid, self.heights, memory)
        return grid_dem(points, None, self.grid.cell_size, memory, self.box), {
            "matched_share": disparity.matched_share,
            "interpolated_share": disparity.interpolated_share,
            "median_sigma_px": disparity.median_sigma,
            "y_parallax_px": disparity.y_parallax.rms,
            "height_per_pixel": np.median(points.samples.height_per_pixel),
            "median_matching_sigma": np.median(points.samples.matching_sigma),
            "median_camera_sigma": np.median(points.samples.camera_sigma),
        }

    def _oriented(self, left: Picture, right: Picture) -> OrientedPair:
        cameras, ties = self.cameras, self.ties
        if isinstance(cameras, SatellitePair):  # the block's ties sample only a few windows
            pointing = tied_together(cameras, tie_points(left, right), self.subject)
            return OrientedPair(pointing.cameras, pointing.ties, "rpc", {})
        if len(ties) < ENOUGH_TIES:
            ties = max(ties, tie_points(left, right), key=len)
        errors = cameras.reprojection_errors(ties.left, ties.right)
        return OrientedPair(cameras, ties[errors < WRONG_ERROR * error_scale(cameras)], "given", {})

    def _kept(self, dem: Dem, folder: Path) -> dict[str, Any]:
        def layers(window: Window) -> Array:
            height, sigma, local = (dem.sources[name].read(window) for name in LAYERS[:3])
            shared = np.sqrt(np.maximum((sigma - local) * (sigma + local), 0))
            # A hundredth of a sigma is no loss, and without it the file is a third smaller.
            return np.dstack([height, _rounded(shared), _rounded(local)])

        source, window = Computed(dem.size, 3, layers), self.grid.window_of(dem.transform, dem.size)
        write_raster(folder / HEIGHTS, source, overviews=False)
        x, y = -window.x % self.stride, -window.y % self.stride
        rest = Window(x, y, max(window.width - x, 1), max(window.height - y, 1))
        values = sampled(cropped(source, rest), self.stride)
        rows, columns = np.nonzero(np.isfinite(values[..., 0]))
        cells = self.stride * np.column_stack([columns, rows]) + (window.x + x, window.y + y)
        np.save(folder / SAMPLES, np.column_stack([cells, values[rows, columns][:, ::2]]))
        return {"window": window, "cells": dem.cells}


def _rounded(values: Array) -> Array:
    """To eight bits of the mantissa."""
    return (values.view(np.uint32) & np.uint32(0xFFFF8000)).view(np.float32)
