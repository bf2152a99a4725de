"""Gives an image, or each of a pair, its camera from a rig."""

import operator
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path, PureWindowsPath

from calib.cameras.rig import Rig
from relief_core import progress
from relief_core.arrays import Size
from relief_core.documents.text import names_image
from relief_core.errors import ReliefError, UsageError, nearest
from relief_core.frames.files import tokens
from relief_core.raster.images import Image

# What `names_image` gives a name with its extension. "left" alone does not overrule the order.
WHOLE_NAME = 3
# Keys of a rig's provenance. The first lists the cameras' names for each reconstruction, a world
# of its own. The second names the two cameras that take colour images, where the others do not.
RECONSTRUCTIONS, COLOUR_CAMERAS = "reconstructions", "colour_cameras"


def rig_for_pair(rig: Rig, left: Image, right: Image, name: str = "the rig") -> Rig:
    """A rig of two cameras, at the sizes of the images. `name` is the rig file's.

    Cameras pair with images in order, unless they have the images' file names, and folders if
    they state any. In a larger rig a name may lack the extension, or be that of the image's
    folder. A single camera serves both, without its pose.
    """
    if len(rig.cameras) == 1:
        pair = rig.with_poses([None]).selected([0, 0])
    else:
        pair = _in_one_world(rig.selected(_chosen(rig, left, right, name)), name)
    return at_sizes_of(pair, (left, right), name)


def camera_for_image(
    rig: Rig, image: Image, asked: str | None, name: str = "the rig", flag: str | None = "--camera"
) -> Rig:
    """A rig of one camera: the one `asked` for, or the only one, or the one that the image's name
    or folder tells."""
    names = [camera.name for camera in rig.cameras]
    if asked is not None and asked not in names:
        raise UsageError(f'{name} has no camera "{asked}". {nearest(asked, names)}')
    found = [0] if len(names) == 1 else _named_after(rig, image)
    for word in [Path(image.name).stem, *_folders(image)[-1:]] if not found else ():
        words = set(tokens(word))
        found = found or [n for n, each in enumerate(names) if words >= set(tokens(each))]
    if asked is not None:
        found = [names.index(asked)]
    elif len(found) != 1:
        found = [n for n, c in enumerate(rig.cameras) if is_resized(image.size, c.size)] or [0]
        if len({rig.cameras[n].lens for n in found}) > 1:
            progress.warn(
                f'{image.name} is taken to be from camera "{names[found[0]]}" of {name}.',
                f"Name another with {flag}."
                if flag
                else "To choose another, name it after the image.",
            )
    return at_sizes_of(rig.selected(found[:1]), (image,), name)


def cameras_named_after(rig: Rig, images: Sequence[Image]) -> dict[int, int]:
    """For each image that has a camera of its own in the rig, that camera."""

    def stem(name: str) -> str:
        return re.sub(r"\.[a-z]\w{1,3}$", "", _plain([PureWindowsPath(name).name])[0])

    cameras, repeats = defaultdict(list), Counter(stem(image.name) for image in images)
    for index, camera in enumerate(rig.cameras):
        cameras[stem(camera.name)].append(index)
    found = {}
    for index, image in enumerate(images):
        own = cameras[stem(image.name)]
        if own and len(own) * repeats[stem(image.name)] > 1:  # the folders must tell
            own = _named_after(rig, image)
        if len(own) == 1:
            found[index] = own[0]
    uses = Counter(found.values())
    return {image: camera for image, camera in found.items() if uses[camera] == 1}


def at_sizes_of(rig: Rig, images: Sequence[Image], name: str) -> Rig:
    """In a block, one warning stands for all the images that were resized alike."""
    changes = [(camera.size, image.size) for camera, image in zip(rig.cameras, images, strict=True)]
    counts, told = Counter(changes), set()
    for camera, image, change in zip(rig.cameras, images, changes, strict=True):
        if image.size == camera.size or change in told:
            continue
        sizes = (
            f"{image.name} is {image.size[0]} x {image.size[1]}, but camera "
            f'"{camera.name}" in {name} was calibrated at {camera.size[0]} x {camera.size[1]}.'
        )
        if is_resized(image.size, camera.size):
            remedy = "The lens was scaled to fit, which is right if it was resized and not cropped."
            if counts[change] > 2:
                told.add(change)
                remedy += f" So were those of {counts[change] - 1} more images."
            progress.warn(sizes, remedy)
        elif is_resized(image.size[::-1], camera.size):
            raise ReliefError(
                f"{sizes} The image seems to have been rotated; use the original file."
            )
        else:
            raise ReliefError(
                f"{sizes} It is cropped, or from another camera; use the original file."
            )
    return rig.resized([image.size for image in images])


def is_resized(size: Size, original: Size) -> bool:
    """Whether one scale turns `original` into `size`, give or take the rounding to pixels.

    A difference of a few pixels is a trimmed border, not a resizing.
    """
    across, down = size[0] / original[0], size[1] / original[1]
    same_shape = abs(across - down) < 1 / original[0] + 1 / original[1]
    return size == original or (same_shape and abs(across - 1) > 0.02)


def reconstructions(rig: Rig) -> list[list[str]]:
    listed = rig.provenance.get(RECONSTRUCTIONS)
    return [each for each in listed if isinstance(each, list)] if isinstance(listed, list) else []


def _in_one_world(pair: Rig, name: str) -> Rig:
    """Cameras of two reconstructions keep their lenses, but their poses say nothing of the pair."""
    if not (parts := reconstructions(pair)):
        return pair
    first, second = (camera.name for camera in pair.cameras)
    rest = {key: value for key, value in pair.provenance.items() if key != RECONSTRUCTIONS}
    pair = replace(pair, provenance=rest)
    if not any((first in part) != (second in part) for part in parts):
        return pair
    progress.warn(
        f"{first} and {second} are in separate reconstructions of {name}, so their poses are not "
        "used.",
        "To use them, choose two images of the same one.",
    )
    return replace(pair.with_poses([None, None]), units=None, crs=None)


def _chosen(rig: Rig, left: Image, right: Image, name: str) -> list[int]:
    first, second = found = [_named_after(rig, image) for image in (left, right)]
    if len(first) == len(second) == 1 and first != second:
        return first + second
    if len(rig.cameras) == 2:
        if (first, second) not in (([1], []), ([], [0])):
            return [0, 1]
        named, other = (left, right) if first else (right, left)
        progress.warn(
            f"{name} has a camera named after {named.name}, so {other.name} takes the other.",
            "To pair them in order, rename that camera.",
        )
        return [1, 0]
    remedy = "Name each camera after its image, or keep the images in the folders that it names."
    for image, indexes in zip((left, right), found, strict=True):
        if len(indexes) > 1:
            names = " or ".join(f'"{rig.cameras[index].name}"' for index in indexes[:3])
            raise ReliefError(f"{_shown(image)} could be camera {names} of {name}. {remedy}")
    if first and second:
        both = f"{_shown(left)} and {_shown(right)}"
        camera = rig.cameras[first[0]].name
        raise ReliefError(f'{both} both fit camera "{camera}" of {name}. {remedy}')
    in_order = first in ([], [0]) and second in ([], [1])
    if (first or second) and (_lists_images(rig) or not in_order):
        raise ReliefError(f"{name} has no camera for {_shown(right if first else left)}. {remedy}")
    for image in (left, right):
        if any(names_image(camera.name, image.name) >= WHOLE_NAME for camera in rig.cameras):
            raise ReliefError(f"{name} has no camera for {_shown(image)}. {remedy}")
    colour = rig.provenance.get(COLOUR_CAMERAS)
    if isinstance(colour, list) and min(left.bands, right.bands) >= 3:
        indexes = [n for n, camera in enumerate(rig.cameras) if camera.name in colour]
        if len(indexes) == 2:
            progress.note(f"The images are in colour, so they take the colour cameras of {name}.")
            return indexes
    progress.warn(
        f"{name} has {len(rig.cameras)} cameras, and the first two are used.",
        "To choose others, name each camera after its image.",
    )
    return [0, 1]


def _lists_images(rig: Rig) -> bool:
    """Whether the cameras are single exposures, as a reconstruction's are, not a rig's heads."""
    suffixes = (re.search(r"\.[A-Za-z]\w{1,3}$", camera.name) for camera in rig.cameras)
    return bool(reconstructions(rig)) or all(suffixes)


def _named_after(rig: Rig, image: Image) -> list[int]:
    """The cameras whose names fit an image best: by the folders that they state, then the file.

    Where the rig knows the image's folder, a camera in another folder is not the image's.
    """
    folders = _folders(image)
    stated = [_plain(PureWindowsPath(camera.name).parent.parts) for camera in rig.cameras]
    depths = [_shared_depth(each, folders) for each in stated]
    least, deepest = 1 if len(rig.cameras) > 2 or reconstructions(rig) else WHOLE_NAME, max(depths)
    ranks = {
        index: (depth, score)
        for index, (camera, depth) in enumerate(zip(rig.cameras, depths, strict=True))
        if (score := names_image(camera.name, image.name)) >= least
        and depth in (deepest, len(stated[index]))
    }
    if ranks:
        best = max(ranks.values())
        return [index for index, rank in ranks.items() if rank == best]
    # The heads of a larger rig have a folder each: cam2/0001.png, or image_02/data/0001.png.
    names = [_unpadded(each) for each in _plain([camera.name for camera in rig.cameras])]
    for folder in map(_unpadded, folders[:-3:-1] if len(names) > 2 else []):
        if folder in names:
            return [index for index, each in enumerate(names) if each == folder]
    return []


def _shared_depth(first: list[str], second: list[str]) -> int:
    """How many folders two paths have in common, counted up from the file."""
    return len(list(takewhile(bool, map(operator.eq, first[::-1], second[::-1]))))


def _folders(image: Image) -> list[str]:
    return _plain(Path(os.path.normpath(image.path.absolute())).parent.parts) if image.path else []


def _plain(names: Sequence[str]) -> list[str]:
    return [unicodedata.normalize("NFC", name).casefold() for name in names]


def _unpadded(name: str) -> str:
    return re.sub(r"(?<!\d)0+(?=\d)", "", name)


def _shown(image: Image) -> str:
    return str(image.path or image.name)
