"""The options of `relief convert` and `calib.convert`."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from relief_core.options import (
    OneOf,
    OutputOptions,
    argument,
    image_size,
    input_file,
    option,
    output_path,
)
from relief_core.output import PathLike

FORMATS = ("opencv", "ros", "kalibr", "colmap", "relief", "rpb")


@dataclass(frozen=True)
class ConvertOptions(OutputOptions):
    """Write a rig in the format of OpenCV, ROS, Kalibr or COLMAP, or bring one into relief's."""

    rig: Any = argument("The rig, in any format that --rig reads; or an RPC file.", input_file)
    _: KW_ONLY
    to: str = option("relief", "The format to write; rpb for an RPC model.", OneOf(FORMATS))
    output: PathLike | None = option(
        None,
        "The file to write; a folder for COLMAP or several ROS cameras.",
        output_path,
        required=True,
    )
    size: str | tuple[int, int] | None = option(
        None,
        "The image size of the calibration, if its file states none or, as KITTI's does, two.",
        image_size,
        metavar="WxH",
    )
