"""Omega-phi-kappa pose tables, and poses carried from one CRS to another."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from calib.cameras.pose import Pose, nearest_rotation, rotation_from_opk
from calib.cameras.rig import UNSCALED, Rig
from calib.control.map_frame import lies_in_area, world_crs
from relief_core import progress
from relief_core.arrays import Array, unit
from relief_core.documents.text import names_image
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import (
    crs_name,
    crs_units,
    is_geographic,
    parse_crs,
    reproject,
    stated_crs,
)
from relief_core.geodesy.units import converted
from relief_core.output import PathLike
from relief_core.tables.reader import IMAGE, Column, Table, X, Y, Z, read_table

NAME = replace(IMAGE, synonyms=(*IMAGE.synonyms, "name", "label", "photoid", "imageid", "id"))
POSITION = [replace(axis, synonyms=(*axis.synonyms, axis.name + "0")) for axis in (X, Y, Z)]
ANGLES = [
    Column("omega", ("o", "om", "w", "ω")),
    Column("phi", ("p", "ph", "φ")),
    Column("kappa", ("k", "ka", "kap", "κ")),
]
LAYOUT = ("image", "x", "y", "z", "omega", "phi", "kappa")
RADIANS_IN = {"rad": 1.0, "gon": np.pi / 200, "gra": np.pi / 200}


def with_pose_table(rig: Rig, path: PathLike, images: tuple[str, str], crs: str | None) -> Rig:
    """A rig of two cameras, at the poses that a table gives for these image names.

    The table's CRS is the one stated above it, or else `crs`, or else that of a .prj file of the
    same name, or else the rig's.
    """
    table = read_table(path, [NAME, *POSITION, *ANGLES], [LAYOUT])
    if not table.header and re.search(r"yaw|pitch|roll|heading", " ".join(table.preamble), re.I):
        raise ReliefError(
            f"{path} has yaw, pitch and roll, which are not omega, phi and kappa. Convert them, "
            "or leave out --poses, and the pair is oriented from its images."
        )
    rows = [_row_of(table, image) for image in images]
    if rows[0] == rows[1]:
        raise ReliefError(f"{images[0]} and {images[1]} have the same row in {path}. Rename one.")
    table = replace(table, rows=[table.rows[row] for row in rows])
    positions, units = table.lengths("x", "y", "z")
    scales = [RADIANS_IN.get((table.unit(c.name) or "")[:3], np.pi / 180) for c in ANGLES]
    angles = table.numbers("omega", "phi", "kappa") * scales
    stated = stated_crs(table.preamble, table.name)
    beside = Path(path).with_suffix(".prj")
    crs = stated or crs or (parse_crs(beside) if beside.is_file() else rig.crs)
    if crs is None and table.heading("x").startswith(("lon", "lng")):
        crs = "EPSG:4326"
    if crs and is_geographic(crs):
        positions[:, 2] = table.numbers("z")[:, 0]
        positions[:, :2], units = table.numbers("x", "y"), table.lengths("z")[1]
        positions[:, 2] *= converted(1, units or "m", "m")
    elif crs and units:
        positions *= converted(1, units, crs_units(crs))
    poses = [Pose(rotation_from_opk(*opk), at) for opk, at in zip(angles, positions, strict=True)]
    units = crs_units(crs) if crs else units or (None if rig.units == UNSCALED else rig.units)
    return replace(rig.with_poses(poses), crs=crs, units=units, provenance={})


def on_the_map(rig: Rig, crs: str | None) -> Rig:
    """A posed rig in a CRS that is true to scale: `crs` if it is one, or else the rig's, or UTM.

    A rig that states no CRS is taken to be in `crs` already.
    """
    source = rig.crs or crs
    if source is None:
        return rig
    poses = [camera.camera_from_world for camera in rig.cameras]
    if rig.units == UNSCALED:
        raise ReliefError("The rig has no scale, so it is not on a map. Leave out --crs.")
    if not lies_in_area(np.array([pose.position for pose in poses]), source):
        east, north, _ = poses[0].position
        raise ReliefError(
            f"The cameras, at {east:.10g}, {north:.10g}, lie far outside the area of "
            f"{crs_name(source)}. Check the CRS, and that east comes before north."
        )
    if rig.units not in (None, crs_units(source)):
        raise ReliefError(
            f"The rig is in {rig.units}, but {crs_name(source)} is in {crs_units(source)}. "
            "Give poses in the CRS's own unit, or leave out the CRS."
        )
    target, notices = world_crs(poses[0].position, source, crs or source)
    for notice in notices:
        progress.warn(notice.message, notice.remedy)
    if target == source:
        return replace(rig, crs=target, units=crs_units(target))
    cameras, by_old = [], np.eye(rig.span(len(poses) - 1)[-1] + 1)
    for index, (camera, pose) in enumerate(zip(rig.cameras, poses, strict=True)):
        position, target_from_source = _carried(pose.position, source, target)
        cameras.append(replace(camera, pose=Pose(pose.rotation @ target_from_source.T, position)))
        place = np.ix_(rig.span(index)[-3:], rig.span(index)[-3:])
        by_old[place] = target_from_source * converted(1, crs_units(source), crs_units(target))
    covariance = None if rig.covariance is None else by_old @ rig.covariance @ by_old.T
    return replace(
        rig, cameras=tuple(cameras), crs=target, units=crs_units(target), covariance=covariance
    )


def _carried(position: Array, source: str, target: str) -> tuple[Array, Array]:
    """A position in the target CRS, and the turn about the vertical between the two norths."""
    step = 1e-5 if is_geographic(source) else 1.0
    here, east, north = reproject(position + step * np.eye(3, k=-1), source, target)
    axes = np.column_stack([unit(east - here), unit(north - here), [0, 0, 1]])
    return here, nearest_rotation(axes)


def _row_of(table: Table, image: str) -> int:
    scores = np.array([names_image(name, image) for name in table.text("image")])
    if not scores.any():
        listed = ", ".join(table.text("image")[:3])
        raise ReliefError(f"{table.name} has no row for {image}. Its rows begin with {listed}.")
    first, *others = np.flatnonzero(scores == scores.max()).tolist()
    for other in others:
        if table.rows[other].cells != table.rows[first].cells:
            lines = f"{table.rows[first].line} and {table.rows[other].line}"
            raise ReliefError(
                f"{table.name} has two poses for {image}, in lines {lines}. Keep one."
            )
    return first
