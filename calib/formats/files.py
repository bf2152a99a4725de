"""Reads a rig from any known format, and writes our own."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from calib.cameras.rig import Rig
from calib.formats.finding import load
from calib.formats.foreign import Document
from calib.formats.native import numbers, rig_document, rig_from_document
from relief_core import progress
from relief_core.arrays import Size
from relief_core.errors import ReliefError
from relief_core.output import PathLike, atomic_file, json_text

# A principal point lies this near the middle, as a share of each side, in nearly every camera.
# That of an image resized by a quarter does not.
OFF_CENTRE = 0.08


def read_rig(path: PathLike | Rig, *, image_sizes: Sequence[Size] = ()) -> Rig:
    """Read a rig: relief's, OpenCV's, ROS's, Kalibr's, COLMAP's or Middlebury's.

    Many OpenCV files state no image size. Pass `image_sizes`, those of the images that the rig
    is for, in order: such a file takes them, with a warning, if its principal points agree.
    """

    def size_of(index: int, camera: Document) -> Size:
        unstated = f"{path} does not state the size of its images"
        remedy = f"State it: relief convert {path} --size WxH --to relief -o rig.json"
        if not image_sizes:
            raise ReliefError(f"{unstated}. {remedy}")
        width, height = image_sizes[min(index, len(image_sizes) - 1)]
        cx, cy = numbers([camera.get("cx"), camera.get("cy")], (2,), f"{path}: the principal point")
        if max(abs(cx / width - 0.5), abs(cy / height - 0.5)) > OFF_CENTRE:
            raise ReliefError(
                f"{unstated}, and its principal point ({cx:.0f}, {cy:.0f}) is far from the middle "
                f"of {width} x {height}. {remedy}"
            )
        progress.warn(f"{unstated}; it is taken to be for {width} x {height}.", remedy)
        return width, height

    return path if isinstance(path, Rig) else read_any(path, size_of)[1]


def read_any(path: PathLike, size_of: Callable[[int, Document], Size]) -> tuple[str, Rig]:
    """The name of the file's format, and its rig. `size_of` serves cameras that state no size."""
    if not isinstance(path, str | os.PathLike):
        raise ReliefError(f"Expected a rig or the path of one, not a {type(path).__name__}.")
    kind, document = load(Path(path))
    for index, camera in enumerate(document["cameras"] if kind != "relief" else []):
        if camera.get("size") is None:
            camera["size"] = size_of(index, camera)
    return kind, rig_from_document(document, str(path))


def write_rig(rig: Rig, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a rig file in relief's own format."""
    with atomic_file(path, overwrite) as file:
        file.write_text(json_text(rig_document(rig)), encoding="utf-8")
