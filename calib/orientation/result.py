"""What orienting a pair gives."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from calib.cameras.earth import cartesian
from calib.cameras.rig import Rig
from calib.control.points import PointResidual
from calib.control.ties import Ties
from relief_core.arrays import Array
from relief_core.output import plain
from relief_core.progress import Notice


@dataclass(frozen=True, eq=False)
class Orientation:
    """Two posed cameras in `rig`, and the evidence for them."""

    rig: Rig
    ties: Ties
    """Those that agree with the rig, out of `ties_found`."""
    tie_residuals: Array
    """N: each right pixel's signed distance from its epipolar line."""
    ties_found: int
    points: tuple[PointResidual, ...]
    scaled_by: str | None
    """One of "control", "gps", "baseline" and "rig"; None at a base of 1."""
    placed_by: str | None
    """One of "control", "gps" and "rig"; None in the frame of the left camera."""
    levelled_by: str | None
    """With GPS, what gave the roll about the base: "gimbal", "level ground" or "upright camera"."""
    calibrated: bool
    """False if the lens came from EXIF; true for a rig's, and for the maker's calibration."""
    surface_sigma: float
    """The error that the cameras alone give a typical point of the scene, in the rig's units."""
    output: Path | None = None
    warnings: tuple[Notice, ...] = ()
    timings: dict[str, float] = field(default_factory=dict)

    @property
    def baseline(self) -> float:
        left, right = (c.camera_from_world.position for c in cartesian(self.rig)[0].cameras)
        return float(np.linalg.norm(right - left))

    def rms(self, role: str) -> float | None:
        """Of the lengths of the residuals of the points that have this role, if any has."""
        residuals = np.array([point.residual for point in self.points if point.role == role])
        return float(np.sqrt(3 * np.mean(residuals**2))) if len(residuals) else None

    def summary(self) -> dict[str, Any]:
        rig = self.rig
        shown = ("baseline", "scaled_by", "placed_by", "levelled_by", "calibrated", "surface_sigma")
        summary = {"units": rig.units, "crs": rig.crs, "rms_px": rig.rms_px}
        summary |= {name: getattr(self, name) for name in shown}
        return plain(
            summary
            | {"ties": len(self.ties), "ties_found": self.ties_found, "points": self.points}
            | {"control_rms": self.rms("control"), "check_rms": self.rms("check")}
            | {"output": self.output, "warnings": self.warnings, "timings": self.timings}
        )
