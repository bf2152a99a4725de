"""What adjusting a block of satellite images gives."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from calib.cameras.pair import SatellitePair
from calib.cameras.rpc import RpcCamera
from calib.cameras.satellite_rig import SatelliteRig
from calib.orientation.block.result import SurveyedPoint
from calib.orientation.block.tracks import Tracks
from relief_core.arrays import Array
from relief_core.geodesy.crs import crs_units
from relief_core.output import plain
from relief_core.progress import Notice


@dataclass(frozen=True, eq=False)
class SatelliteBlock:
    """A correction in `rig` for each image that was placed, and the evidence for them."""

    rig: SatelliteRig
    cameras: tuple[RpcCamera, ...]
    """The corrected models, in the rig's order, each with the heights of its tie points."""
    left_out: dict[str, str]
    """Why each other image was not placed, by its name."""
    parts: tuple[tuple[int, ...], ...]
    """The rig's cameras, by the parts that tie points hold together; the largest first."""
    ties: Tracks
    """Those that fit. `image` counts the rig's cameras, and `point` the `tie_points`."""
    tie_points: Array
    """M x 3, on the rig's map."""
    tie_residuals: Array
    """N x 2: projected minus measured, in pixels."""
    drift_px: Array
    """For each image, the error that varies over it, which no shift can hold."""
    points: tuple[SurveyedPoint, ...]
    placed_by: str
    """"control", or "rpc" if the block lies where its models put it on average."""
    position_sigma: Array
    """Of the whole block on the ground: east, north and up."""
    output: Path | None = None
    report: Path | None = None
    warnings: tuple[Notice, ...] = ()
    timings: dict[str, float] = field(default_factory=dict)

    @property
    def units(self) -> str:
        return crs_units(self.rig.crs)

    def pair(self, left: int, right: int) -> SatellitePair:
        """Two of the corrected cameras, with their joint covariance."""
        rig, cameras = self.rig, (self.cameras[left], self.cameras[right])
        covariance = rig.joint([left, right])
        return SatellitePair(
            *cameras, self.units, rig.crs, covariance, height_datum=rig.height_datum
        )

    def rms(self, role: str) -> float | None:
        """Of the lengths of the residuals of the points that have this role, if any has."""
        residuals = np.array([point.residual for point in self.points if point.role == role])
        return float(np.sqrt(np.nansum(residuals**2) / len(residuals))) if len(residuals) else None

    def summary(self) -> dict[str, Any]:
        rig, names = self.rig, [camera.name for camera in self.rig.cameras]
        counts = np.bincount(self.ties.image)
        squares = np.bincount(self.ties.image, np.sum(self.tie_residuals**2, axis=1))
        images = [
            {"name": each.name, "shift_px": each.shift, "sigma_px": list(rig.sigma(n).values())}
            | {"ties": counts[n], "rms_px": np.sqrt(squares[n] / counts[n])}
            | {"drift_px": self.drift_px[n]}
            for n, each in enumerate(rig.cameras)
        ]
        shown = ("placed_by", "position_sigma", "points", "output", "report", "warnings", "timings")
        return plain(
            {"units": self.units, "crs": rig.crs, "rms_px": rig.rms_px, "placed": len(names)}
            | {"left_out": self.left_out, "parts": [[names[n] for n in p] for p in self.parts]}
            | {"images": images, "tie_points": len(self.tie_points), "ties": len(self.ties)}
            | {"control_rms": self.rms("control"), "check_rms": self.rms("check")}
            | {name: getattr(self, name) for name in shown}
        )
