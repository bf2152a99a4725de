"""Opens a pair and its cameras, refusing early what cannot give a surface, and runs the stages."""

import numpy as np

from calib.rig import Rig
from calib.rpc import RpcCamera
from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.images import Image, open_image
from relief_core.tiles import Window, for_each
from restore.chain import AppliedStage
from restore.pair import prepare_pair
from stereo.cameras import CameraPair, given_cameras
from stereo.options import LONLAT, ReconstructOptions
from stereo.pictures import Picture, area_in_pixels, part_of
from stereo.satellite.areas import area_in_degrees, common_areas


def read_pair(
    options: ReconstructOptions, memory: int
) -> tuple[Image, Image, CameraPair | Rig | None]:
    with progress.step("Reading"):
        left = open_image(options.left, memory, "the left image")
        right = open_image(options.right, memory, "the right image")
        for_each(lambda image: image.sample, (left, right), "Decoding")
        _refuse_blank_or_same(left, right)
        return left, right, given_cameras(left, right, options.rig, options.poses, options.crs)


def prepared_pictures(
    images: tuple[Image, Image],
    given: CameraPair | Rig | None,
    options: ReconstructOptions,
    memory: int,
) -> tuple[Picture, Picture, dict[str, tuple[AppliedStage, ...]]]:
    """Of satellite scenes only the common ground is kept; frames stay whole, to be oriented."""
    left, right = images
    roi = _roi(options)
    if isinstance(given, CameraPair) and isinstance(given.left, RpcCamera):
        assert isinstance(given.right, RpcCamera)
        areas = common_areas(given.left, given.right, images, roi)
    else:
        area_in_pixels(roi, left)  # to refuse a wrong one now
        areas = Window.whole(left.size), Window.whole(right.size)
    parts = part_of(left, areas[0]), part_of(right, areas[1])
    with progress.step("Restoring"):
        pair = prepare_pair(*parts, options.pre, options.pre_left, options.pre_right, memory)
    return Picture(left, areas[0], pair.left), Picture(right, areas[1], pair.right), pair.applied


def within_roi(left: Picture, cameras: CameraPair, options: ReconstructOptions) -> Picture:
    """The left picture, cut to `--roi` now that the cameras and the ground's height are known."""
    roi = _roi(options)
    if roi is None:
        return left
    if roi.startswith(LONLAT) and isinstance(cameras.left, RpcCamera):
        return left.narrowed(area_in_degrees(roi, cameras.left, left.image))
    return left.narrowed(area_in_pixels(roi, left.image))


def _roi(options: ReconstructOptions) -> str | None:
    return None if options.roi is None else str(options.roi)


def _refuse_blank_or_same(left: Image, right: Image) -> None:
    for image in (left, right):
        if not image.sample.size or not np.ptp(image.sample, axis=0).any():
            raise ReliefError(f"{image.name} is blank: it has no detail to match. Check the file.")
    if left.size == right.size and np.array_equal(left.sample, right.sample):
        raise ReliefError(
            f"{left.name} and {right.name} are the same picture. Give two photographs that were "
            "taken from different places."
        )
