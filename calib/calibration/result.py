"""What a calibration gives."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from calib.calibration.precision import baseline, coverage, extent, turn_between
from calib.calibration.refinement import FaceError
from calib.cameras.rig import Rig
from calib.formats.native import rig_document
from relief_core.arrays import Array
from relief_core.output import plain
from relief_core.progress import Notice


@dataclass(frozen=True, eq=False)
class CalibrationView:
    """One photograph or table of one camera, with its N points."""

    camera: int
    name: str
    ids: tuple[str, ...]
    pixels: Array
    residuals: Array
    """N x 2, projected minus measured; NaN in a view that was left out."""
    inliers: Array
    blur: float
    """The width of the target's edges in pixels; NaN for a table."""
    left_out: str = ""
    """Why the view was not used; empty if it was."""
    picture: Array | None = field(default=None, repr=False)
    """The photograph, reduced to 8-bit grey."""

    @property
    def rms_px(self) -> float:
        return _rms(self.residuals[self.inliers])

    @property
    def outliers(self) -> dict[str, float]:
        """The ids of the rejected points, with their residuals in pixels."""
        rejected = np.flatnonzero(~self.inliers & (not self.left_out))
        return {self.ids[n]: float(np.hypot(*self.residuals[n])) for n in rejected}


@dataclass(frozen=True, eq=False)
class Calibration:
    """A rig, and the evidence for it. `rig.provenance["world"]` says what its poses refer to."""

    rig: Rig
    views: tuple[CalibrationView, ...]
    faces: tuple[FaceError, ...]
    """How far the target's faces are from true; empty if they were not refined."""
    point_error: float
    """The same for its single points, as a sigma of each coordinate; 0 if not refined."""
    distance: float
    """From the first camera to the target, typically, in the rig's units."""
    notices: tuple[Notice, ...]
    timings: dict[str, float]
    output: Path | None = None
    report: Path | None = None

    @property
    def warnings(self) -> tuple[Notice, ...]:
        return tuple(notice for notice in self.notices if notice.warning)

    def summary(self) -> dict[str, Any]:
        """The figures as plain data, as `--json` prints them."""
        cameras = rig_document(self.rig)["cameras"]
        return plain(
            {
                "format": "relief-calibration",
                "version": 1,
                "output": self.output,
                "report": self.report,
                "units": self.rig.units,
                "world": self.rig.provenance["world"],
                "left_handed": self.rig.provenance["left_handed"],
                "rms_px": self.rig.rms_px,
                "sigma_factor": self.rig.provenance["sigma_factor"],
                "cameras": [entry | self._figures(index) for index, entry in enumerate(cameras)],
                "faces": self.faces,
                "point_error": self.point_error,
                "warnings": [{"message": w.message, "remedy": w.remedy} for w in self.warnings],
                "notes": [str(notice) for notice in self.notices if not notice.warning],
                "timings": self.timings,
            }
        )

    def _figures(self, camera: int) -> dict[str, Any]:
        views = [view for view in self.views if view.camera == camera]
        used = [view for view in views if not view.left_out]
        pixels = np.vstack([view.pixels[view.inliers] for view in used])
        figures = {
            "rms_px": _rms(np.vstack([view.residuals[view.inliers] for view in used])),
            "rms_with_outliers_px": _rms(np.vstack([view.residuals for view in used])),
            "points": len(pixels),
            "coverage": coverage(pixels, self.rig.cameras[camera].size),
            "calibrated_px": extent(pixels),
        }
        if camera:
            figures["baseline"], figures["baseline_sigma"] = baseline(self.rig, 0, camera)
            figures["turn_deg"], figures["turn_sigma_deg"] = turn_between(self.rig, 0, camera)
        entries = [
            {
                "name": view.name,
                "points": len(view.ids),
                "rms_px": view.rms_px,
                "blur_px": view.blur,
                "left_out": view.left_out or None,
                "outliers": view.outliers,
            }
            for view in views
        ]
        return figures | {"views": entries}


def _rms(residuals: Array) -> float:
    return float(np.sqrt(2 * np.mean(residuals**2))) if len(residuals) else float("nan")
