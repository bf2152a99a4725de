"""The options of `relief rectify` and `stereo.rectify`."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from relief_core.errors import UsageError
from relief_core.frames.options import check_split, split_option
from relief_core.options import RasterOptions, argument, input_file, option, output_path, switch
from relief_core.output import PathLike


@dataclass(frozen=True)
class RectifyOptions(RasterOptions):
    """Rectify a pair so that its rows correspond, or undistort one image."""

    left: Any = argument("The left image, or the only one.", input_file, metavar="IMAGE")
    right: Any = argument("The right image.", input_file, metavar="[IMAGE]", required=False)
    _: KW_ONLY
    rig: Any = option(None, "The cameras' rig file.", input_file, required=True)
    output: PathLike | None = option(None, "The folder to write to.", output_path, metavar="DIR")
    camera: str | None = option(
        None, "For one image: the name of its camera in the rig.", metavar="NAME"
    )
    crop: bool = option(False, "Keep only a rectangle that has no empty pixels.", switch)
    split: str | None = split_option()

    def check(self) -> None:
        check_split(self.right, self.split)
        if self.camera is not None and (self.split or self.right is not None):
            raise UsageError("--camera is for one image. A pair's cameras are found in the rig.")
