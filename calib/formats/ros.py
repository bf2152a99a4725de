"""ROS camera_info: a YAML file for each camera, or the message as `topic echo` prints it.

A stereo pair holds its pose in its rectification. R turns each camera into the rectified frame,
and the last column of the right camera's P is the focal length times minus the baseline.
"""

import re
from pathlib import Path

import numpy as np

from calib.cameras.lens import Lens
from calib.cameras.pose import Pose
from calib.cameras.rig import Rig
from calib.formats import foreign
from calib.formats.foreign import Document, Files, bare_keys, matrix, stored_matrix
from calib.formats.native import rotation_matrix
from relief_core import progress
from relief_core.arrays import Array, unit
from relief_core.errors import ReliefError

MODELS = {"rational": "rational_polynomial", "fisheye": "equidistant"}
MESSAGE_KEYS = {"k": "cameramatrix", "d": "distortioncoefficients", "r": "rectificationmatrix"}
MESSAGE_KEYS |= {"p": "projectionmatrix", "width": "imagewidth", "height": "imageheight"}
# The sine of the least angle between the baseline and the view at which a pair is rectified.
LEAST_SIDEWAYS = 0.1


def holds(document: Document) -> bool:
    return {"cameramatrix", "rectificationmatrix", "projectionmatrix"} <= _keys(document).keys()


def read(document: Document, name: str) -> Document:
    return {"cameras": [_camera(_keys(document), name)]}


def read_several(documents: dict[str, Document]) -> Document:
    """One rig from the files of its cameras, by name. Only a stereo pair has a pose."""
    keyed = {name: _keys(document) for name, document in documents.items()}
    cameras = [_camera(keys, name) for name, keys in keyed.items()]
    if len(cameras) == 2:
        left, right = (_rectified_from_camera(keys, name) for name, keys in keyed.items())
        if left.translation.any() or right.translation.any():
            cameras[0] |= foreign.pose_entry(Pose.identity())
            cameras[1] |= foreign.pose_entry(right.inverse() @ left)
            return {"cameras": cameras, "units": "m"}
    return {"cameras": cameras}


def _keys(document: Document) -> Document:
    return {MESSAGE_KEYS.get(key, key): value for key, value in bare_keys(document).items()}


def _camera(keys: Document, name: str) -> Document:
    roi = bare_keys(keys["roi"]) if isinstance(keys.get("roi"), dict) else {}
    size = [keys.get("imagewidth"), keys.get("imageheight")]
    if roi.get("width") and [roi.get("width"), roi.get("height")] != size:
        raise ReliefError(f"{name} is for a region of the sensor. Calibrate at the images' size.")
    what = f'{name}: "distortion_coefficients"'
    coefficients = matrix(keys.get("distortioncoefficients"), (-1,), what).tolist()
    model = keys.get("distortionmodel") or keys.get("cameramodel") or "plumb_bob"
    return (
        {"name": keys.get("cameraname") or Path(name).stem, "size": size if any(size) else None}
        | foreign.intrinsics(keys["cameramatrix"], f'{name}: "camera_matrix"')
        | foreign.distortion(str(model), coefficients, name)
    )


def _rectified_from_camera(keys: Document, name: str) -> Pose:
    """Into the rectified frame of the pair, whose origin is the left camera."""
    turn, shown = f'{name}: "rectification_matrix"', f'{name}: "projection_matrix"'
    rotation = rotation_matrix(matrix(keys["rectificationmatrix"], (3, 3), turn), turn)
    projection = matrix(keys["projectionmatrix"], (3, 4), shown)
    if not np.linalg.det(projection[:, :3]):
        raise ReliefError(f"{shown} has no focal length. Calibrate the camera.")
    return Pose.from_translation(rotation, -np.linalg.solve(projection[:, :3], projection[:, 3]))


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
    return {
        "image_width": int(lens.size[0]),
        "image_height": int(lens.size[1]),
        "camera_name": re.sub(r"\W", "_", name, flags=re.ASCII),  # ROS takes no other letters
        "camera_matrix": stored_matrix(foreign.camera_matrix(lens)),
        "distortion_model": MODELS.get(lens.model, "plumb_bob"),
        "distortion_coefficients": stored_matrix(np.array(lens.distortion or [0] * 5, np.float64)),
        "rectification_matrix": stored_matrix(rectification),
        "projection_matrix": stored_matrix(projection),
    }


def _rectified(lenses: list[Lens], right_from_left: Pose) -> list[tuple[Array, Array]]:
    """R and P of both cameras: one frame and one camera matrix, with the baseline along x or y."""
    base, view = right_from_left.position, right_from_left.rotation[2] + (0, 0, 1)
    if np.linalg.norm(np.cross(base, view)) <= 2 * LEAST_SIDEWAYS * np.linalg.norm(base):
        raise ReliefError(
            "ROS holds a pair's pose as its rectification, and these cameras do not stand side "
            "by side. Use --to kalibr or --to opencv."
        )
    axis = int(abs(base[1]) > abs(base[0]))
    along = unit(base) * (1 if base[axis] >= 0 else -1)
    z = unit(view - (view @ along) * along)
    rows = [np.cross(along, z), along, z] if axis else [along, np.cross(z, along), z]
    rotations = [np.array(rows), np.array(rows) @ right_from_left.rotation.T]
    focal = float(np.mean([lens.fy for lens in lenses]))
    # The two optical axes land, on average, at the principal point.
    aim = rotations[0][:, 2] + rotations[1][:, 2]
    centre = np.mean([(lens.cx, lens.cy) for lens in lenses], axis=0) - focal * aim[:2] / aim[2]
    left = np.array([[focal, 0, centre[0], 0], [0, focal, centre[1], 0], [0, 0, 1, 0]])
    right = left.copy()
    right[axis, 3] = -focal * (base @ along)
    return [(rotations[0], left), (rotations[1], right)]
