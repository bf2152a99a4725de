"""Stages on one image, from a file or an array to a file or an array."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.options import takes
from relief_core.output import attributes
from relief_core.progress import Notice
from relief_core.raster.geotiff import as_type
from relief_core.raster.image_output import FORMATS, check_image_output, write_image
from relief_core.raster.images import Image, each_page, open_file, open_image
from relief_core.raster.sources import read_all
from relief_core.raster.stack_output import check_stack_output, write_stack
from restore.framework.chain import AppliedStage, Chain, checked, run_stages
from restore.framework.stage import Subject
from restore.framework.syntax import StageCall
from restore.options import RestoreOptions

Pages = Callable[[], Iterable[tuple[Subject, Image]]]
"""Gives each restored page, with the image that it was made from."""


@dataclass(frozen=True)
class AppliedToPage(AppliedStage):
    page: int
    """Counted from 1."""


@dataclass(frozen=True, eq=False)
class Restoration:
    """What `apply` did. `image` is the result as an array, and so is `numpy.asarray(result)`."""

    applied: tuple[AppliedStage, ...]
    output: Path | None
    warnings: tuple[Notice, ...]
    timings: dict[str, float]
    _name: str = field(repr=False)
    _pages: Pages = field(repr=False)
    _given: Array | None = field(repr=False)

    @cached_property
    def image(self) -> Array:
        """In the shape and type of the input; from a grey file, height x width.

        Nodata is NaN in floats. Integers that have nodata come as a masked array. The pages of
        a TIFF that has several are along a first axis. Integers that a file stores with a scale
        or an offset come as floats, with those applied.
        """
        pages = [_as_array(restored, like, self._given) for restored, like in self._pages()]
        if len({page.shape for page in pages}) > 1:
            raise ReliefError(f"The pages of {self._name} differ in size. Read them from a file.")
        stack = np.ma.stack if any(map(np.ma.isMaskedArray, pages)) else np.stack
        return stack(pages) if len(pages) > 1 else pages[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.image, dtype, copy=copy)

    def summary(self) -> dict[str, Any]:
        shown = attributes(self, "output", "applied", "warnings", "timings")
        return {"image": self._name} | shown


def _as_array(restored: Subject, like: Image, given: Array | None) -> Array:
    values = read_all(restored.source)
    missing = np.isnan(values)
    pixels = values
    if like.dtype.kind == "f":
        pixels = values.astype(like.dtype)
    elif like.dtype.kind == "b":
        pixels = values > 0.5
    elif restored.whole_numbers and not like.scaled:
        pixels = as_type(values, like.dtype, None)
    if given is not None and given.size > pixels.size:
        return np.dstack([pixels, given[..., -1]])  # its alpha
    if np.ma.isMaskedArray(given) or (pixels.dtype.kind != "f" and missing.any()):
        pixels = np.ma.masked_array(pixels, missing)
    if given is not None:
        return pixels.reshape(given.shape)
    return pixels[..., 0] if restored.bands == 1 else pixels


@takes(RestoreOptions)
def apply(options: RestoreOptions) -> Restoration:
    """Run stages, in order, on an image file or an array; write the result if `output` is given.

    >>> clean = restore.apply(noisy, ["adaptive-median", "denoise:noise=12"]).image
    """
    with progress.listening(progress.Journal()) as journal:
        calls, memory = checked(options.stages), options.budget
        is_file = isinstance(options.image, Path)
        image = (open_file if is_file else open_image)(options.image, memory)
        output = None if options.output is None else Path(options.output)
        if output:
            check_stack_output(output, image)
            check_image_output(output, image, options.overwrite)
        if image.contents.cut:
            remedy = "If it should have more, copy it again from its source."
            progress.warn(
                f"{image.name} breaks off after page {len(image.contents.pages)}.", remedy
            )
        to_tiff = output and FORMATS[output.suffix.lower()] == "TIFF"
        paged = len(image.contents.pages) > 1 or (image.contents.described and to_tiff)
        applied, pages = (_stack if paged else _single)(image, calls, output, options)
    given = options.image if isinstance(options.image, np.ndarray) else None
    return Restoration(
        tuple(applied), output, journal.warnings, journal.timings, image.name, pages, given
    )


def _single(
    image: Image, calls: Sequence[StageCall], output: Path | None, options: RestoreOptions
) -> tuple[list[AppliedStage], Pages]:
    chain = Chain(Subject.of(image, options.budget))
    run_stages(calls, chain)
    if output:
        write_image(output, chain.image.source, image, overwrite=options.overwrite)
    return chain.applied, lambda: [(chain.image, image)]


def _stack(
    image: Image, calls: Sequence[StageCall], output: Path | None, options: RestoreOptions
) -> tuple[list[AppliedStage], Pages]:
    applied: list[AppliedStage] = []
    pages = _restored_pages(image, calls, options.budget, applied)
    if not output:
        return applied, list(pages).copy
    write_stack(output, ((done.source, page) for done, page in pages), image, options.overwrite)
    return applied, partial(_written_pages, output.resolve(), options.budget)


def _restored_pages(
    image: Image, calls: Sequence[StageCall], memory: int, applied: list[AppliedStage]
) -> Iterator[tuple[Subject, Image]]:
    """Each page on its own, when it is asked for. What was done is added to `applied`."""
    count = len(image.contents.pages)
    for number, page in enumerate(each_page(image, memory), 1):
        chain = Chain(Subject.of(page, memory))
        if count == 1 or chain.image.has_data:
            run_stages(calls, chain)
        applied += [AppliedToPage(**vars(each), page=number) for each in chain.applied]
        yield chain.image, page


def _written_pages(path: Path, memory: int) -> Iterator[tuple[Subject, Image]]:
    """A stack is not held in memory while it is written, so it is read back if it is wanted."""
    return ((Subject.of(page, memory), page) for page in each_page(open_file(path, memory), memory))
