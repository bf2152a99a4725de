"""The options of `relief orient` and `calib.orient`, and those that `reconstruct` shares."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from relief_core.errors import UsageError
from relief_core.options import (
    Options,
    argument,
    input_file,
    memory_option,
    option,
    output_path,
    overwrite_option,
    positive,
    switch,
)
from relief_core.output import PathLike
from relief_core.units import parse_length
from restore.syntax import stage_option


def length_option(value: Any) -> str | float:
    """An options parser for a length, which stays as it was written: 120mm, or a bare number."""
    if isinstance(value, str):
        parse_length(value)
        return value
    return positive(value)


def crs_option(value: Any) -> str:
    """An options parser for a CRS. It stays text for `parse_crs`, which needs a heavy library."""
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


def _stages(help: str) -> Any:
    return option((), help, stage_option, metavar="STAGE", many=True)


@dataclass(frozen=True)
class PairOptions(Options):
    """Two images, and all that may be known of how they were taken."""

    left: Any = argument("The left image.", input_file)
    right: Any = argument("The right image.", input_file)
    _: KW_ONLY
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
    crs: str | int | PathLike | None = option(
        None,
        "The CRS of coordinates that state none, or else of the result: an EPSG code, WKT, "
        "a PROJ string or a .prj file.",
        crs_option,
        metavar="CRS",
    )
    reorient: bool = option(
        False, "Correct the rig's poses from the images, keeping their place and scale.", switch
    )
    pre: str | Sequence[str] = _stages("A stage for both images first; repeat for more.")
    pre_left: str | Sequence[str] = _stages("A stage for the left image alone, before --pre.")
    pre_right: str | Sequence[str] = _stages("A stage for the right image alone, before --pre.")


@dataclass(frozen=True)
class OrientOptions(PairOptions):
    """Find where two photographs were taken from, and scale and place them if anything can."""

    _: KW_ONLY
    output: PathLike | None = option(None, "The rig file to write.", output_path)
    memory: int | str = memory_option()
    overwrite: bool = overwrite_option()

    def check(self) -> None:
        if self.reorient and self.rig is None:
            raise UsageError("--reorient corrects the poses of a rig. Give one with --rig.")
