"""What the user holds fixed, and at which values."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from calib.adjustment.problem import LensUnknown, Prior
from calib.calibration.options import PARAMETERS, CalibrateOptions, fixed_values
from calib.cameras.assignment import is_resized
from calib.cameras.frame import POSE_PARAMETERS
from calib.cameras.lens import COEFFICIENTS, Lens
from calib.cameras.pose import Pose
from calib.cameras.rig import Rig
from calib.formats.files import read_rig
from relief_core import progress
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError, UsageError
from relief_core.geodesy.units import METRES_IN, converted

MEMBERS = {
    "focal": PARAMETERS[:2],
    "centre": PARAMETERS[2:4],
    "distortion": PARAMETERS[4:],
    "lens": PARAMETERS,
}


@dataclass(frozen=True)
class HeldLens:
    """One camera's fixed `values`, its ratio of fy to fx, and its model if that is settled."""

    values: Mapping[str, float] = field(default_factory=dict)
    aspect: float | None = None
    model: str | None = None

    @property
    def has_distortion(self) -> bool:
        return any(self.values.get(name) for name in MEMBERS["distortion"])

    def unknown(
        self, lens: Lens, free: Collection[str], tied: bool = False, prior: Prior | None = None
    ) -> LensUnknown:
        """The lens with the fixed values put in, and with only the others of `free` left free."""
        values = dict(zip(lens.parameter_names, lens.parameters, strict=True))
        values |= {name: value for name, value in self.values.items() if name in values}
        solved = set(free) - set(self.values)
        tied = (tied or self.aspect is not None) and not {"fx", "fy"} <= set(self.values)
        if tied and "fy" in self.values:
            values["fx"], solved = values["fy"] / (self.aspect or 1), solved - {"fx"}
        elif tied:
            values["fy"] = values["fx"] * (self.aspect or 1)
        lens = lens.with_parameters(np.array([*values.values()]))
        return LensUnknown(lens, frozenset(solved), tied, prior)


@dataclass(frozen=True, eq=False)
class Held:
    """`rig` is the one that values came from, fitted to this job's sizes and units."""

    lenses: tuple[HeldLens, ...]
    poses: bool = False
    faces: bool = False
    points: bool = False
    rig: Rig | None = None
    from_rig: Collection[str] = ()

    def covariance(self, solved: Rig) -> Array:
        """What the given rig knows of the error of the held values, in the layout of `solved`."""
        labels = _labels(solved)
        if self.rig is None or self.rig.covariance is None:
            return np.zeros((len(labels),) * 2)
        given = _labels(self.rig)
        rows = [given.index(k) if k in given and k[1] in self.from_rig else -1 for k in labels]
        return np.pad(self.rig.covariance, (0, 1))[np.ix_(rows, rows)]


def _labels(rig: Rig) -> list[tuple[int, str]]:
    return [(i, name) for i, camera in enumerate(rig.cameras) for name in camera.parameter_names]


def held_by(options: CalibrateOptions, sizes: Sequence[Size], units: str | None) -> Held:
    fixed = fixed_values(options.fix)
    names = {each: value for name, value in fixed.items() for each in MEMBERS.get(name, [name])}
    names |= {name: value for name, value in fixed.items() if value is not None}
    rig = None if options.rig is None else _given_rig(options, sizes, "pose" in fixed, units)
    lenses = tuple(
        _held_lens(names, options.model, size, rig.cameras[index].lens if rig else None)
        for index, size in enumerate(sizes)
    )
    for name in fixed.keys() & set(MEMBERS["distortion"]):
        for model in (lens.model for lens in lenses if lens.model):
            if name not in COEFFICIENTS[model]:
                raise UsageError(f"A {model} lens has no coefficient {name} to fix.")
    from_rig = {name for name, value in names.items() if value is None}
    from_rig |= set(POSE_PARAMETERS) if "pose" in fixed else set()
    return Held(lenses, "pose" in fixed, "faces" in fixed, "points" in fixed, rig, from_rig)


def _held_lens(
    names: Mapping[str, float | None], asked: str, size: Size, given: Lens | None
) -> HeldLens:
    model = None if asked == "auto" else asked
    defaults = {"cx": (size[0] - 1) / 2, "cy": (size[1] - 1) / 2, "aspect": 1.0}
    if given:
        defaults = dict(zip(given.parameter_names, given.parameters, strict=True))
        defaults["aspect"] = given.fy / given.fx
    if names.keys() & set(MEMBERS["distortion"]):
        if given and model not in (None, given.model):
            raise UsageError(
                f"The coefficients to fix are those of a {given.model} lens, so --model cannot "
                f"be {model}."
            )
        if given:
            model = given.model
        elif not model and names.keys() >= set(MEMBERS["distortion"]):
            model = "pinhole"
    values = {n: defaults.get(n, 0.0) if value is None else value for n, value in names.items()}
    lens = {name: float(value) for name, value in values.items() if name in PARAMETERS}
    return HeldLens(lens, values.get("aspect"), model)


def _given_rig(
    options: CalibrateOptions, sizes: Sequence[Size], posed: bool, units: str | None
) -> Rig:
    rig = read_rig(options.rig)
    name = "The given rig" if rig is options.rig else str(options.rig)
    if len(rig.cameras) == 1 and not posed:
        rig = rig.selected([0] * len(sizes))
    if len(rig.cameras) != len(sizes):
        raise ReliefError(
            f"{name} has {len(rig.cameras)} cameras and the job has {len(sizes)}. They pair in "
            "order, so give as many."
        )
    for camera, size in zip(rig.cameras, sizes, strict=True):
        differ = (
            f'{name} has camera "{camera.name}" at {camera.size[0]} x {camera.size[1]}, and its '
            f"views are {size[0]} x {size[1]}."
        )
        if not is_resized(size, camera.size):
            raise ReliefError(f"{differ} Use the original files, or the rig that belongs to them.")
        if size != camera.size:
            progress.warn(differ, "The lens was scaled, which is right if they were only resized.")
        if posed and camera.pose is None:
            raise ReliefError(f'{name} has no pose for camera "{camera.name}", so none is fixed.')
    rig = rig.resized(sizes)
    if posed and units and rig.units and rig.units != units:
        if rig.units not in METRES_IN:
            raise ReliefError(f"{name} has no true scale, so its poses cannot be fixed.")
        return _scaled(rig, converted(1, rig.units, units), units)
    return rig


def _scaled(rig: Rig, factor: float, units: str) -> Rig:
    poses = [camera.camera_from_world for camera in rig.cameras]
    moved = rig.with_poses([Pose(pose.rotation, pose.position * factor) for pose in poses])
    scales = np.where(np.isin([name for _, name in _labels(rig)], POSE_PARAMETERS[3:]), factor, 1)
    covariance = None if rig.covariance is None else rig.covariance * np.outer(scales, scales)
    return Rig(moved.cameras, units, covariance=covariance)
