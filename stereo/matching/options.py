"""The options of `relief match` and `stereo.match`, and those that `reconstruct` shares."""

from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

from relief_core.errors import UsageError
from relief_core.frames.options import check_split, right_argument, split_option
from relief_core.options import (
    OneOf,
    argument,
    input_file,
    option,
    output_path,
    span,
    switch,
)
from relief_core.output import PathLike
from restore.framework.syntax import PreOptions
from restore.masking.options import MaskOptions
from stereo.matching.quality import QUALITIES


def quality_option() -> Any:
    return option("balanced", "How much time to spend on matching.", OneOf(tuple(QUALITIES)))


@dataclass(frozen=True)
class MatchOptions(PreOptions, MaskOptions):
    """Find the disparity of every pixel of a rectified pair: x_right = x_left - disparity."""

    left: Any = argument("The left image, to which the disparities belong.", input_file)
    right: Any = right_argument("The right image, with the same rows.")
    _: KW_ONLY
    split: str | None = split_option()
    output: PathLike | None = option(
        None, "The TIFF to write. Its sigma goes beside it, as NAME_sigma.tif.", output_path
    )
    range: str | tuple[float, float] | None = option(
        None,
        "Search only these disparities. By default the range is found.",
        span,
        metavar="MIN:MAX",
    )
    fill: bool = option(False, "Fill every gap, occlusions from the background beside it.", switch)
    quality: str = quality_option()

    def check(self) -> None:
        check_split(self.right, self.split)
        if self.output is not None and Path(self.output).suffix.lower() not in (".tif", ".tiff"):
            raise UsageError(f"{self.output} must end in .tif: disparities are 32-bit floats.")
