"""The options of `relief orient` and `calib.orient`, and those that `reconstruct` shares."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from relief_core.errors import UsageError
from relief_core.frames.options import check_split, right_argument, split_option
from relief_core.geodesy.units import parse_length
from relief_core.options import (
    OneOf,
    argument,
    input_file,
    option,
    output_path,
    positive,
    switch,
)
from relief_core.output import PathLike
from restore.framework.syntax import PreOptions
from restore.masking.options import MaskOptions


def length_option(value: Any) -> str | float:
    """An options parser for a length, which stays as it was written: 120mm, or a bare number."""
    if isinstance(value, str):
        parse_length(value)
        return value
    return positive(value)


def crs_option() -> Any:
    """The `crs` field. It stays text for `parse_crs`, which needs a heavy library."""
    help = (
        "The CRS of coordinates that state none, or else of the result: an EPSG code, WKT, "
        "a PROJ string or a .prj file."
    )
    return option(None, help, str, metavar="CRS")


def poses_option(more: str = "") -> Any:
    help = "A table of image, x, y, z, omega, phi, kappa for the rig's cameras."
    return option(None, help + more, input_file)


def earth_option() -> Any:
    help = (
        "How poses and control in a map projection are meant: flat, as a Cartesian frame, or "
        "curved, on the ellipsoid. By default flat; curved for GPS and for degrees."
    )
    return option(None, help, OneOf(("flat", "curved")))


def rpc_option() -> Any:
    help = "An image's RPC file, if it is not found beside it. Give the left's, then the right's."
    return option((), help, output_path, metavar="FILE", many=True)


def check_rpc(rpc: Any, rig: Any) -> None:
    if rpc and (len(rpc) != 2 or rig is not None):
        raise UsageError(
            "Give --rpc twice, for the left image and then the right, and no --rig or --poses."
        )


@dataclass(frozen=True)
class PairOptions(PreOptions, MaskOptions):
    """Two images, and all that may be known of how they were taken."""

    left: Any = argument("The left image.", input_file)
    right: Any = right_argument()
    _: KW_ONLY
    split: str | None = split_option()
    rig: Any = option(
        None, "The cameras' rig file. Without one, the lens is taken from EXIF.", input_file
    )
    gcp: PathLike | None = option(
        None, "Ground control points: a table, or OpenDroneMap's gcp_list.txt.", input_file
    )
    baseline: str | float | None = option(
        None,
        "The distance between the cameras, such as 120mm; metres if no unit is given.",
        length_option,
        metavar="LENGTH",
    )
    ties: Any = option(None, "Your own tie points: left_x, left_y, right_x, right_y.", input_file)
    crs: str | int | PathLike | None = crs_option()
    earth: str | None = earth_option()
    reorient: bool = option(
        False, "Correct the rig's poses from the images, keeping their datum and scale.", switch
    )

    def check(self) -> None:
        check_split(self.right, self.split)
        if self.reorient and self.rig is None:
            raise UsageError("--reorient corrects the poses of a rig. Give one with --rig.")


@dataclass(frozen=True)
class OrientOptions(PairOptions):
    """Find where two photographs were taken from, with scale and georeferencing where known."""

    _: KW_ONLY
    output: PathLike | None = option(None, "The rig file to write.", output_path)
