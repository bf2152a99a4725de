"""OpenSfM's reconstruction.json, also as OpenDroneMap leaves it, and their lists of lenses.

A lens is in units of the image's longer side, from its middle: pixel = max(w, h) u + (w - 1) / 2.
A shot's rotation vector and translation are camera_from_world.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from calib.cameras.assignment import RECONSTRUCTIONS
from calib.cameras.lens import COEFFICIENTS
from calib.cameras.pose import Pose, rotation_from_vector
from calib.formats import foreign
from calib.formats.foreign import Document
from calib.formats.native import numbers
from relief_core import limits, progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError

# The sparse points are nearly all of a file, and are not needed.
POINTS = re.compile(rb'(?:(?<="points": \{)|(?<="points":\{))(?:[^{}]++|\{[^{}]*+\})++')
# For each projection type: relief's model, and the terms that it has in common with that.
MODELS = {
    "perspective": ("brown", "k1 k2"),
    "simple_radial": ("brown", "k1"),
    "radial": ("brown", "k1 k2"),
    "brown": ("brown", "k1 k2 k3 p1 p2"),
    "fisheye": ("fisheye", "k1 k2"),
    "fisheye_opencv": ("fisheye", "k1 k2 k3 k4"),
    "fisheye62": ("fisheye", "k1 k2 k3 k4"),
    "fisheye624": ("fisheye", "k1 k2 k3 k4"),
}
POSE_KEYS = ("rotation", "translation")
FURTHER_TERMS = ("k5", "k6", "p1", "p2", "s0", "s1", "s2", "s3")


def bulk(path: Path) -> re.Pattern[bytes] | None:
    """What need not be read of this file, if it starts as a list of reconstructions does."""
    with path.open("rb") as stream:
        return POINTS if re.match(rb"(\xef\xbb\xbf)?\s*\[\s*\{", stream.read(100)) else None


def holds(document: Any) -> bool:
    return bool(_reconstructions(document)) or _is_lenses(document)


def _reconstructions(document: Any) -> list[Document]:
    listed = document if isinstance(document, list) else [document]
    whole = all(
        isinstance(each, dict) and isinstance(each.get(key), dict)
        for each in listed
        for key in ("cameras", "shots")
    )
    return listed if whole else []


def _is_lenses(document: Any) -> bool:
    entries = list(document.values()) if isinstance(document, dict) else []
    return bool(entries) and all(isinstance(e, dict) and "projection_type" in e for e in entries)


def read(document: Any, name: str) -> Document:
    """A camera for each shot of every reconstruction, on the map if the file says where it is."""
    if _is_lenses(document):
        lenses = ({"name": k} | _lens(v, f'{name}, camera "{k}"') for k, v in document.items())
        return {"cameras": list(lenses)}
    parts = _reconstructions(document)
    if sum(len(part["shots"]) for part in parts) > limits.CAMERAS:
        raise ReliefError(f"{name} has more shots than the limit of {limits.CAMERAS}.")
    cameras: dict[str, Document] = {}
    poses, fixes, members = [], [], []
    for part in parts:
        members.append(sorted(part["shots"].keys() - cameras.keys()))
        for key in members[-1]:
            shot, where = part["shots"][key], f'{name}, shot "{key}"'
            lens = isinstance(shot, dict) and part["cameras"].get(str(shot.get("camera")))
            if not isinstance(lens, dict):
                raise ReliefError(f'{where} has no "camera" that the file lists.')
            cameras[key] = {"name": key} | _lens(lens, f'{name}, camera "{shot["camera"]}"')
            turn, move = (numbers(shot.get(k), (3,), f'{where}: "{k}"') for k in POSE_KEYS)
            poses.append(Pose.from_translation(rotation_from_vector(turn), move))
            fixes.append(numbers(shot.get("gps_position") or [0] * 3, (3,), f"{where}: the GPS"))
    if not cameras:
        raise ReliefError(f"{name} has no shots. Reconstruct the images first.")
    world: Document = {}
    if (origin := _origin(parts, name)).any():
        from calib.formats.opensfm_world import on_the_map

        poses, crs, earth = on_the_map(poses, np.array(fixes), origin, name)
        world = {"crs": crs, "units": "m", "earth": earth} if crs else {}
    posed = [c | foreign.pose_entry(pose) for c, pose in zip(cameras.values(), poses, strict=True)]
    return {"cameras": posed, "provenance": {RECONSTRUCTIONS: list(filter(None, members))}} | world


def _origin(parts: list[Document], name: str) -> Array:
    """Longitude, latitude and altitude. OpenSfM writes zeros where it had no GPS or control."""
    keys, what = ("longitude", "latitude", "altitude"), f'{name}: "reference_lla"'
    stated = [part["reference_lla"] for part in parts if part.get("reference_lla")]
    if not stated:
        return np.zeros(3)
    origins = numbers(
        [[s.get(k) for k in keys] for s in stated if isinstance(s, dict)], (-1, 3), what
    )
    if len(origins) < len(parts) or np.ptp(origins, axis=0).any():
        progress.warn(f"{what} is not the same in every reconstruction, so the rig has no CRS.")
        return np.zeros(3)
    if abs(origins[0, 1]) > 90 or abs(origins[0, 0]) > 360:
        raise ReliefError(f"{what} is off the globe.")
    return origins[0]


def _lens(entry: Document, where: str) -> Document:
    def value(key: str, default: Any = 0.0) -> float:
        return float(numbers(entry.get(key, default), (), f'{where}: "{key}"'))

    kind = str(entry.get("projection_type", "perspective")).strip().lower()
    if kind == "dual":  # a blend of two projections, of which relief has either end
        kind = {1.0: "perspective", 0.0: "fisheye"}.get(value("transition", 0.5), kind)
    if kind not in MODELS or (kind.startswith("fisheye6") and any(map(value, FURTHER_TERMS))):
        raise ReliefError(
            f'{where} has the projection type "{kind[:40]}", which relief lacks. '
            "Reconstruct with brown, perspective, radial, fisheye or fisheye_opencv."
        )
    model, terms = MODELS[kind]
    width, height = value("width", None), value("height", None)
    side, centred = max(width, height), kind in ("perspective", "fisheye")
    coefficients = [value(k) if k in terms.split() else 0.0 for k in COEFFICIENTS[model]]
    return {
        "size": [width, height],
        "fx": side * value("focal" if centred else "focal_x", entry.get("focal_x")),
        "fy": side * value("focal" if centred else "focal_y", entry.get("focal_y")),
        "cx": side * value("c_x") + (width - 1) / 2,
        "cy": side * value("c_y") + (height - 1) / 2,
    } | foreign.distortion(model, coefficients, where)
