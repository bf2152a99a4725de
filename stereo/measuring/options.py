"""The options of `relief measure` and `stereo.measure`."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from calib.orientation.options import crs_option
from relief_core.errors import UsageError
from relief_core.options import (
    Options,
    argument,
    input_file,
    memory_option,
    number,
    option,
    output_path,
    overwrite_option,
)
from relief_core.output import PathLike


def _score(value: Any) -> float:
    if not 0 < (score := number(value)) < 1:
        raise ValueError("give a correlation between 0 and 1.")
    return score


@dataclass(frozen=True)
class MeasureOptions(Options):
    """Find points of the left image in the right one, and give their X, Y, Z and sigma."""

    left: Any = argument("The left image.", input_file)
    right: Any = argument("The right image.", input_file)
    _: KW_ONLY
    points: Any = option(None, "A table of id, u, v: pixels of the left image.", input_file)
    rig: Any = option(None, "The cameras' rig file. Images with RPCs need none.", input_file)
    poses: PathLike | None = option(
        None, "A table of image, x, y, z, omega, phi, kappa for the rig's cameras.", input_file
    )
    crs: str | int | PathLike | None = option(
        None,
        "The CRS of poses that state none, or else of the result: an EPSG code, WKT, "
        "a PROJ string or a .prj file.",
        crs_option,
        metavar="CRS",
    )
    threshold: float = option(0.75, "The least correlation to accept.", _score, metavar="SCORE")
    output: PathLike | None = option(None, "The CSV file to write.", output_path)
    memory: int | str = memory_option()
    overwrite: bool = overwrite_option()

    def check(self) -> None:
        if self.points is None:
            raise UsageError("No points are given. Add --points, a table of id, u, v.")
        if self.poses is not None and self.rig is None:
            raise UsageError("--poses says where the cameras were. Give their lenses with --rig.")
