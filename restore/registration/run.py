"""`register`: from two files or arrays to a transform and the moving image on the other's grid."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relief_core import progress
from relief_core.arrays import Array
from relief_core.options import takes
from relief_core.output import plain
from relief_core.progress import Notice
from relief_core.raster.geotiff import as_type
from relief_core.raster.image_output import check_image_output, write_image
from relief_core.raster.images import Image, open_image
from relief_core.raster.sources import Source, read_all
from restore.registration.estimate import estimate
from restore.registration.models import (
    MATRIX_MODELS,
    Matrix,
    Polynomial,
    Transform,
    polynomial_model,
    powers,
)
from restore.registration.options import DEFAULT_DEGREE, RegisterOptions
from restore.resampling.resample import warped


@dataclass(frozen=True, eq=False)
class Registration:
    """What `register` found. Distances are in the moving image's pixels."""

    model: str
    method: str
    """Which method gave the start."""
    residual_px: float
    """The root mean square distance between the patches and where the transform puts them."""
    sigma_px: float
    """The transform's own standard error, where it is worst in the overlap."""
    patches: int
    overlap: float
    """The share of the reference that the moving image covers."""
    output: Path | None
    warnings: tuple[Notice, ...]
    timings: dict[str, float]
    _transform: Transform = field(repr=False)
    _source: Source = field(repr=False)
    _like: Image = field(repr=False)

    @property
    def moving_from_reference(self) -> Array | None:
        """3 x 3, from reference pixels to moving pixels; None for the polynomial model."""
        return self._transform.matrix.copy() if isinstance(self._transform, Matrix) else None

    def to_moving(self, points: ArrayLike) -> Array:
        """Where pixels (x, y) of the reference lie in the moving image, for any model."""
        given = np.asarray(points, np.float64)
        return self._transform(given.reshape(-1, 2)).reshape(given.shape)

    @cached_property
    def image(self) -> Array:
        """The moving image on the reference's grid, in its own type.

        Where it has no data, floats are NaN and integers are masked.
        """
        values, kind = read_all(self._source), self._like.dtype
        values = values[..., 0] if self._source.bands == 1 else values
        if kind.kind == "f":
            return values.astype(kind)
        pixels = values > 0.5 if kind.kind == "b" else as_type(values, kind, None)
        return np.ma.masked_array(pixels, np.isnan(values))

    def summary(self) -> dict[str, Any]:
        shown = ("model", "method", "moving_from_reference", "residual_px", "sigma_px", "patches")
        found = {
            name: getattr(self, name)
            for name in (*shown, "overlap", "output", "warnings", "timings")
        }
        if isinstance(curve := self._transform, Polynomial):
            x, y = curve.coefficients.T
            found["polynomial"] = {
                "size": curve.size,
                "terms": powers(curve.degree),
                "x": x,
                "y": y,
            }
        return plain(found)


@takes(RegisterOptions)
def register(options: RegisterOptions) -> Registration:
    """Find the transform from `reference` to `moving`; resample `moving` if `output` is given.

    >>> restore.register(before, after, model="translation").moving_from_reference[:2, 2]
    """
    memory = options.budget
    with progress.listening(progress.Journal()) as journal:
        reference = open_image(options.reference, memory, "the reference")
        moving = open_image(options.moving, memory, "the moving image")
        output = None if options.output is None else Path(options.output)
        if output:
            check_image_output(output, moving, options.overwrite)
        curved = polynomial_model(reference.size, options.degree or DEFAULT_DEGREE)
        model = MATRIX_MODELS.get(options.model, curved)
        with progress.step("Registering"):
            found = estimate(reference, moving, model, options.method)
        source = warped(moving, reference.size, found.transform, options.kernel)
        if output:
            write_image(
                output, source, moving, grid=reference, overwrite=options.overwrite, memory=memory
            )
    return Registration(
        model=model.name,
        method=found.method,
        residual_px=found.residual,
        sigma_px=found.sigma,
        patches=found.patches,
        overlap=found.overlap,
        output=output,
        warnings=journal.warnings,
        timings=journal.timings,
        _transform=found.transform,
        _source=source,
        _like=moving,
    )
