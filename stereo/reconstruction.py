"""What `reconstruct` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from calib.pose import Pose
from calib.rig import Rig
from relief_core.options import memory_bytes
from relief_core.progress import Journal, Notice
from restore.chain import AppliedStage
from stereo import open3d_objects
from stereo.geometry import Geometry
from stereo.matching.disparity import Disparity
from stereo.options import ReconstructOptions
from stereo.pictures import Picture
from stereo.rectification.pair import RectifiedPair
from stereo.surface.dem import Dem
from stereo.surface.mesh import Mesh, make_mesh
from stereo.surface.points import Surface


@dataclass(frozen=True, eq=False)
class Evidence:
    """What each step of the pipeline made, for the products and the report. It is not public."""

    options: ReconstructOptions
    left: Picture
    right: Picture
    stages: dict[str, tuple[AppliedStage, ...]]
    geometry: Geometry
    pair: RectifiedPair
    disparity: Disparity
    surface: Surface
    journal: Journal
    products: dict[str, dict[str, Any]] = field(default_factory=dict)
    """What is known of each file that is written, by its name."""

    @cached_property
    def mesh(self) -> Mesh:
        options = self.options
        return make_mesh(
            self.surface, options.mesher, options.max_faces, memory_bytes(options.memory)
        )


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """A surface. The mesh and the cloud are in the cameras' world, and the DEM in its own frame."""

    dem: Dem
    _evidence: Evidence = field(repr=False)

    @property
    def output(self) -> Path | None:
        output = self._evidence.options.output
        return None if output is None else Path(output)

    @property
    def rig(self) -> Rig | None:
        """The two cameras that were used, with their poses; None for a satellite pair."""
        return self._evidence.geometry.cameras.rig

    @property
    def units(self) -> str | None:
        """Of every length; "unscaled" if the base was taken as 1, and None if the rig is silent."""
        return self._evidence.geometry.cameras.units

    @property
    def dem_from_world(self) -> Pose:
        """The identity, unless there is no CRS and the cameras do not look down on the XY plane."""
        return self._evidence.surface.dem_from_world

    @property
    def warnings(self) -> tuple[Notice, ...]:
        return self._evidence.journal.warnings

    @cached_property
    def mesh(self) -> Any:
        """A coloured `open3d.geometry.TriangleMesh`."""
        mesh = self._evidence.mesh
        return open3d_objects.triangle_mesh(mesh.vertices, mesh.faces, mesh.colours)

    @cached_property
    def cloud(self) -> Any:
        """A coloured `open3d.geometry.PointCloud` of every point, all in memory."""
        points, looks = zip(*self._evidence.surface.tiles(), strict=True)
        return open3d_objects.point_cloud(np.concatenate(points), np.concatenate(looks)[:, :3])

    def summary(self) -> dict[str, Any]:
        """What summary.json holds and `--json` prints."""
        from stereo.summary import summarize

        return summarize(self.dem, self._evidence)
