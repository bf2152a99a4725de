"""The images of a satellite block: their models on one map, and windows of their pixels."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

from calib.cameras.rpc import Rpc, RpcCamera
from calib.control.map_frame import world_crs
from calib.formats.rpc import read_rpc
from calib.orientation.block.photos import Photo, Pixels, masked
from calib.orientation.satellite.overlap import centre_of
from relief_core import progress
from relief_core.errors import ReliefError, UsageError
from relief_core.frames.files import FrameReader
from relief_core.geodesy.crs import WGS84
from relief_core.raster.images import with_pixels
from relief_core.raster.rpc_files import side_names
from relief_core.raster.sources import Source, cropped, from_array, grey, read_all
from relief_core.raster.windows import Window
from restore.framework.chain import prepare_image

# The rig file holds the whole covariance, and with more images it passes a text file's limit.
MOST_IMAGES = 500
# One map serves for this far around the block's middle, in degrees of arc: about 500 km.
REACH = 4.5


@dataclass(frozen=True, eq=False)
class Models:
    """The images that have a usable RPC model, and by name why the others have none."""

    found: dict[Photo, Rpc]
    left_out: dict[str, str]


def rpc_models(photos: Sequence[Photo]) -> Models | None:
    """None for a block of frame cameras. A mix of both kinds is refused."""

    @cache
    def files_in(folder: Path) -> set[str]:
        with suppress(OSError):
            return {file.name.lower() for file in folder.iterdir()}
        return set()

    found, left_out, lacking = {}, {}, []
    for photo in photos:
        # Each folder is listed once: a flight may have thousands of images in it.
        beside = photo.path and files_in(photo.path.parent).intersection(side_names(photo.path))
        try:
            if (beside or photo.metadata("RPC")) and (rpc := read_rpc(photo)):
                centre_of(rpc, photo)
                found[photo] = rpc
            else:
                lacking.append(photo)
        except ReliefError as error:
            left_out[photo.name] = str(error)
    if not found and len(left_out) <= len(lacking):
        return None
    # A product's folder holds previews and maps too, and those are no photographs.
    frames = [photo for photo in lacking if not photo.crs]
    tagged = [photo for photo in frames if photo.tags.focal_mm]
    if found and (tagged or len(frames) > len(found)):
        raise ReliefError(
            f"{next(iter(found)).name} has an RPC model, but {(tagged or frames)[0].name} has "
            "none. Adjust satellite images and photographs apart, or put each image's .RPB, "
            "_RPC.TXT or .geom file beside it, under the same name."
        )
    if len(found) > MOST_IMAGES:
        raise UsageError(f"A satellite block has at most {MOST_IMAGES} images, not {len(found):,}.")
    return Models(found, left_out | {photo.name: "It has no RPC model." for photo in lacking})


@dataclass(frozen=True, eq=False)
class Scenes:
    """`cameras` are uncorrected, one for each of `pixels.photos`."""

    cameras: Sequence[RpcCamera]
    pixels: Pixels
    broken: dict[int, str] = field(default_factory=dict)
    """Why an image's pixels could not be read, once that has happened."""

    def name(self, image: int) -> str:
        return self.pixels.photos[image].name

    def window(self, index: int, area: Window) -> Source | None:
        """In grey, masked, after its stages, and in memory; None if the file is broken."""
        pixels, photo = self.pixels, self.pixels.photos[index]
        if index in self.broken:
            return None
        try:
            image = FrameReader(pixels.memory).open(photo.given, photo.name)
            image = masked(image, pixels.masks[index], pixels.memory)
            part = with_pixels(image, cropped(image, area))
            return from_array(read_all(grey(prepare_image(part, pixels.stages, pixels.memory))))
        except ReliefError as error:
            self.broken[index] = str(error)
            return None


def on_one_map(models: Models, wanted: str | None) -> tuple[dict[Photo, RpcCamera], dict[str, str]]:
    """The cameras, on the map of the place where most are; and why the others are left out."""
    places = np.array([centre_of(rpc, photo) for photo, rpc in models.found.items()])
    east, north = np.radians(places[:, :2]).T
    up = np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )
    near = up @ up.T > np.cos(np.radians(REACH))
    middle = int(near.sum(axis=1).argmax())
    crs, notices = world_crs(places[middle], WGS84, wanted)
    for notice in notices:
        progress.warn(notice.message, notice.remedy)
    cameras, far = {}, {}
    for (photo, rpc), close in zip(models.found.items(), near[middle], strict=True):
        if close:
            cameras[photo] = RpcCamera(rpc, photo.size, crs, rpc.heights)
        else:
            far[photo.name] = "By its RPC model, it shows another part of the world."
    return cameras, far
