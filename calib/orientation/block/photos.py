"""The images of a block: their names, their tags, and the way to their pixels."""

import json
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from relief_core import limits, progress
from relief_core.arrays import Size
from relief_core.errors import ReliefError, UsageError
from relief_core.frames.files import IMAGE_SUFFIXES, FrameReader, frames_among, listed
from relief_core.raster.exif import CameraTags
from relief_core.raster.images import Image, open_image
from relief_core.raster.sources import Source, grey
from relief_core.threads import in_parallel, on_one_thread, threads_within
from restore.framework.chain import checked, prepare_image
from restore.masking.masks import with_mask

# What working on one image takes: SIFT's pyramid, and the image decoded and in grey.
WORK_BYTES, BYTES_PER_PIXEL = 300_000_000, 16

Outcome = TypeVar("Outcome")


class Photo(Image):
    """What is known of an image without its pixels, so that thousands hold no file open."""

    def __init__(self, name: str, given: Any, image: Image) -> None:
        self.name, self.given, self.path = name, given, image.path
        self.size, self.bands, self.dtype = image.size, image.bands, image.dtype
        self.transform, self.crs = image.transform, image.crs
        self.tags: CameraTags = image.tags
        self._rpc = image.metadata("RPC")

    def metadata(self, domain: str | None = None) -> dict[str, str]:
        return self._rpc if domain == "RPC" else {}


def open_photos(given: Sequence[Any]) -> tuple[list[Photo], dict[str, str]]:
    """The images that can be opened, and by name why the others cannot."""
    items: list[Any] = []
    products_in = cache(_products_in)
    for each in given:
        files = listed(each) if isinstance(each, Path) else []
        # An orthophoto matches the photographs that it was made from, and would bend their block.
        if own := {file for file in files if file.name in products_in(file.parent)}:
            progress.note("The products of an earlier run are not taken for photographs.")
            files = [file for file in files if file not in own]
            if each in own:
                continue
        found = frames_among(files) or (files if files == [each] else [])
        if isinstance(each, Path) and not found:
            raise ReliefError(f"There are no images in {each}. Check the name and the folder.")
        items += found or [each]
    items = list(
        {each.resolve() if isinstance(each, Path) else id(each): each for each in items}.values()
    )
    if not 2 <= len(items) <= limits.BLOCK_IMAGES:
        raise UsageError(
            f"A block has from 2 to {limits.BLOCK_IMAGES:,} images, not {len(items):,}."
        )
    photos, broken, reader = [], {}, FrameReader()
    with progress.step("Reading the tags", len(items)) as step:
        for name, item in zip(_names(items), items, strict=True):
            try:
                photos.append(Photo(name, item, reader.open(item, name)))
            except ReliefError as error:
                broken[name] = str(error)
            step.advance()
    return photos, broken


def _products_in(folder: Path) -> set[str]:
    """The names of the files that `survey` or `reconstruct` wrote there, by their summary."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        summary = json.loads((folder / "summary.json").read_bytes())
        if summary["format"] == "relief-summary":
            beside = ["mesh.mtl", "mesh.jpg"] * ("mesh.obj" in summary["products"])
            return {"summary.json", *summary["products"], *beside}
    return set()


def _names(items: Sequence[Any]) -> list[str]:
    """File names; with as many of their folders as tell them apart, if any repeats."""
    paths = [
        Path(os.path.abspath(each)).parts if isinstance(each, Path) else (f"image{number}",)  # noqa: PTH100
        for number, each in enumerate(items, 1)
    ]
    for depth in range(1, max(map(len, paths)) + 1):
        names = ["/".join(parts[-depth:]) for parts in paths]
        if max(Counter(name.casefold() for name in names).values()) == 1:
            break
    return names


def masks_of(photos: Sequence[Photo], given: Any, memory: int) -> list[Any]:
    """Each image's mask, as a path or an array, or None.

    One mask serves every image of its size. In a folder, that of a.jpg is a.jpg.png, as COLMAP
    has it, or a_mask.png, as OpenDroneMap has, or a.png; in any format.
    """
    if given is None:
        return [None] * len(photos)
    if not (isinstance(given, Path) and given.is_dir()):
        mask = open_image(given, memory, "the mask")
        if all(photo.size != mask.size for photo in photos):
            with_mask(photos[0], mask)  # which words the refusal
        return [given if photo.size == mask.size else None for photo in photos]

    def mask_in(folder: Path, name: Path, own: Path | None) -> Path | None:
        stems = (stem.casefold() for stem in (name.name, f"{name.stem}_mask", name.stem))
        found = (listing(folder).get(stem) for stem in stems)
        return next((path for path in found if path and not (own and path.samefile(own))), None)

    @cache
    def listing(folder: Path) -> dict[str, Path]:
        files = listed(folder) if folder.is_dir() else []
        return {f.stem.casefold(): f for f in files if f.suffix.lower() in IMAGE_SUFFIXES}

    masks = [mask_in((given / p.name).parent, Path(p.name), p.path) for p in photos]
    if not any(masks):
        first = Path(photos[0].name)
        raise ReliefError(
            f"{given} has a mask for none of the images. That of {first} is named {first}.png, "
            f"{first.stem}_mask.png or {first.stem}.png."
        )
    for photo, path in zip(photos, masks, strict=True):
        if path and (mask := open_image(path, memory)).size != photo.size:
            with_mask(photo, mask)
    return masks


def masked(image: Image, mask: Any, memory: int) -> Image:
    return image if mask is None else with_mask(image, open_image(mask, memory, "the mask"))


@dataclass(frozen=True, eq=False)
class Pixels:
    """Reads a block's images in grey, masked and after their stages."""

    photos: Sequence[Photo]
    masks: Sequence[Any]
    stages: Sequence[str]
    memory: int

    @staticmethod
    def of(photos: Sequence[Photo], mask: Any, stages: Sequence[str], memory: int) -> "Pixels":
        checked(stages)
        return Pixels(photos, masks_of(photos, mask, memory), stages, memory)

    def each(
        self, work: Callable[[int, Source], Outcome], indexes: Sequence[int], name: str
    ) -> Iterator[Outcome | ReliefError]:
        """`work` on each of these images, on threads; or the error that reading it gave."""
        reader = FrameReader(self.memory)

        def opened(index: int) -> tuple[int, Image | ReliefError]:
            try:
                return index, reader.open(self.photos[index].given, self.photos[index].name)
            except ReliefError as error:
                return index, error

        def done(job: tuple[int, Image | ReliefError]) -> Outcome | ReliefError:
            index, image = job
            if isinstance(image, ReliefError):
                return image
            try:
                with on_one_thread():
                    return work(index, self._prepared(index, image))
            except ReliefError as error:
                return error

        largest: Size = max((photo.size for photo in self.photos), key=lambda s: s[0] * s[1])
        threads = threads_within(
            self.memory, WORK_BYTES + BYTES_PER_PIXEL * largest[0] * largest[1]
        )
        return in_parallel(done, map(opened, indexes), name, threads, len(indexes))

    def _prepared(self, index: int, image: Image) -> Source:
        image = masked(image, self.masks[index], self.memory)
        return grey(prepare_image(image, self.stages, self.memory))
