"""Which of some images a name in a table stands for."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path, PureWindowsPath

from relief_core.documents.text import names_image
from relief_core.output import PathLike
from relief_core.raster.images import Image

# The least score of a name that has the image's own extension, or none.
OWN_NAME = 4
SIDES = ("left", "right")


def path_of(image: Image) -> Path:
    return image.path.absolute() if image.path else Path(image.name)


def name_scores(written: Iterable[str], images: Sequence[PathLike]) -> dict[str, dict[int, int]]:
    """For each name, how well it fits the images that it fits at all, by their place.

    Its folder counts too, for cam0/1.jpg and cam1/1.jpg. Two images answer to SIDES as well.
    """
    by_stem = defaultdict(set)
    for place, image in enumerate(images):
        by_stem[_key(Path(image).stem)].add(place)
    scores = {}
    for name in set(written):
        file = PureWindowsPath(name.strip())
        fitting = {}
        for place in sorted(by_stem[_key(file.stem)] | by_stem[_key(file.name)]):
            if score := names_image(name, images[place]):
                folder = _key(Path(images[place]).parent.name)
                fitting[place] = 2 * score + (bool(folder) and folder == _key(file.parent.name))
        if not fitting and len(images) == len(SIDES) and name.lower() in SIDES:
            fitting = {SIDES.index(name.lower()): OWN_NAME}
        scores[name] = fitting
    return scores


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
