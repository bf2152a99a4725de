"""Writes ROS camera_info files, with a rectification that ROS's own nodes can use."""

import re
from pathlib import Path

import numpy as np

from calib.cameras.frame import pixel_grid
from calib.cameras.lens import Lens
from calib.cameras.pose import Pose
from calib.cameras.rig import Rig
from calib.formats import foreign
from calib.formats.foreign import Document, Files, stored_matrix
from calib.formats.ros import NEARLY_ZERO
from relief_core import progress
from relief_core.arrays import Array, unit
from relief_core.errors import ReliefError

MODELS = {"rational": "rational_polynomial", "fisheye": "equidistant"}
# The sine of the least angle between the baseline and the view at which a pair is rectified.
LEAST_SIDEWAYS = 0.1
# A rectified view is framed out to this tangent, 63 degrees. More would shrink its middle away.
WIDEST = 2.0
# Views whose middles lie within this share of their width have one principal point, so that
# disparity is 0 at infinity. Each then loses up to half as much.
SHARED_CENTRE = 0.2
# Losing the corners of a wide lens is usual. Keeping less of the overlap than this is told.
LEAST_KEPT = 0.75
# The overlap is what both cameras see at any of these distances, in baselines.
DISTANCES = (2.0, 4.0, 8.0, 16.0, 50.0, 1e6)
View = tuple[Array, Array]
"""R and P."""


def write(rig: Rig, output: Path) -> Files:
    lenses, poses = [camera.lens for camera in rig.cameras], foreign.relative_poses(rig, "ROS")
    views = [(np.eye(3), np.pad(foreign.camera_matrix(lens), ((0, 0), (0, 1)))) for lens in lenses]
    if len(poses) == 2:
        views = _rectified(lenses, poses[1])
    elif len(poses) > 2:
        progress.warn(
            "ROS holds the pose of a stereo pair only, so these files hold the lenses alone.",
            "Use --to kalibr to keep the poses.",
        )
    names = {1: [""], 2: ["left.yaml", "right.yaml"]}.get(len(lenses))
    names = names or [f"camera{index + 1}.yaml" for index in range(len(lenses))]
    return {
        file: foreign.yaml_text(_document(camera.name, camera.lens, *view))
        for file, camera, view in zip(names, rig.cameras, views, strict=True)
    }


def _document(name: str, lens: Lens, rectification: Array, projection: Array) -> Document:
    coefficients = np.array(lens.distortion or [0] * 5, np.float64)
    as_it_is = np.allclose(rectification, np.eye(3), rtol=0, atol=1e-9) and np.allclose(
        projection[:, :3], foreign.camera_matrix(lens), rtol=0, atol=1e-6
    )
    if not coefficients[0] and (lens.model == "fisheye" or coefficients.any() or not as_it_is):
        coefficients[0] = NEARLY_ZERO
    return {
        "image_width": int(lens.size[0]),
        "image_height": int(lens.size[1]),
        "camera_name": re.sub(r"\W", "_", name, flags=re.ASCII),  # ROS takes no other letters
        "camera_matrix": stored_matrix(foreign.camera_matrix(lens)),
        "distortion_model": MODELS.get(lens.model, "plumb_bob"),
        "distortion_coefficients": stored_matrix(coefficients),
        "rectification_matrix": stored_matrix(rectification),
        "projection_matrix": stored_matrix(projection),
    }


def _rectified(lenses: list[Lens], right_from_left: Pose) -> list[View]:
    """Both cameras in one frame whose x is the baseline: ROS reads that from P[0, 3] alone."""
    base, view = right_from_left.position, right_from_left.rotation[2] + (0, 0, 1)
    if np.linalg.norm(np.cross(base, view)) <= 2 * LEAST_SIDEWAYS * np.linalg.norm(base):
        raise ReliefError(
            "ROS holds a pair's pose as its rectification, and these cameras do not stand side "
            "by side. Use --to kalibr or --to opencv."
        )
    along = unit(base)
    if abs(base[1]) > abs(base[0]):
        progress.warn(
            "The cameras stand one above the other, and ROS matches only along rows. Its "
            "rectified images will be turned by a quarter.",
            "Give their optical frame the same turn.",
        )
    elif base[0] < 0:
        along = -along
        progress.warn(
            "The second camera stands to the left of the first, so ROS will find a negative "
            "baseline and negative disparities.",
            "Put the left camera first in the rig.",
        )
    z = unit(view - (view @ along) * along)
    first = np.array([along, np.cross(z, along), z])
    rotations = [first, first @ right_from_left.rotation.T]
    projections = _framed(lenses, rotations)
    projections[1][0, 3] = -projections[1][0, 0] * (base @ along)
    views = list(zip(rotations, projections, strict=True))
    _tell_what_is_lost(lenses, views, right_from_left)
    return views


def _framed(lenses: list[Lens], rotations: list[Array]) -> list[Array]:
    """P of each camera, such that the narrower view fills the frame that both images have.

    ROS rectifies an image to its own size. The two share fx, fy and cy; cx may differ.
    """
    low, high = np.stack(list(map(_extent, lenses, rotations)), axis=1)
    span = (high - low).min(axis=0)
    narrower = ((low + high) / 2)[(high - low).argmin(axis=0), [0, 1]]
    middles = np.clip(narrower, low + span / 2, high - span / 2)
    middles[:, 1] = middles[:, 1].mean()
    if np.ptp(middles[:, 0]) <= SHARED_CENTRE * span[0]:
        middles[:, 0] = middles[:, 0].mean()
    frame = np.min([lens.size for lens in lenses], axis=0) - 1
    focal = min(max(lens.fy for lens in lenses), *(frame / span.clip(1e-9)))
    centres = frame / 2 - focal * middles
    return [np.array([[focal, 0, x, 0], [0, focal, y, 0], [0, 0, 1, 0]]) for x, y in centres]


def _extent(lens: Lens, rectified_from_camera: Array) -> Array:
    """The least and the greatest (x / z, y / z) along the image's middle row and column."""
    steps, half = np.linspace(0, 1, 65), np.full(65, 0.5)
    cross = np.vstack([np.column_stack([steps, half]), np.column_stack([half, steps])])
    pixels = np.vstack([cross * np.subtract(lens.size, 1), (lens.cx, lens.cy)])
    rays = lens.directions(pixels) @ rectified_from_camera.T
    tangents = (rays[:, :2] / rays[:, 2:].clip(1e-9)).clip(-WIDEST, WIDEST)
    return np.array([np.nanmin(tangents, axis=0), np.nanmax(tangents, axis=0)])


def _tell_what_is_lost(lenses: list[Lens], views: list[View], right_from_left: Pose) -> None:
    frame = np.min([lens.size for lens in lenses], axis=0)
    if lenses[0].size != lenses[1].size:
        progress.warn(
            "The cameras differ in size, and ROS's stereo matcher takes images of one size.",
            f"Crop the rectified images to their top-left {frame[0]} x {frame[1]} pixels.",
        )
    poses, baseline = (Pose.identity(), right_from_left), np.linalg.norm(right_from_left.position)

    def inside(pixels: Array, size: Array) -> Array:
        return np.asarray(((pixels > -1) & (pixels < size)).all(axis=1))

    shares = []
    for own, own_from_left in zip(lenses, poses, strict=True):
        rays = own.directions(pixel_grid(own.size, 30)) * baseline
        points = own_from_left.inverse().apply(np.vstack([rays * each for each in DISTANCES]))
        seen, kept = np.ones((2, len(points)), bool)
        for lens, pose, (rotation, projection) in zip(lenses, poses, views, strict=True):
            seen &= inside(lens.project(pose.apply(points)), np.array(lens.size))
            shown = pose.apply(points) @ (projection[:, :3] @ rotation).T
            kept &= inside(shown[:, :2] / shown[:, 2:].clip(1e-12), frame) & (shown[:, 2] > 0)
        both, left = (m.reshape(len(DISTANCES), -1).any(axis=0).sum() for m in (seen, seen & kept))
        shares.append(left / max(both, 1))
    if max(shares) < LEAST_KEPT:
        progress.warn(
            f"ROS's rectified images will hold {max(shares):.0%} of what both cameras see.",
            "To keep all of it, use --to kalibr or --to opencv, which hold no rectification.",
        )
