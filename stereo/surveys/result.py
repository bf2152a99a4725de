"""What `survey` returns, and its summary.json, which is a pair's with more."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from calib.cameras.rig import Rig
from calib.cameras.satellite_rig import SatelliteRig
from relief_core.arrays import Array
from relief_core.progress import Journal
from relief_core.raster.sources import read_all
from stereo.result import SurfaceResult, surface_summary
from stereo.surveys.assembly import Fused
from stereo.surveys.cameras import Cameras
from stereo.surveys.checks import PointOnDem, rms_of
from stereo.surveys.matching import TriedPair
from stereo.surveys.options import SurveyOptions
from stereo.surveys.plan import Plan

PAIR_FIGURES = ("matched_share", "median_sigma_px", "y_parallax_px", "height_per_pixel", "cells")


@dataclass(frozen=True, eq=False)
class SurveyEvidence:
    """What each step made, for the summary and the report. It is not public."""

    options: SurveyOptions
    journal: Journal
    cameras: Cameras
    plan: Plan
    pairs: Sequence[TriedPair]
    fused: Fused


@dataclass(frozen=True)
class SurveyPair:
    """A pair that was tried: the names of its images, and why it failed, if it did."""

    left: str
    right: str
    angle: float
    """At which its rays meet, in degrees."""
    cells: int
    """How many it gave a height."""
    error: str | None


@dataclass(frozen=True, eq=False)
class Survey(SurfaceResult):
    """One surface from many images. `dem.ortho` is the mosaic, which spans the DEM's holes.

    If the only `products` that were written are dem, sigma or count, none was made: it is black.
    """

    _evidence: SurveyEvidence = field(repr=False)
    points: tuple[PointOnDem, ...]

    @property
    def rig(self) -> Rig | SatelliteRig:
        """A camera for each image that was placed."""
        return self._evidence.cameras.block.rig

    @property
    def left_out(self) -> dict[str, str]:
        """Why each other image was not, by its name."""
        return self._evidence.cameras.left_out

    @property
    def pairs(self) -> tuple[SurveyPair, ...]:
        return tuple(
            SurveyPair(*p.names, p.angle, p.record.get("cells", 0), p.record.get("error"))
            for p in self._evidence.pairs
        )

    @cached_property
    def counts(self) -> Array:
        """How many pairs agree on each cell's height; 0 where it has none, or was filled."""
        return read_all(self._evidence.fused.counts)[..., 0].astype(np.uint8)

    def summary(self) -> dict[str, Any]:
        """What summary.json holds and `--json` prints."""
        evidence = self._evidence
        cameras, site, fused = evidence.cameras, evidence.plan.site, evidence.fused
        done = [pair for pair in evidence.pairs if pair.done]

        def usual(key: str) -> float:
            return float(np.median([pair.record[key] for pair in done]))

        photos, bends = cameras.block.photos, dict(zip(done, fused.bends, strict=True))
        matching = ("matched_share", "interpolated_share", "median_sigma_px")
        level = ("height_per_pixel", "median_matching_sigma", "median_camera_sigma")
        own = {
            "inputs": {
                "images": [
                    {"name": p.name, "path": p.path, "size": p.size, "bands": p.bands}
                    | {"type": p.dtype.name}
                    for p in photos
                ],
                "left_out": cameras.left_out,
            },
            "stages": {
                name: pair.record["stages"][side]
                for pair in done[::-1]
                for name, side in zip(pair.names, ("left", "right"), strict=True)
                if pair.record["stages"][side]
            },
            "cameras": {
                "method": cameras.method,
                "ties": len(cameras.block.ties),
                "details": cameras.details,
                "earth": site.earth,
            },
            "matching": {key: usual(key) for key in matching},
            "surface": {"ground_sample": site.gsd} | {key: usual(key) for key in level},
            "pairs": [
                _pair(pair, bends[pair].terms[0] if pair.done else None) for pair in evidence.pairs
            ],
            "fusion": {
                "cells_by_count": fused.histogram,
                "contradicted_cells": fused.contradicted,
                "sigma_factor": fused.sigma_factor,
            },
            "checks": {"points": self.points}
            | {f"{role}_rms": rms_of(self.points, role) for role in ("control", "check")},
        }
        return surface_summary(self, own)


def _pair(pair: TriedPair, offset: float | None) -> dict[str, Any]:
    record = pair.record
    return (
        {"left": pair.names[0], "right": pair.names[1], "angle": pair.angle}
        | {"status": "done" if pair.done else "failed", "error": record.get("error")}
        | {key: record.get(key) for key in PAIR_FIGURES}
        | {"height_offset": offset, "seconds": record.get("seconds")}
        | {"warnings": [each["message"] for each in pair.warnings]}
    )
