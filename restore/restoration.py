"""Stages on one image, from a file or an array to a file or an array."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from relief_core.image_output import as_stored, check_image_output, write_image
from relief_core.images import Image, open_image

from relief_core import progress
from relief_core.arrays import Array, Size
from relief_core.options import memory_bytes, takes
from relief_core.output import plain
from relief_core.progress import Notice
from relief_core.sources import Source, read_all
from restore.apply_options import RestoreOptions
from restore.chain import AppliedStage, Chain, checked, run_stages


@dataclass(frozen=True)
class Restoration:
    """What `apply` did. `image` is the result as an array, and so is `numpy.asarray(result)`."""

    applied: tuple[AppliedStage, ...]
    output: Path | None
    size: Size
    warnings: tuple[Notice, ...]
    timings: dict[str, float]
    _source: Source = field(repr=False)
    _like: Image = field(repr=False)

    @cached_property
    def image(self) -> Array:
        """Height x width if grey, else height x width x bands, in the type of the input.

        Nodata is NaN in floats. Integers that have nodata come as a masked array.
        """
        values = read_all(self._source)
        values = values[..., 0] if self._source.bands == 1 else values
        pixels, missing = as_stored(values, self._like.dtype), np.isnan(values)
        if pixels.dtype.kind != "f" and missing.any():
            return np.ma.masked_array(pixels, missing)
        return pixels

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.image, dtype, copy=copy)

    def summary(self) -> dict[str, Any]:
        shown = ("output", "size", "applied", "warnings", "timings")
        return {"image": self._like.name} | {name: plain(getattr(self, name)) for name in shown}


@takes(RestoreOptions)
def apply(options: RestoreOptions) -> Restoration:
    """Run stages, in order, on an image file or an array; write the result if `output` is given.

    >>> clean = restore.apply(noisy, ["adaptive-median", "denoise:noise=12"]).image
    """
    with progress.listening(progress.Journal()) as journal:
        calls = checked(options.stages)
        image = open_image(options.image)
        output = None if options.output is None else Path(options.output)
        if output:
            check_image_output(output, image, options.overwrite)
        chain = Chain.of(image, memory_bytes(options.memory))
        run_stages(calls, chain)
        source = chain.image.source
        if output:
            write_image(output, source, image, overwrite=options.overwrite)
    applied = tuple(chain.applied)
    return Restoration(
        applied, output, image.size, journal.warnings, journal.timings, source, image
    )
