"""What the formats of other tools share.

Each reader gives a document in relief's own format, so that `native` checks them all alike.
Each writer gives the text of its files, and warns of whatever they cannot hold.
"""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from calib.cameras.lens import Lens
from calib.cameras.pose import Pose
from calib.cameras.rig import Rig
from calib.formats.native import numbers, rotation_matrix
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.geodesy.units import METRES_IN

Document = dict[str, Any]
Files = dict[str, str]
"""Text by file name, for a folder. The name "" stands for an output that is one file."""

# A skew is dropped if it moves no pixel by more than this.
HARMLESS_SKEW_PX = 0.1
FISHEYE_NAMES = ("fisheye", "equidistant", "equi", "kannalabrandt", "kannalabrandt8", "kb4")
BROWN_NAMES = (
    "brown", "brownconrady", "plumbbob", "radtan", "radialtangential", "pinhole", "rational",
    "rationalpolynomial", "opencv", "standard", "none",
)  # fmt: skip


def bare(word: Any) -> str:
    """A key or a name in lower case, with letters and digits only."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(word)).lower())


def bare_keys(mapping: Mapping[Any, Any]) -> Document:
    return {bare(key): value for key, value in mapping.items()}


def matrix(value: Any, shape: tuple[int, ...], what: str) -> Array:
    """Numbers from a list, or from the mapping with "data" that OpenCV and ROS write."""
    if isinstance(value, dict):
        value = bare_keys(value).get("data")
    if isinstance(value, str):
        value = re.findall(r"[^\s,;\[\]()]+", value)
    return numbers(value, shape, what)


def number_words(text: str) -> list[str]:
    """The words of a list of numbers, in which a comma is a decimal mark or else a separator."""
    words = text.replace("\u2212", "-").split()
    if "." not in text and all(re.fullmatch(r"[^,]+(,[^,]+)?", word) for word in words):
        return [word.replace(",", ".") for word in words]
    return re.findall(r"[^\s,;\[\]]+", " ".join(words))


def stored_matrix(values: Array) -> Document:
    rows, columns = np.atleast_2d(values).shape
    return {"rows": rows, "cols": columns, "data": np.ravel(values).tolist()}


def camera_matrix(lens: Lens) -> Array:
    return np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]], np.float64)


def intrinsics(value: Any, what: str) -> Document:
    """fx, fy, cx and cy from a camera matrix."""
    (fx, skew, cx), (zero, fy, cy), last = matrix(value, (3, 3), what)
    if zero or not np.allclose(last, [0, 0, 1], rtol=0, atol=1e-6):
        raise ReliefError(
            f"{what} is not a camera matrix, whose rows are (fx 0 cx), (0 fy cy) and (0 0 1). "
            "It may be transposed."
        )
    if abs(skew * cy) > HARMLESS_SKEW_PX * abs(fy):
        raise ReliefError(
            f"{what} has a skew of {skew:g}, which relief's lenses lack. Calibrate without skew."
        )
    return {"fx": fx, "fy": fy, "cx": cx, "cy": cy}


def distortion(model: str, coefficients: list[float], what: str) -> Document:
    """Our model and its coefficients, from another tool's name for a model and OpenCV's order."""
    if bare(model) in FISHEYE_NAMES:
        return {"model": "fisheye", "distortion": coefficients}
    if bare(model) not in BROWN_NAMES:
        raise ReliefError(
            f'{what} has the lens model "{model[:40]}", which relief lacks. Calibrate with a '
            "pinhole, Brown, rational or equidistant fisheye model."
        )
    if any(coefficients[8:]):
        raise ReliefError(
            f"{what} has thin-prism or tilt terms, which relief's lenses lack. "
            "Calibrate with at most 8 distortion coefficients."
        )
    ours = "rational" if any(coefficients[5:]) else "brown" if any(coefficients) else "pinhole"
    return {"model": ours, "distortion": coefficients}


def transform(rotation: Any, translation: Any, what: str) -> Pose:
    """b_from_a, from the R and t of `b = R a + t`."""
    return Pose.from_translation(
        rotation_matrix(rotation, what), matrix(translation, (3,), f"{what}: the translation")
    )


def pose_entry(pose: Pose) -> Document:
    return {"rotation": pose.rotation, "position": pose.position}


def complete_poses(rig: Rig, tool: str) -> list[Pose]:
    """Every camera's pose; none at all unless all are known."""
    poses = [camera.pose for camera in rig.cameras if camera.pose]
    if 0 < len(poses) < len(rig.cameras):
        progress.warn(f"Only some cameras have a pose, so the {tool} files hold the lenses alone.")
        return []
    return poses


def relative_poses(rig: Rig, tool: str) -> list[Pose]:
    """camera_from_first in metres, for a format that has no world and no other unit."""
    poses = complete_poses(rig, tool)
    if not poses:
        return []
    first = poses[0]
    if rig.crs or first.position.any() or not np.allclose(first.rotation, np.eye(3)):
        progress.warn(
            f"{tool} files give poses only relative to the first camera; the world frame is lost.",
            "Keep the original rig for work in that frame.",
        )
    if len(poses) > 1 and rig.units not in METRES_IN:
        progress.warn(
            f"The rig has no unit of length, and {tool} will take its lengths as metres.",
            'If they are not, state "units" in the rig file, or orient it with --baseline.',
        )
    scale = METRES_IN.get(rig.units or "", 1.0)
    return [Pose(p.rotation @ first.rotation.T, first.apply(p.position) * scale) for p in poses]


def yaml_text(document: Document) -> str:
    import yaml

    return yaml.safe_dump(document, default_flow_style=None, sort_keys=False, width=200)
