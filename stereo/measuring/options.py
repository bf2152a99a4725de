"""The options of `relief measure` and `stereo.measure`."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from calib.orientation.options import check_rpc, crs_option, earth_option, poses_option, rpc_option
from relief_core.errors import UsageError
from relief_core.frames.options import check_split, right_argument, split_option
from relief_core.options import argument, input_file, number, option, output_path
from relief_core.output import PathLike
from restore.masking.options import MaskOptions


def _score(value: Any) -> float:
    if not 0 < (score := number(value)) < 1:
        raise ValueError("give a correlation between 0 and 1.")
    return score


@dataclass(frozen=True)
class MeasureOptions(MaskOptions):
    """Find points of the left image in the right one, and give their X, Y, Z and sigma."""

    left: Any = argument("The left image.", input_file)
    right: Any = right_argument()
    _: KW_ONLY
    split: str | None = split_option()
    points: Any = option(None, "A table of id, u, v: pixels of the left image.", input_file)
    rig: Any = option(None, "The cameras' rig file. Images with RPCs need none.", input_file)
    poses: PathLike | None = poses_option()
    rpc: Sequence[PathLike] = rpc_option()
    crs: str | int | PathLike | None = crs_option()
    earth: str | None = earth_option()
    threshold: float = option(0.75, "The least ZNCC score to accept.", _score, metavar="SCORE")
    output: PathLike | None = option(None, "The CSV file to write.", output_path)

    def check(self) -> None:
        check_split(self.right, self.split)
        if self.points is None:
            raise UsageError("No points are given. Add --points, a table of id, u, v.")
        check_rpc(self.rpc, self.rig or self.poses)
