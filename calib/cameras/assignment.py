"""Gives each image of a pair its camera from a rig."""

from calib.cameras.rig import Rig
from relief_core import progress
from relief_core.arrays import Size
from relief_core.documents.text import names_image
from relief_core.errors import ReliefError
from relief_core.raster.images import Image

# What `names_image` gives a name with its extension. "left" alone does not overrule the order.
WHOLE_NAME = 3


def rig_for_pair(rig: Rig, left: Image, right: Image, name: str = "the rig") -> Rig:
    """A rig of two cameras, at the sizes of the images. `name` is the rig file's.

    Cameras pair with images in order, unless they have the images' file names, which in a
    larger rig may lack the extension. A single camera serves both, without its pose.
    """
    if len(rig.cameras) == 1:
        pair = rig.with_poses([None]).selected([0, 0])
    else:
        pair = rig.selected(_chosen(rig, left, right, name))
    for camera, image in zip(pair.cameras, (left, right), strict=True):
        if image.size == camera.size:
            continue
        sizes = (
            f"{image.name} is {image.size[0]} x {image.size[1]}, but camera "
            f'"{camera.name}" in {name} was calibrated at {camera.size[0]} x {camera.size[1]}.'
        )
        if is_resized(image.size, camera.size):
            remedy = "The lens was scaled to fit, which is right if it was resized and not cropped."
            progress.warn(sizes, remedy)
        elif is_resized(image.size[::-1], camera.size):
            raise ReliefError(
                f"{sizes} The image seems to have been rotated; use the original file."
            )
        else:
            raise ReliefError(
                f"{sizes} It is cropped, or from another camera; use the original file."
            )
    return pair.resized([left.size, right.size])


def is_resized(size: Size, original: Size) -> bool:
    """Whether one scale turns `original` into `size`, give or take the rounding to pixels.

    A difference of a few pixels is a trimmed border, not a resizing.
    """
    across, down = size[0] / original[0], size[1] / original[1]
    same_shape = abs(across - down) < 1 / original[0] + 1 / original[1]
    return size == original or (same_shape and abs(across - 1) > 0.02)


def _chosen(rig: Rig, left: Image, right: Image, name: str) -> list[int]:
    named, least = [], 1 if len(rig.cameras) > 2 else WHOLE_NAME
    for image in (left, right):
        scores = [names_image(camera.name, image.name) for camera in rig.cameras]
        if max(scores) >= least and scores.count(max(scores)) == 1:
            named.append(scores.index(max(scores)))
    if len(set(named)) == 2:
        return named
    if len(rig.cameras) > 2:
        progress.warn(
            f"{name} has {len(rig.cameras)} cameras, and the first two are used.",
            "To choose others, name each camera after its image.",
        )
    return [0, 1]
