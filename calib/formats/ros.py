"""ROS camera_info: a YAML file for each camera, or the message as `topic echo` prints it.

A stereo pair holds its pose in its rectification. R turns each camera into the rectified frame,
and the last column of the right camera's P is the focal length times minus the baseline.
"""

from pathlib import Path

import numpy as np

from calib.cameras.pose import Pose
from calib.formats import foreign
from calib.formats.foreign import Document, bare_keys, matrix
from calib.formats.native import numbers, rotation_matrix
from relief_core import limits, progress
from relief_core.arrays import Array, unit
from relief_core.errors import ReliefError

MESSAGE_KEYS = {"k": "cameramatrix", "d": "distortioncoefficients", "r": "rectificationmatrix"}
MESSAGE_KEYS |= {"p": "projectionmatrix", "width": "imagewidth", "height": "imageheight"}
# ROS leaves an image as it is when D is all zero (old versions: when k1 is), whatever R and P say.
# A k1 of this size makes it rectify, and moves no pixel.
NEARLY_ZERO = 1e-12


def holds(document: Document) -> bool:
    return {"cameramatrix", "rectificationmatrix", "projectionmatrix"} <= _keys(document).keys()


def read(document: Document, name: str) -> Document:
    return {"cameras": [_camera(_keys(document), name)]}


def read_several(documents: dict[str, Document], unnamed_model: bool = False) -> Document:
    """One rig from the files of its cameras, by name. Only a stereo pair has a pose.

    With `unnamed_model`, the format has no key for the model, and four coefficients tell it.
    """
    keyed = {name: _keys(document) for name, document in documents.items()}
    for name, keys in keyed.items() if unnamed_model else ():
        _name_fisheye(keys, name)
    cameras = [_camera(keys, name) for name, keys in keyed.items()]
    if len(cameras) == 2 and (right_from_left := _relative_pose(keyed, cameras)):
        cameras[0] |= foreign.pose_entry(Pose.identity())
        cameras[1] |= foreign.pose_entry(right_from_left)
        return {"cameras": cameras, "units": "m"}
    return {"cameras": cameras}


def _keys(document: Document) -> Document:
    return {MESSAGE_KEYS.get(key, key): value for key, value in bare_keys(document).items()}


def _name_fisheye(keys: Document, name: str) -> None:
    """The calibrator writes five or more coefficients for a pinhole, and four for a fisheye."""
    if len(_coefficients(keys, name)) == 4 and not keys.get("distortionmodel"):
        keys["distortionmodel"] = "equidistant"
        if not _is_turned(keys, name):
            progress.warn(
                f"{name} has four distortion coefficients, which are taken as a fisheye's.",
                "If they are k1, k2, p1, p2, add a fifth, 0.",
            )


def _coefficients(keys: Document, name: str) -> list[float]:
    what = f'{name}: "distortion_coefficients"'
    values = matrix(keys.get("distortioncoefficients"), (-1,), what).tolist()
    return [0.0 if value == NEARLY_ZERO else value for value in values]


def _camera(keys: Document, name: str) -> Document:
    roi = bare_keys(keys["roi"]) if isinstance(keys.get("roi"), dict) else {}
    size = [keys.get("imagewidth"), keys.get("imageheight")]
    if roi.get("width") and [roi.get("width"), roi.get("height")] != size:
        raise ReliefError(f"{name} is for a region of the sensor. Calibrate at the images' size.")
    model = keys.get("distortionmodel") or keys.get("cameramodel") or "plumb_bob"
    return (
        {"name": keys.get("cameraname") or Path(name).stem, "size": size if any(size) else None}
        | foreign.intrinsics(keys["cameramatrix"], f'{name}: "camera_matrix"')
        | foreign.distortion(str(model), _coefficients(keys, name), name)
    )


def _projection(keys: Document, name: str) -> Array:
    return matrix(keys["projectionmatrix"], (3, 4), f'{name}: "projection_matrix"')


def _rectification(keys: Document, name: str) -> Array:
    what = f'{name}: "rectification_matrix"'
    return rotation_matrix(matrix(keys["rectificationmatrix"], (3, 3), what), what)


def _is_turned(keys: Document, name: str) -> bool:
    """Whether the left of P holds a rotation, and so is no camera matrix."""
    return bool(np.abs(np.tril(_projection(keys, name), -1)).max() > 1e-9)


def _relative_pose(keyed: dict[str, Document], cameras: list[Document]) -> Pose | None:
    """right_from_left, through the rectified frame, where a camera is at -P[:, :3]^-1 P[:, 3]."""
    turns = [_rectification(keys, name) for name, keys in keyed.items()]
    projections = [_projection(keys, name) for name, keys in keyed.items()]
    if any(_is_turned(keys, name) for name, keys in keyed.items()):
        if not any(projection[:, 3].any() for projection in projections):
            return None
        places = [np.zeros(3), _stated_baseline(keyed, cameras, turns, projections)]
    else:
        for name, projection in zip(keyed, projections, strict=True):
            if not np.linalg.det(projection[:, :3]):
                raise ReliefError(
                    f'{name}: "projection_matrix" has no focal length. Calibrate the camera.'
                )
        places = [-np.linalg.solve(each[:, :3], each[:, 3]) for each in projections]
    left, right = map(Pose.from_translation, turns, places)
    return right.inverse() @ left if np.any(places) else None


def _stated_baseline(
    keyed: dict[str, Document], cameras: list[Document], turns: list[Array], shown: list[Array]
) -> Array:
    """The right camera's place, where ROS's calibrator has put K R in the left of a fisheye's P.

    P[0, 3] is still -f B, but f, the rectified focal length, is lost. It depended on a slider
    that no file records, so the user must state B. A refusal offers it for the slider at 0.
    """
    name, keys = list(keyed.items())[1]
    matrices = [matrix(each["cameramatrix"], (3, 3), where) for where, each in keyed.items()]
    products = zip(matrices, turns, shown, strict=True)
    overwritten = all(np.allclose(k @ r, p[:, :3], rtol=0, atol=0.05) for k, r, p in products)
    if not overwritten or shown[0][:, 3].any():
        raise ReliefError(
            f"{' and '.join(keyed)} are no rectified pair: each projection matrix must start as "
            "(fx 0 cx), (0 fy cy) and (0 0 1). Put the rotation in the rectification matrix."
        )
    scaled = -shown[1][:, 3]
    if (stated := keys.get("baseline")) is not None:
        if (baseline := numbers(stated, (), f'{name}: "baseline"')) <= 0:
            raise ReliefError(f'{name}: "baseline" must be above 0, in metres.')
        return unit(scaled) * baseline
    offer, example = "", "METRES"
    if all(c["model"] == "fisheye" and len(c["distortion"]) == 4 and c["size"] for c in cameras):
        focal = min(map(_focal_at_scale_0, cameras, matrices, turns))
        if focal > 0:
            likely = np.linalg.norm(scaled) / focal
            offer = f' It is {1000 * likely:.2f} mm if the "scale" slider stood at 0.'
            example = f"{likely:.6f}"
    raise ReliefError(
        f"{name} does not hold the baseline: ROS's calibrator overwrites the focal length in a "
        f"fisheye's projection matrix.{offer} Check it against the cameras, and add the line "
        f'"baseline: {example}" at the end of the file.'
    )


def _focal_at_scale_0(camera: Document, camera_matrix: Array, rectification: Array) -> float:
    """The rectified focal length that OpenCV's fisheye.stereoRectify offers for one camera."""
    import cv2

    size = numbers(camera["size"], (2,), "The image size").clip(1, limits.IMAGE_SIDE)
    found = cv2.fisheye.estimateNewCameraMatrixForUndistortRectify(
        camera_matrix, np.array(camera["distortion"]), size.astype(int).tolist(), rectification
    )
    return float(found[1, 1])
