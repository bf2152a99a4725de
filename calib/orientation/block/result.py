"""What adjusting a block gives."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from calib.cameras.lens import Lens
from calib.cameras.rig import Rig
from calib.orientation.block.tracks import Tracks
from relief_core.arrays import Array
from relief_core.output import plain
from relief_core.progress import Notice

Vector = tuple[float, float, float]


@dataclass(frozen=True)
class BlockLens:
    """One physical camera. `source` is that of its prior: "rig", "maker", "tags" or "none"."""

    name: str
    lens: Lens
    sigma: dict[str, float]
    source: str
    cameras: tuple[int, ...]
    """Those of the rig that it took."""
    focal_from_prior: bool
    """True if the images tell the focal length no better than its prior does."""


@dataclass(frozen=True)
class SurveyedPoint:
    """How a surveyed point fits. Its `role` is "control", "check" or "blunder"."""

    name: str
    role: str
    surveyed: Vector
    """In the rig's coordinates and datum."""
    residual: Vector
    """Where the images put it, minus `surveyed`; to the nearest place on its ray if it has one."""
    residual_px: float
    """The RMS distance between where `surveyed` projects and its marks."""
    marks: int
    wrong_marks: tuple[str, ...]
    """The images whose marks of it were left out. `marks` does not count them."""


@dataclass(frozen=True)
class PositionResidual:
    """How a camera's GPS position fits. Its `role` is "used", "no altitude" or "blunder"."""

    image: str
    role: str
    residual: Vector
    """The adjusted position minus the given one. Its height is NaN if none was given."""


@dataclass(frozen=True, eq=False)
class Block:
    """A posed camera in `rig` for each image that was placed, and the evidence for them."""

    rig: Rig
    left_out: dict[str, str]
    """Why each other image was not placed, by its name."""
    parts: tuple[tuple[int, ...], ...]
    """The rig's cameras, by the parts that tie points hold together; the largest first."""
    lenses: tuple[BlockLens, ...]
    ties: Tracks
    """Those that fit. `image` counts the rig's cameras, and `point` the `tie_points`."""
    tie_points: Array
    """M x 3, in the rig's coordinates."""
    tie_residuals: Array
    """N x 2: projected minus measured, in pixels."""
    points: tuple[SurveyedPoint, ...]
    positions: tuple[PositionResidual, ...]
    placed_by: str | None
    """"control" or "gps"; None in the frame of the first camera, with no scale."""
    output: Path | None = None
    report: Path | None = None
    warnings: tuple[Notice, ...] = ()
    timings: dict[str, float] = field(default_factory=dict)

    def rms(self, role: str) -> float | None:
        """Of the lengths of the residuals of the points that have this role, if any has."""
        residuals = np.array([point.residual for point in self.points if point.role == role])
        return float(np.sqrt(np.nansum(residuals**2) / len(residuals))) if len(residuals) else None

    @property
    def position_sigma(self) -> Array:
        """The median camera's, along each axis."""
        sigmas = [self.rig.sigma(index) for index in range(len(self.rig.cameras))]
        return np.median([[each.get(axis, 0.0) for axis in "xyz"] for each in sigmas], axis=0)

    def summary(self) -> dict[str, Any]:
        rig, names = self.rig, [camera.name for camera in self.rig.cameras]
        lenses = [
            {"name": each.name, "images": len(each.cameras), "source": each.source}
            | dict(zip(each.lens.parameter_names, each.lens.parameters, strict=True))
            | {"sigma": each.sigma, "focal_from_prior": each.focal_from_prior}
            for each in self.lenses
        ]
        shown = ("placed_by", "position_sigma", "points", "positions", "output", "report")
        return plain(
            {"units": rig.units, "crs": rig.crs, "rms_px": rig.rms_px, "placed": len(names)}
            | {"left_out": self.left_out, "parts": [[names[n] for n in p] for p in self.parts]}
            | {"lenses": lenses, "tie_points": len(self.tie_points), "ties": len(self.ties)}
            | {"control_rms": self.rms("control"), "check_rms": self.rms("check")}
            | {name: getattr(self, name) for name in (*shown, "warnings", "timings")}
        )
