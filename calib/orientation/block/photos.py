"""The images of a block: their names, their tags, and the way to their pixels."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from relief_core import limits, progress
from relief_core.arrays import Size
from relief_core.errors import ReliefError, UsageError
from relief_core.frames.files import FrameReader, frames_among, listed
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
    for each in given:
        files = listed(each) if isinstance(each, Path) else []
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


@dataclass(frozen=True, eq=False)
class Pixels:
    """Reads a block's images in grey, masked and after their stages."""

    photos: Sequence[Photo]
    mask: Image | None
    stages: Sequence[str]
    memory: int

    @staticmethod
    def of(photos: Sequence[Photo], mask: Any, stages: Sequence[str], memory: int) -> "Pixels":
        checked(stages)
        opened = None if mask is None else open_image(mask, memory, "the mask")
        if opened and all(photo.size != opened.size for photo in photos):
            with_mask(photos[0], opened)  # which words the refusal
        return Pixels(photos, opened, stages, memory)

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
                    return work(index, self._prepared(image))
            except ReliefError as error:
                return error

        largest: Size = max((photo.size for photo in self.photos), key=lambda s: s[0] * s[1])
        threads = threads_within(
            self.memory, WORK_BYTES + BYTES_PER_PIXEL * largest[0] * largest[1]
        )
        return in_parallel(done, map(opened, indexes), name, threads, len(indexes))

    def _prepared(self, image: Image) -> Source:
        if self.mask and self.mask.size == image.size:
            image = with_mask(image, self.mask)
        return grey(prepare_image(image, self.stages, self.memory))
