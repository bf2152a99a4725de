"""Scenes on the curved Earth. PROJ's own topocentric frame and grid factors give their truth."""

from dataclasses import dataclass, replace

import numpy as np
from pyproj import CRS, Proj, Transformer
from scipy.spatial.transform import Rotation

from calib.cameras.pair import FramePair
from calib.cameras.pose import Pose
from tests.calib.orientation.scenes import CENTRE, Scene, scene

ZONE = "EPSG:32633"


@dataclass(frozen=True)
class Globe:
    """East, north and up about a place on the ellipsoid. This one is near the zone's edge."""

    longitude: float = 17.8
    latitude: float = 52.0
    crs: str = ZONE

    def degrees(self, local):
        origin = f"+lon_0={self.longitude} +lat_0={self.latitude} +h_0=0"
        steps = f"+step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 {origin}"
        way = Transformer.from_pipeline(f"+proj=pipeline {steps}")
        return np.column_stack(way.transform(*np.transpose(local), direction="INVERSE"))

    def on_map(self, local):
        longitude, latitude, height = self.degrees(local).T
        metres = CRS(self.crs).axis_info[0].unit_conversion_factor
        return np.column_stack([*Proj(self.crs)(longitude, latitude), height / metres])

    def pose_on_map(self, pose):
        """From the level frame where the camera stands, with y towards grid north."""
        longitude, latitude, _ = self.degrees([pose.position])[0]
        convergence = Proj(self.crs).get_factors(longitude, latitude).meridian_convergence
        level = _axes(self.longitude, self.latitude).inv() * _axes(longitude, latitude)
        grid = level * Rotation.from_euler("z", -convergence, degrees=True)
        return Pose(pose.rotation @ grid.as_matrix(), self.on_map([pose.position])[0])

    def pose_table(self, path, cameras, first=None):
        lines = [first or self.crs, "image,x,y,z,omega,phi,kappa"]
        for camera in cameras:
            pose = self.pose_on_map(camera.pose)
            angles = Rotation.from_matrix(pose.rotation.T * (1, -1, -1)).as_euler(
                "XYZ", degrees=True
            )
            lines.append(",".join([camera.name, *(f"{v:.9f}" for v in (*pose.position, *angles))]))
        path.write_text("\n".join(lines))
        return path

    def errors(self, truth, cameras):
        """Of the points that a rig, or a pair of cameras, gives for the true pixels."""
        pair = cameras if isinstance(cameras, FramePair) else FramePair.of(cameras)
        points = pair.points(*(camera.project(truth.points) for camera in truth.cameras))
        return pair.to_map(points) - self.on_map(truth.points)


def _axes(longitude, latitude):
    return Rotation.from_euler("ZX", [90 + longitude, 90 - latitude], degrees=True)


def high_flight(times=100, **settings):
    """The usual scene, that many times as large, in the frame of a `Globe`: 10 km above ground."""
    small = scene(**{"noise": 0.002, "wrong": 0, "count": 80, "base": (50, 6, 0.5)} | settings)

    def enlarged(points):
        return times * (points - CENTRE) + (0, 0, 500)

    cameras = tuple(
        replace(c, pose=Pose(c.pose.rotation, enlarged(c.pose.position))) for c in small.cameras
    )
    return Scene(cameras, enlarged(small.points), small.ties)
