"""A rectified pair: its two views, cut down to the overlap, and the images resampled onto them."""

import math
from dataclasses import dataclass

import numpy as np

from calib.cameras.pair import FramePair, SatellitePair
from calib.control.ties import Ties
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.options import Span
from relief_core.raster.images import colour
from relief_core.raster.sources import Source, from_array, grey, read_all, reduced
from relief_core.raster.windows import Window
from relief_core.threads import in_parallel
from restore.resampling.resample import warped
from stereo.inputs.datum import dem_frame
from stereo.inputs.pictures import Picture
from stereo.matching.dense import preview_disparity
from stereo.rectification.frame import rectify_frames
from stereo.rectification.view import RectifiedView, disparities_between

PREVIEW_SIDE = 320
# A preview with a smaller share matched says too little of the overlap to crop by.
LEAST_MATCHED = 0.05
# The preview misses thin things nearer and farther than the rest: a share of its range, and of
# its width, is kept beyond it.
RANGE_MARGIN, WIDTH_MARGIN = 0.5, 0.03


@dataclass(frozen=True, eq=False)
class RectifiedPair:
    """`left` and `right` are grey, after their stages; `colour` is the left one as photographed.

    Each is resampled, once, as it is read. `search` bounds the disparities, if anything does.
    """

    views: tuple[RectifiedView, RectifiedView]
    left: Source
    right: Source
    colour: Source
    search: tuple[float, float] | None

    def disparities(self, ties: Ties) -> Array:
        """N x (x, y, disparity) in the left view, for the ties that both views hold."""
        if not len(ties):
            return np.empty((0, 3))
        left, right = self.views[0].points(ties.left), self.views[1].points(ties.right)
        rows = np.column_stack([left, left[:, 0] - right[:, 0]])
        return rows[np.isfinite(rows[:, 2])]


def rectify(
    cameras: FramePair | SatellitePair, left: Picture, right: Picture, heights: Span | None = None
) -> RectifiedPair:
    """`heights` bound the search. A satellite pair has its own."""
    with progress.step("Rectifying"):
        search = None
        if isinstance(cameras, FramePair):
            views = rectify_frames((cameras.left, cameras.right), (left.area, right.area)).views
            views = _cropped_to_overlap(views, (left, right))
            search = heights and disparities_between(views, dem_frame(cameras), heights)
        else:
            from stereo.rectification.satellite import rectify_satellites

            views, search = rectify_satellites(cameras.left, cameras.right, left.area)
    return RectifiedPair(
        views,
        _resampled(grey(left.prepared), left, views[0]),
        _resampled(grey(right.prepared), right, views[1]),
        _resampled(colour(left.original), left, views[0]),
        search,
    )


def _resampled(source: Source, picture: Picture, view: RectifiedView) -> Source:
    return warped(source, view.size, lambda points: view.pixels(points) - picture.corner)


def _cropped_to_overlap(
    views: tuple[RectifiedView, RectifiedView], pictures: tuple[Picture, Picture]
) -> tuple[RectifiedView, RectifiedView]:
    """Which columns overlap depends on the depth, so a small copy of the pair is matched first."""
    factor = math.ceil(max(*views[0].size, *views[1].size) / PREVIEW_SIDE)
    sides = list(zip(views, pictures, strict=True))
    previews = list(in_parallel(lambda side: _preview(*side, factor), sides, "Finding the overlap"))
    try:
        disparity = preview_disparity(*previews)
    except ReliefError:  # the matcher proper will try harder, or say why not
        return views
    found = disparity[np.isfinite(disparity)]
    valid = [np.isfinite(each) for each in previews]
    if not found.size or found.size < LEAST_MATCHED * min(each.sum() for each in valid):
        return views
    least, most = np.percentile(found, [0.1, 99.9])
    margin = RANGE_MARGIN * (most - least) + WIDTH_MARGIN * disparity.shape[1]
    least, most = least - margin, most + margin
    (left_start, left_end), (right_start, right_end) = (_row_spans(each) for each in valid)
    spans = (
        (np.maximum(left_start, right_start + least), np.minimum(left_end, right_end + most)),
        (np.maximum(right_start, left_start - most), np.minimum(right_end, left_end - least)),
    )
    rows = np.flatnonzero(spans[0][0] < spans[0][1])
    cropped = []
    for view, (start, end) in zip(views, spans, strict=True):
        x, y = int(start[rows].min()), int(rows[0])
        part = Window(x, y, int(end[rows].max()) + 1 - x, int(rows[-1]) + 1 - y).grown(2)
        cropped.append(view.cropped(Window(*(factor * n for n in part)).clipped(view.size)))
    return cropped[0], cropped[1]


def _preview(view: RectifiedView, picture: Picture, factor: int) -> Array:
    small = read_all(reduced(grey(picture.prepared), factor))
    return rectified_small(view, picture, small, factor)[..., 0]


def rectified_small(view: RectifiedView, picture: Picture, small: Array, factor: int) -> Array:
    """A copy of a picture that was `reduced` by `factor`, on its view reduced by the same."""
    offset = (factor - 1) / 2

    def in_small(points: Array) -> Array:
        return (view.pixels(points * factor + offset) - picture.corner - offset) / factor

    size = max(view.size[0] // factor, 1), max(view.size[1] // factor, 1)
    return read_all(warped(from_array(small), size, in_small))


def _row_spans(valid: Array) -> tuple[Array, Array]:
    columns = np.arange(valid.shape[1])
    return np.where(valid, columns, np.inf).min(axis=1), np.where(valid, columns, -np.inf).max(
        axis=1
    )
