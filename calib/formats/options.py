"""The options of `relief convert` and `calib.convert`."""

import re
from dataclasses import KW_ONLY, dataclass
from typing import Any

from relief_core.errors import UsageError
from relief_core.options import (
    OneOf,
    Options,
    argument,
    count,
    input_file,
    option,
    output_path,
    overwrite_option,
)
from relief_core.output import PathLike

FORMATS = ("opencv", "ros", "kalibr", "colmap", "relief")


def _size(value: Any) -> tuple[int, int]:
    sides = re.split(r"[xX\u00d7,]", value) if isinstance(value, str) else list(value)
    if len(sides) != 2:
        raise ValueError("give the width and height, such as 1280x960.")
    return count(sides[0]), count(sides[1])


@dataclass(frozen=True)
class ConvertOptions(Options):
    """Write a rig in the format of OpenCV, ROS, Kalibr or COLMAP, or bring one into relief's."""

    rig: Any = argument("The rig, in any format that --rig reads.", input_file)
    _: KW_ONLY
    to: str = option("relief", "The format to write.", OneOf(FORMATS))
    output: PathLike | None = option(
        None, "The file to write; a folder for COLMAP, and for several ROS cameras.", output_path
    )
    size: str | tuple[int, int] | None = option(
        None, "The image size of the calibration, if its file states none.", _size, metavar="WxH"
    )
    overwrite: bool = overwrite_option()

    def check(self) -> None:
        if self.output is None:
            raise UsageError("--output is missing.")
