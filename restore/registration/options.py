"""The options of `relief register` and `restore.register`."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from relief_core.errors import UsageError
from relief_core.options import (
    OneOf,
    RasterOptions,
    argument,
    count,
    input_file,
    option,
    output_path,
)
from relief_core.output import PathLike
from restore.resampling.kernels import KERNELS, kernel_named

MODELS = ("translation", "euclidean", "similarity", "affine", "projective", "polynomial")
METHODS = ("auto", "features", "phase", "correlation")
# The lowest degree that can follow a lens's radial distortion.
DEFAULT_DEGREE = 3
# Beyond this a polynomial swings between the patches that hold it.
HIGHEST_DEGREE = 7


def _degree(value: Any) -> int:
    if (degree := count(value)) > HIGHEST_DEGREE:
        raise ValueError(f"give a degree from 1 to {HIGHEST_DEGREE}.")
    return degree


@dataclass(frozen=True)
class RegisterOptions(RasterOptions):
    """Lay one image on another, to a fraction of a pixel."""

    reference: Any = argument("The image whose grid is kept.", input_file)
    moving: Any = argument("The image to lay on it.", input_file)
    _: KW_ONLY
    model: str = option("projective", "The kind of transform.", OneOf(MODELS))
    degree: int | None = option(
        None, f"Of the polynomial model; {DEFAULT_DEGREE} if not given.", _degree, metavar="N"
    )
    method: str = option("auto", "How to find the initial transform.", OneOf(METHODS))
    kernel: str = option(
        "cubic",
        "How to resample. Cubic convolution takes a parameter, as in cubic:a=-0.75.",
        lambda value: kernel_named(str(value)).name,
        metavar="|".join(KERNELS),
    )
    output: PathLike | None = option(None, "The image to write: TIFF, PNG or JPEG.", output_path)

    def check(self) -> None:
        if self.degree and self.model != "polynomial":
            raise UsageError("--degree is for the polynomial model. Add --model polynomial.")
