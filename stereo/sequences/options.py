"""The options of `relief depth`, `stereo.depth` and `stereo.DepthEstimator`."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from relief_core.frames.options import check_split, right_argument, split_option
from relief_core.geodesy.units import parse_length
from relief_core.options import argument, count, input_file, option, output_path
from relief_core.output import PathLike
from restore.framework.syntax import PreOptions
from restore.masking.options import MaskOptions
from stereo.matching.options import quality_option

Length = tuple[float, str | None]


def depth_limits(value: Any) -> tuple[Length, Length]:
    """The nearest and the farthest, each with its unit if it has one. Either may be left open."""
    ends = value.split(":") if isinstance(value, str) else value
    if not isinstance(ends, Sequence) or len(ends) != 2:
        raise ValueError("give NEAR:FAR, such as 0.5m:8m.")
    words = ["" if end is None else str(end).strip().lower() for end in ends]
    near = (0.0, None) if words[0] in ("", "0", "0.0") else parse_length(words[0])
    far = (math.inf, None) if words[1] in ("", "inf") else parse_length(words[1])
    if (near[1] or far[1]) == (far[1] or near[1]) and near[0] >= far[0]:
        raise ValueError("give the nearer one first, such as 0.5m:8m.")
    return (near[0], near[1] or far[1]), (far[0], far[1] or near[1])


def _depths(value: Any) -> Any:
    depth_limits(value)
    return value


@dataclass(frozen=True, kw_only=True)
class EstimatorOptions(PreOptions, MaskOptions):
    """All that decides a frame's depth map, beside the frame."""

    rig: Any = option(None, "The cameras' rig file.", input_file, required=True)
    depths: str | Sequence[float] | None = option(
        None,
        "Only depths between these, such as 0.5m:8m; in the rig's units if none is given.",
        _depths,
        metavar="NEAR:FAR",
    )
    quality: str = quality_option()
    split: str | None = split_option()


@dataclass(frozen=True)
class DepthOptions(EstimatorOptions):
    """Make a depth map with its sigma for a rig's pair, or for each frame of a sequence."""

    left: Any = argument("The left frames: a file, a folder, a quoted glob or a video.", input_file)
    right: Any = right_argument("The right frames.")
    _: KW_ONLY
    output: PathLike | None = option(None, "The folder to write to.", output_path, metavar="DIR")
    every: int = option(1, "Take only every Nth frame, from the first.", count, metavar="N")

    def check(self) -> None:
        check_split(self.right, self.split)
