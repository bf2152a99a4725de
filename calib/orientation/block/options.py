"""The options of `relief adjust` and `calib.adjust`."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from calib.orientation.options import crs_option
from relief_core.errors import UsageError
from relief_core.options import RasterOptions, argument, input_file, option, output_path
from relief_core.output import PathLike
from restore.framework.syntax import pre_option


@dataclass(frozen=True)
class BlockOptions(RasterOptions):
    """Many images, and all that may be known of how they were taken."""

    images: Any = argument(
        "The images: files, folders, quoted globs or videos.",
        input_file,
        metavar="IMAGES...",
        many=True,
    )
    _: KW_ONLY
    rig: Any = option(
        None, "A rig file with the lenses. Without one, they start from EXIF.", input_file
    )
    gcp: PathLike | None = option(
        None, "Control and check points: a table, or OpenDroneMap's gcp_list.txt.", input_file
    )
    positions: PathLike | None = option(
        None, "A table of where the images were taken, in place of their GPS tags.", input_file
    )
    crs: str | int | PathLike | None = crs_option()
    mask: Any = option(
        None,
        "A mask for every image of its size, or a folder with one for each: 0 where left out.",
        input_file,
    )
    pre: str | Sequence[str] = pre_option("each image")


@dataclass(frozen=True)
class AdjustOptions(BlockOptions):
    """Orient a whole flight, or any block of images, and calibrate its lenses."""

    _: KW_ONLY
    output: PathLike | None = option(
        None, "The rig file to write. The report goes beside it, ending in .html.", output_path
    )

    def check(self) -> None:
        if str(self.output).lower().endswith(".html"):
            raise UsageError("--output names the rig, such as rig.json; the report goes beside it.")
