"""The options of `relief calibrate` and `calib.calibrate`."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from relief_core.errors import UsageError, nearest
from relief_core.frames.options import split_option
from relief_core.geodesy.units import METRES_IN, length_unit
from relief_core.options import (
    OneOf,
    OutputOptions,
    image_size,
    input_file,
    number,
    option,
    output_path,
    switch,
)
from relief_core.output import PathLike
from restore.framework.syntax import pre_option

MODELS = ("auto", "pinhole", "brown", "rational", "fisheye")
PARAMETERS = ("fx", "fy", "cx", "cy", "k1", "k2", "k3", "k4", "k5", "k6", "p1", "p2")
GROUPS = ("focal", "centre", "aspect", "distortion", "lens", "pose", "faces", "points")
NEED_A_VALUE = ("focal", "fx", "fy")
NEED_A_RIG = ("lens", "pose")


def _units(value: Any) -> str:
    if units := length_unit(str(value)):
        return units
    raise ValueError(nearest(str(value), METRES_IN))


def fixed_values(fix: Sequence[str]) -> dict[str, float | None]:
    """What `fix` names, each with the value that it gives, if any."""
    fixed: dict[str, float | None] = {}
    for item in ",".join(fix).split(",") if fix else ():
        name, equals, value = (part.strip() for part in item.lower().partition("="))
        name = "centre" if name == "center" else name
        if name not in GROUPS + PARAMETERS:
            raise ValueError(nearest(name, GROUPS + PARAMETERS))
        if equals and name not in (*PARAMETERS, "focal", "aspect"):
            raise ValueError(f"{name} takes no value.")
        if equals and name in (*NEED_A_VALUE, "aspect") and number(value) <= 0:
            raise ValueError(f"give {name} above 0.")
        fixed[name] = number(value) if equals else None
    return fixed


def _fix(value: Any) -> str:
    fixed_values([value])
    return value


@dataclass(frozen=True)
class CalibrateOptions(OutputOptions):
    """Calibrate a camera or a rig from photographs of a target, or from measured points."""

    _: KW_ONLY
    target: Any = option(
        None,
        "A pattern such as corner:25mm or chessboard:9x6:25mm, a file that describes a coded "
        "target, or a table of id, X, Y, Z. Not needed for tables of X, Y, Z, u, v.",
        lambda value: value,
        metavar="SPEC|FILE",
    )
    camera: Any = option(
        (),
        "One camera's images or tables: a file, a folder, a quoted glob or a video. Repeat for "
        "each camera.",
        input_file,
        many=True,
    )
    split: str | None = split_option()
    size: Any = option(
        (),
        "The image size, for tables. Give one for all cameras, or repeat it for each.",
        image_size,
        metavar="WxH",
        many=True,
    )
    model: str = option(
        "auto", "The lens model; auto takes the simplest that the data supports.", OneOf(MODELS)
    )
    fix: str | Sequence[str] = option(
        (),
        f"Hold fixed: {', '.join(GROUPS)}, or a parameter such as k3 or fx=1200. Repeat, or "
        "separate with commas.",
        _fix,
        metavar="NAME[=VALUE]",
        many=True,
    )
    rig: Any = option(None, "The rig that --fix takes its values from.", input_file)
    units: str | None = option(
        None, "The unit of a table's X, Y, Z, if its headings state none.", _units, metavar="UNIT"
    )
    v_up: bool = option(False, "The tables' v counts upwards from the bottom row.", switch)
    pre: str | Sequence[str] = pre_option("each photograph")
    output: PathLike | None = option(
        None, "The rig file to write. The report goes beside it, ending in .html.", output_path
    )

    def __post_init__(self) -> None:
        if isinstance(self.size, list | tuple) and all(
            hasattr(side, "__index__") and not hasattr(side, "__len__")
            for side in self.size or [""]
        ):
            object.__setattr__(self, "size", [self.size])  # one (width, height), not two sizes
        super().__post_init__()

    def check(self) -> None:
        if not self.camera:
            raise UsageError("No camera is given. Add --camera with a file, a folder or a glob.")
        if len(self.size) not in (0, 1, len(self.camera)):
            raise UsageError(
                f"There are {len(self.size)} sizes for {len(self.camera)} cameras. Give one "
                "--size for all, or one for each."
            )
        if str(self.output).lower().endswith(".html"):
            raise UsageError("--output names the rig, such as rig.json; the report goes beside it.")
        fixed = fixed_values(self.fix)
        if self.rig is not None and not fixed.keys() - {"faces", "points"}:
            raise UsageError("--rig only gives values to --fix. Add, for example, --fix lens.")
        for name, value in fixed.items():
            if self.rig is None and value is None and name in NEED_A_VALUE + NEED_A_RIG:
                other = f", or write {name}=1200 in pixels" if name in NEED_A_VALUE else ""
                raise UsageError(f"--fix {name} needs values. Add --rig{other}.")
            if value and name[0] in "kp" and self.model == "auto" and self.rig is None:
                raise UsageError(f"{name} means something else in each lens model. Add --model.")
