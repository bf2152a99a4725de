"""Stages on one image, from a file or an array to a file or an array."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from relief_core import progress
from relief_core.arrays import Array
from relief_core.options import takes
from relief_core.output import attributes
from relief_core.progress import Notice
from relief_core.raster.geotiff import as_type
from relief_core.raster.image_output import check_image_output, write_image
from relief_core.raster.images import Image, open_image
from relief_core.raster.sources import read_all
from restore.framework.chain import AppliedStage, Chain, checked, run_stages
from restore.framework.stage import Subject
from restore.options import RestoreOptions


@dataclass(frozen=True, eq=False)
class Restoration:
    """What `apply` did. `image` is the result as an array, and so is `numpy.asarray(result)`."""

    applied: tuple[AppliedStage, ...]
    output: Path | None
    warnings: tuple[Notice, ...]
    timings: dict[str, float]
    _restored: Subject = field(repr=False)
    _like: Image = field(repr=False)
    _given: Array | None = field(repr=False)

    @cached_property
    def image(self) -> Array:
        """In the shape and type of the input; from a grey file, height x width.

        Nodata is NaN in floats. Integers that have nodata come as a masked array.
        """
        values, given = read_all(self._restored.source), self._given
        missing = np.isnan(values)
        pixels = values
        if self._like.dtype.kind == "f":
            pixels = values.astype(self._like.dtype)
        elif self._like.dtype.kind == "b":
            pixels = values > 0.5
        elif self._restored.whole_numbers:
            pixels = as_type(values, self._like.dtype, None)
        if given is not None and given.size > pixels.size:
            return np.dstack([pixels, given[..., -1]])  # its alpha
        if np.ma.isMaskedArray(given) or (pixels.dtype.kind != "f" and missing.any()):
            pixels = np.ma.masked_array(pixels, missing)
        if given is not None:
            return pixels.reshape(given.shape)
        return pixels[..., 0] if self._restored.bands == 1 else pixels

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.image, dtype, copy=copy)

    def summary(self) -> dict[str, Any]:
        shown = attributes(self, "output", "applied", "warnings", "timings")
        return {"image": self._like.name} | shown


@takes(RestoreOptions)
def apply(options: RestoreOptions) -> Restoration:
    """Run stages, in order, on an image file or an array; write the result if `output` is given.

    >>> clean = restore.apply(noisy, ["adaptive-median", "denoise:noise=12"]).image
    """
    with progress.listening(progress.Journal()) as journal:
        calls = checked(options.stages)
        memory = options.budget
        image = open_image(options.image, memory)
        output = None if options.output is None else Path(options.output)
        if output:
            check_image_output(output, image, options.overwrite)
        chain = Chain(Subject.of(image, memory))
        run_stages(calls, chain)
        if output:
            write_image(output, chain.image.source, image, overwrite=options.overwrite)
    given = options.image if isinstance(options.image, np.ndarray) else None
    return Restoration(
        tuple(chain.applied), output, journal.warnings, journal.timings, chain.image, image, given
    )
