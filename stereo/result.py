"""What `reconstruct` returns, and its summary.json: options, inputs, figures and timings."""

from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from calib.cameras.pair import FramePair
from calib.cameras.pose import Pose
from calib.cameras.rig import Rig
from calib.orientation.pair import OrientedPair
from relief_core.output import plain
from relief_core.progress import Journal, Notice
from restore.framework.chain import AppliedStage
from stereo.inputs.datum import earth_of
from stereo.inputs.pictures import Picture
from stereo.matching.disparity import Disparity
from stereo.options import ReconstructOptions
from stereo.products.folder import Written
from stereo.rectification.pair import RectifiedPair
from stereo.surface import open3d_objects
from stereo.surface.dem import Dem
from stereo.surface.model import Surface
from stereo.surface.points import MatchedPoints

FORMAT, VERSION = "relief-summary", 1


@dataclass(frozen=True, eq=False)
class Evidence:
    """What each step of the pipeline made, for the summary and the report. It is not public."""

    options: ReconstructOptions
    left: Picture
    right: Picture
    stages: dict[str, tuple[AppliedStage, ...]]
    orientation: OrientedPair
    pair: RectifiedPair
    disparity: Disparity
    journal: Journal


class Run(Protocol):
    """What the evidence of any surface has."""

    @property
    def options(self) -> Any: ...

    @property
    def journal(self) -> Journal: ...


@dataclass(frozen=True, eq=False)
class SurfaceResult:
    """What a pair and a survey both give."""

    dem: Dem
    _surface: Surface = field(repr=False)
    _evidence: Run = field(repr=False)
    _written: Written = field(repr=False, default_factory=dict, kw_only=True)

    @property
    def output(self) -> Path | None:
        output = self._evidence.options.output
        return None if output is None else Path(output)

    @property
    def units(self) -> str | None:
        """Of every length; "unscaled" if the base was taken as 1, and None if the rig is silent."""
        return self._surface.units

    @property
    def dem_from_world(self) -> Pose:
        """The identity, unless there is no CRS and the cameras do not look down on the XY plane."""
        return self._surface.points.dem_from_world

    @property
    def warnings(self) -> tuple[Notice, ...]:
        return self._evidence.journal.warnings

    @cached_property
    def mesh(self) -> Any:
        """A coloured `open3d.geometry.TriangleMesh`."""
        mesh = self._surface.mesh
        return open3d_objects.triangle_mesh(mesh.vertices, mesh.faces, mesh.colours)

    @cached_property
    def cloud(self) -> Any:
        """A coloured `open3d.geometry.PointCloud` of every point, all in memory."""
        points, colours = zip(*self._surface.points.tiles(), strict=True)
        return open3d_objects.point_cloud(np.concatenate(points), np.concatenate(colours)[:, :3])


@dataclass(frozen=True, eq=False)
class Reconstruction(SurfaceResult):
    """A surface. The mesh and the cloud are in the cameras' world, and the DEM in its own frame."""

    _evidence: Evidence = field(repr=False)

    @property
    def rig(self) -> Rig | None:
        """The two cameras that were used, with their poses; None for a satellite pair."""
        cameras = self._evidence.orientation.cameras
        return cameras.rig if isinstance(cameras, FramePair) else None

    def summary(self) -> dict[str, Any]:
        """What summary.json holds and `--json` prints."""
        evidence, points = self._evidence, self._surface.points
        orientation, errors = evidence.orientation, evidence.orientation.epipolar_errors
        assert isinstance(points, MatchedPoints)
        own = {
            "inputs": {"left": _input(evidence.left), "right": _input(evidence.right)},
            "stages": evidence.stages,
            "cameras": {
                "method": orientation.method,
                "ties": len(errors),
                "median_miss_px": np.nanmedian(errors) if len(errors) else None,
                "details": orientation.details,
                "earth": earth_of(orientation.cameras),
            },
            "matching": evidence.disparity.summary(),
            "surface": _points(points),
        }
        return surface_summary(self, own)


def surface_summary(result: SurfaceResult, own: dict[str, Any]) -> dict[str, Any]:
    """What every surface tells, around what only its `own` kind does."""
    surface, options, journal = result._surface, result._evidence.options, result._evidence.journal
    counts = {"points": surface.points.count, "interpolated_points": surface.points.interpolated}
    summary = {
        "format": FORMAT,
        "version": VERSION,
        "relief": version("relief-stereo"),
        "options": {each.name: _given(getattr(options, each.name)) for each in options.declared()},
        "units": surface.units,
        "crs": surface.dem.crs,
        "heights": surface.height_datum,
        **own,
        "surface": counts | own["surface"],
        "dem": _dem(surface.dem, surface.points.dem_from_world),
        "products": dict(sorted(result._written.items())),
        "warnings": [{"message": w.message, "remedy": w.remedy} for w in journal.warnings],
        "notes": [notice.message for notice in journal.notices if not notice.warning],
        "timings": {name: round(seconds, 3) for name, seconds in journal.timings.items()},
    }
    return plain(summary)


def _given(value: Any) -> Any:
    """An option's value; an array or a rig that was passed in is named by its type."""
    if isinstance(value, tuple):
        return list(map(_given, value))
    simple = value is None or isinstance(value, str | int | float | Path)
    return value if simple else f"<{type(value).__name__}>"


def _input(picture: Picture) -> dict[str, Any]:
    image = picture.image
    kind = {"size": image.size, "bands": image.bands, "type": image.dtype.name}
    return {"name": image.name, "path": image.path, **kind, "area": picture.area}


def _points(grid: MatchedPoints) -> dict[str, Any]:
    return {
        "ground_sample": grid.gsd,
        "height_per_pixel": np.median(grid.samples.height_per_pixel),
        "median_matching_sigma": np.median(grid.samples.matching_sigma),
        "median_camera_sigma": np.median(grid.samples.camera_sigma),
    }


def _dem(dem: Dem, frame: Pose) -> dict[str, Any]:
    return {
        "size": dem.size,
        "cell_size": dem.cell_size,
        "transform": dem.transform[:6],
        "cells": dem.cells,
        "filled_cells": dem.filled_cells,
        "height_range": dem.height_range,
        "median_sigma": dem.median_sigma,
        "median_local_sigma": dem.median_local_sigma,
        "dem_from_world": {"rotation": frame.rotation, "position": frame.position},
    }
