"""OpenCV's FileStorage, as YAML, XML or JSON. It fixes no keys, so the usual ones are tried."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from calib.cameras.pose import Pose, rotation_from_vector
from calib.cameras.rig import Rig
from calib.formats import foreign
from calib.formats.foreign import Document, Files, bare_keys, matrix
from relief_core import progress
from relief_core.errors import ReliefError

MATRIX = (
    "cameramatrix", "k", "m", "cm", "mtx", "cammatrix", "cammat", "cameramat", "intrinsic",
    "intrinsics", "intrinsicmatrix", "cameraintrinsics", "matrix",
)  # fmt: skip
DISTORTION = (
    "distortioncoefficients", "d", "dist", "distcoeffs", "distcoeff", "distcoefs",
    "distcoef", "distortion", "distortioncoeffs", "distcoefficients", "dc",
)  # fmt: skip
MODEL = ("distortionmodel", "distortiontype", "lensmodel", "model", "cameramodel", "modeltype")
SIZE = ("imagesize", "size", "imgsize", "imsize", "resolution", "cameraresolution", "framesize")
WIDTH = ("imagewidth", "width", "imgwidth", "framewidth")
HEIGHT = ("imageheight", "height", "imgheight", "frameheight")
ROTATION = ("r", "r12", "rot", "rotation", "rotationmatrix", "stereor", "rstereo", "om")
TRANSLATION = ("t", "t12", "trans", "translation", "translationvector", "stereot", "tstereo")
RMS = ("rms", "avgreprojectionerror", "reprojectionerror", "rmserror")
SIDED_FORMS = (
    "{word}{side}",
    "{side}{word}",
    "cam{side}{word}",
    "camera{side}{word}",
    "{side}camera{word}",
)
NAMED_SIDES = (("left", "right"), ("l", "r"))
# Real lenses have tangential terms below this; a fisheye's k3 and k4 are mostly above it.
LARGEST_TANGENTIAL = 0.005


def holds(document: Document) -> bool:
    return bool(_sides(_flat(document)))


def holds_extrinsics(document: Document) -> bool:
    keys = _flat(document)
    return _find(keys, ROTATION) is not None and _find(keys, TRANSLATION) is not None


def read(document: Document, name: str) -> Document:
    keys = _flat(document)
    sides = _sides(keys)
    usual = ("left", "right") if len(sides) == 2 else [f"camera{n + 1}" for n in range(len(sides))]
    cameras = [_camera(keys, s, label, name) for s, label in zip(sides, usual, strict=True)]
    for camera, pose in zip(cameras, _poses(keys, len(sides), name), strict=False):
        camera |= foreign.pose_entry(pose)
    rms = _find(keys, RMS)
    return {
        "cameras": cameras,
        "units": keys.get("units"),
        "crs": keys.get("crs"),
        "rms_px": None if isinstance(rms, dict | list) else rms,
    }


def _flat(document: Document) -> Document:
    """Bare keys, with those of `left: {K: ...}` as "leftk"."""
    keys = bare_keys(document)
    groups = {k: bare_keys(v) for k, v in keys.items() if isinstance(v, dict)}
    groups = {key: group for key, group in groups.items() if "data" not in group}
    if len(keys) == 1 and groups:  # one wrapper around everything
        return _flat(*groups.values())
    inner = {outer + key: v for outer, group in groups.items() for key, v in group.items()}
    return inner | keys


def _find(keys: Document, words: Iterable[str], side: str = "") -> Any:
    forms = SIDED_FORMS if side else SIDED_FORMS[:1]
    spellings = (form.format(word=word, side=side) for word in words for form in forms)
    return next((keys[key] for key in spellings if key in keys), None)


def _sides(keys: Document) -> list[str]:
    """How the keys tell the cameras apart; [""] for one camera, and [] for none."""

    def has(side: str) -> bool:
        # K1 and K2 may be single coefficients instead.
        value = _find(keys, MATRIX, side)
        return isinstance(value, dict | list) or (isinstance(value, str) and " " in value.strip())

    numbered: list[str] = []
    first = 0 if has("0") else 1
    while has(side := str(first + len(numbered))):
        numbered.append(side)
    choices = [numbered, *([side for side in pair if has(side)] for pair in NAMED_SIDES)]
    return max([[""] if has("") else [], *choices], key=len)


def _camera(keys: Document, side: str, label: str, name: str) -> Document:
    def own_or_shared(words: Iterable[str]) -> Any:
        own = _find(keys, words, side)
        return _find(keys, words) if own is None else own

    where = f"{name}, {label} camera" if label in ("left", "right") else name
    entry = foreign.intrinsics(_find(keys, MATRIX, side), f"{where}: the camera matrix")
    entry["name"] = _find(keys, ("cameraname",), side) or label
    width, height, size = (own_or_shared(words) for words in (WIDTH, HEIGHT, SIZE))
    if isinstance(size, dict) and "width" in bare_keys(size):
        width, height = bare_keys(size)["width"], bare_keys(size).get("height")
    if width is not None or height is not None:
        entry["size"] = [width, height]
    elif size is not None:
        entry["size"] = matrix(size, (2,), f"{where}: the image size")
        _check_order(entry, where)
    fisheye = own_or_shared(("fisheyemodel", "fisheye", "usefisheye"))
    model = own_or_shared(MODEL)
    if fisheye is not None:
        model = "fisheye" if str(fisheye).lower() in ("1", "true") else model or "brown"
    coefficients = _coefficients(keys, side, where)
    model = model or _unstated(coefficients, where)
    return entry | foreign.distortion(str(model), coefficients, where)


def _check_order(entry: Document, where: str) -> None:
    """Scripts often store an array's shape, which is the height and then the width."""
    centre = np.array([entry["cx"], entry["cy"]])
    as_given, swapped = (np.abs(centre - s / 2).max() for s in (entry["size"], entry["size"][::-1]))
    if as_given > 3 * swapped + 0.02 * entry["size"].max():
        entry["size"] = entry["size"][::-1]
        progress.warn(f"{where}: the size is taken as height, width, as the principal point shows.")


def _coefficients(keys: Document, side: str, where: str) -> list[float]:
    stated = _find(keys, DISTORTION, side)
    if stated is not None:
        values = matrix(stated, (-1,), f"{where}: the distortion").tolist()
        if len(values) not in (0, 4, 5, 8, 12, 14):
            raise ReliefError(
                f"{where} has {len(values)} distortion coefficients; OpenCV has 4, 5, 8, 12 or 14."
            )
        return values
    key = f"D{side}" if side else "distortion_coefficients"
    raise ReliefError(
        f'{where} has no distortion coefficients under a key that relief knows. Name them "{key}"; '
        "give five zeros if there are none."
    )


def _unstated(coefficients: list[float], where: str) -> str:
    """Four coefficients are k1, k2, p1, p2 to OpenCV, and k1 to k4 to its fisheye module."""
    if len(coefficients) == 4:
        doubt = f"{where} has four distortion coefficients, and does not say of which model."
        remedy = 'Add the key "distortion_model", with the value "fisheye" or "plumb_bob".'
        if max(map(abs, coefficients[2:])) > LARGEST_TANGENTIAL:
            raise ReliefError(f"{doubt} {remedy}")
        if any(coefficients):
            progress.warn(f"{doubt} They are taken as k1, k2, p1, p2.", remedy)
    return "brown"


def _poses(keys: Document, count: int, name: str) -> list[Pose]:
    def stated(rotations: tuple[str, ...], translations: tuple[str, ...]) -> Pose | None:
        rotation, translation = _find(keys, rotations), _find(keys, translations)
        if rotation is None and translation is None:
            return None
        what = f'{name}: "{rotations[0].upper()}"'
        values = matrix(rotation, (-1,), what)
        turn = rotation_from_vector(values) if len(values) == 3 else values
        return foreign.transform(turn, translation, what)

    first_from_world = stated(("rworld",), ("tworld",))
    if count == 1:
        return [first_from_world] if first_from_world else []
    others = [stated(ROTATION, TRANSLATION)]
    others += [stated((f"r1{n}",), (f"t1{n}",)) for n in range(3, count + 1)]
    from_first = [pose for pose in others if pose]
    if len(from_first) < len(others):
        progress.note(f'{name} gives lenses only: it has no "R" and "T" between all its cameras.')
        return []
    first = first_from_world or Pose.identity()
    return [first, *(pose @ first for pose in from_first)]


def write(rig: Rig, output: Path) -> Files:
    import cv2

    suffix = output.suffix.lower() if output.suffix.lower() in (".xml", ".json") else ".yml"
    storage = cv2.FileStorage(suffix, cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
    for key, value in _entries(rig).items():
        if value is not None:
            storage.write(key, value)
    # OpenCV 5 reads the older directive too, and OpenCV 2 reads no other.
    return {"": storage.releaseAndGetString().replace("%YAML 1.2", "%YAML:1.0", 1)}


def _entries(rig: Rig) -> Document:
    sizes, alone = [camera.size for camera in rig.cameras], len(rig.cameras) == 1
    entries: Document = {"image_width": sizes[0][0], "image_height": sizes[0][1]}
    for index, camera in enumerate(rig.cameras):
        lens, side = camera.lens, "" if alone else str(index + 1)
        if lens.size != sizes[0]:
            entries |= {f"image_width{side}": lens.size[0], f"image_height{side}": lens.size[1]}
        coefficients = np.array([lens.distortion or [0] * 5], np.float64)
        entries[f"camera_name{side}"] = _storable(camera.name)
        entries["camera_matrix" if alone else f"M{side}"] = foreign.camera_matrix(lens)
        entries["distortion_coefficients" if alone else f"D{side}"] = coefficients
        entries[f"distortion_model{side}"] = lens.model
    poses = foreign.complete_poses(rig, "OpenCV")
    pairs = {"" if n == 2 else f"1{n}": p @ poses[0].inverse() for n, p in enumerate(poses[1:], 2)}
    if poses and (alone or poses[0].position.any() or (poses[0].rotation != np.eye(3)).any()):
        pairs["_world"] = poses[0]
    for key, pose in pairs.items():
        entries[f"R{key}"] = np.ascontiguousarray(pose.rotation, np.float64)
        entries[f"T{key}"] = np.asarray(pose.translation, np.float64)[:, None]
    return entries | {"units": rig.units, "crs": rig.crs, "rms": rig.rms_px}


def _storable(name: str) -> str:
    """OpenCV writes some characters in ways that no reader takes back."""
    return "".join(c if c.isalnum() or c in " ._-/" else "_" for c in name.strip())[:200]
