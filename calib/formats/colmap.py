"""COLMAP's model, text or binary: lenses in cameras, and a name and a pose for each in images."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calib.cameras.lens import COEFFICIENTS, Lens
from calib.cameras.pose import Pose, cross_matrix
from calib.cameras.rig import Rig
from calib.formats import colmap_records, foreign
from calib.formats.colmap_records import Record
from calib.formats.foreign import Document, Files
from calib.formats.native import ROTATION_TOLERANCE, numbers
from relief_core import limits, progress
from relief_core.documents.text import read_text
from relief_core.errors import ReliefError

CAMERAS, IMAGES, POINTS = "cameras.txt", "images.txt", "points3D.txt"
PARTS = ("cameras", "images", "rigs", "frames")
# COLMAP prefers these to the three text files, so they must not be left from another model.
OVERRIDING = ("rigs.txt", "frames.txt", "cameras.bin")
# COLMAP puts the centre of the first pixel at (0.5, 0.5).
PIXEL_CENTRE = 0.5
MODELS = {
    "SIMPLE_PINHOLE": ("pinhole", "f cx cy"),
    "PINHOLE": ("pinhole", "fx fy cx cy"),
    "SIMPLE_RADIAL": ("brown", "f cx cy k1"),
    "RADIAL": ("brown", "f cx cy k1 k2"),
    "OPENCV": ("brown", "fx fy cx cy k1 k2 p1 p2"),
    "FULL_OPENCV": ("rational", "fx fy cx cy k1 k2 p1 p2 k3 k4 k5 k6"),
    "SIMPLE_FISHEYE": ("fisheye", "f cx cy"),
    "FISHEYE": ("fisheye", "fx fy cx cy"),
    "SIMPLE_RADIAL_FISHEYE": ("fisheye", "f cx cy k1"),
    "RADIAL_FISHEYE": ("fisheye", "f cx cy k1 k2"),
    "OPENCV_FISHEYE": ("fisheye", "fx fy cx cy k1 k2 k3 k4"),
}
_CAMERA_LINE = re.compile(r"\d+\s+[A-Z][A-Z_]+\s+\d+\s+\d+\s")
_IMAGE_LINE = re.compile(r"\d+\s+([-+.\deE]+\s+){7}\d+\s+\S")


def holds_cameras(text: str) -> bool:
    return bool(_CAMERA_LINE.match(_first_line(text)))


def holds_images(text: str) -> bool:
    return bool(_IMAGE_LINE.match(_first_line(text)))


def holds_binary(path: Path) -> bool:
    return path.suffix == ".bin" and path.stem in (*PARTS, "points3D")


def files_of(path: Path) -> dict[str, Path]:
    """The parts of the model that this file belongs to, by their fixed names."""
    if path.suffix not in (".txt", ".bin") or path.stem not in (*PARTS, "points3D"):
        return {}
    parts = {part: path.with_stem(part) for part in PARTS}
    return {part: file for part, file in parts.items() if file.is_file() and file.stat().st_size}


def read(path: Path, text: str = "") -> Document:
    """A camera for each image; or, with no images, one for each lens.

    `path` is any file of the model, and `text` its content unless it is binary.
    """
    files, stated = files_of(path), {}
    if text:
        files["images" if holds_images(text) else "cameras"] = path
    if "cameras" not in files:
        lacking = "cameras.txt" if text else "cameras.bin"
        raise ReliefError(f"{path} has poses but no lenses. Put {lacking} beside it.")
    cameras: Iterable[Record]
    images: Iterable[Record]
    if text:
        texts = {k: text if f == path else read_text(f) for k, f in files.items() if k in PARTS[:2]}
        cameras = _camera_lines(texts["cameras"], files["cameras"])
        images = _image_lines(texts.get("images", ""), files.get("images", path))
        stated = dict(re.findall(r"^# (units|crs): (.+)$", texts["cameras"], re.MULTILINE))
    else:
        cameras = colmap_records.cameras(files["cameras"])
        images = colmap_records.images(files["images"]) if "images" in files else []
    lenses: dict[str, Document] = {}
    for where, fields in cameras:
        if fields[0] in lenses:
            raise ReliefError(f"{where} must be a new CAMERA_ID, MODEL, WIDTH, HEIGHT, PARAMS.")
        lenses[fields[0]] = {"name": f"camera{fields[0]}"} | _lens(fields, where)
    return {"cameras": _posed(images, lenses, files) or list(lenses.values()), **stated}


def _posed(
    images: Iterable[Record], lenses: dict[str, Document], files: dict[str, Path]
) -> list[Document]:
    """Where there are frames, COLMAP takes an image's pose from them. It writes both alike."""
    framed = {}
    if {"rigs", "frames"} <= files.keys():
        framed = colmap_records.frame_poses(files["rigs"], files["frames"])
    posed: list[tuple[int, Document]] = []
    differing = []
    for where, fields in images:
        if fields[8] not in lenses:
            raise ReliefError(f"{where} must have a camera of {files['cameras']}.")
        if len(posed) == limits.CAMERAS:
            raise ReliefError(f"{files['images']} has more images than the limit of {len(posed)}.")
        key, pose = int(fields[0]), _pose(fields[1:8], where)
        if key in framed:
            camera_from_rig, rig_from_world = (_pose(p, str(files["frames"])) for p in framed[key])
            if not _same(pose, by_frame := camera_from_rig @ rig_from_world):
                pose = by_frame
                differing.append(fields[9])
        posed.append((key, lenses[fields[8]] | {"name": fields[9]} | foreign.pose_entry(pose)))
    if differing:
        progress.warn(
            f"{files['images']} and {files['frames'].name} give different poses, as for "
            f"{differing[0]}. Those of {files['frames'].name} are used, as in COLMAP.",
            f"To use the others, delete {files['frames'].name} and {files['rigs'].name}.",
        )
    return [entry for _, entry in sorted(posed, key=lambda each: each[0])]


def _same(first: Pose, second: Pose) -> bool:
    """Equal but for the rounding of a text file."""
    reach = 1e-5 * max(np.abs(first.position).max(), 1)
    turned = np.abs(first.rotation - second.rotation).max() > 1e-5
    return not turned and np.abs(first.position - second.position).max() < min(reach, 0.01)


def _camera_lines(text: str, path: Path) -> Iterator[Record]:
    for number, line in _lines(text):
        if not _CAMERA_LINE.match(line):
            raise ReliefError(
                f"{path}, line {number} must be a new CAMERA_ID, MODEL, WIDTH, HEIGHT, PARAMS."
            )
        yield f"{path}, line {number}", line.split()


def _image_lines(text: str, path: Path) -> Iterator[Record]:
    points_line = 0
    for number, line in _lines(text):
        if number == points_line and _lists_points(line):
            continue
        where, points_line = f"{path}, line {number}", number + 1
        if not _IMAGE_LINE.match(line):
            raise ReliefError(
                f"{where} must be IMAGE_ID, QW, QX, QY, QZ, TX, TY, TZ, CAMERA_ID, NAME."
            )
        yield where, line.split(None, 9)


def _lines(text: str) -> list[tuple[int, str]]:
    lines = ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1))
    return [(number, line) for number, line in lines if line and not line.startswith("#")]


def _first_line(text: str) -> str:
    found = re.search(r"^[ \t]*+([^#\s].*)", text, re.MULTILINE)
    return found[1] if found else ""


def _lists_points(line: str) -> bool:
    return not re.search(r"[^-+.\deE\s]", line[:1000]) and len(line.split()) % 3 == 0


def _lens(fields: list[str], where: str) -> Document:
    if fields[1] not in MODELS:
        raise ReliefError(
            f"{where} has the model {fields[1]}, which relief lacks. "
            "Use OPENCV, FULL_OPENCV, OPENCV_FISHEYE or a simpler one."
        )
    model, names = MODELS[fields[1]][0], MODELS[fields[1]][1].split()
    values = numbers(fields[4:], (len(names),), f"{where}: the parameters of {fields[1]}")
    given = dict(zip(names, values.tolist(), strict=True))
    entry: Document = {key: given.get(key, given.get("f")) for key in ("fx", "fy")}
    entry |= {key: given[key] - PIXEL_CENTRE for key in ("cx", "cy")}
    coefficients = [given.get(key, 0.0) for key in COEFFICIENTS[model]]
    return entry | {"size": fields[2:4]} | foreign.distortion(model, coefficients, where)


def _pose(fields: Sequence[Any], where: str) -> Pose:
    values = numbers(fields, (7,), f"{where}: the pose")
    length = np.linalg.norm(values[:4])
    if abs(length - 1) > ROTATION_TOLERANCE:
        raise ReliefError(f"{where}: QW, QX, QY, QZ is not a rotation; its length must be 1.")
    w, cross = values[0] / length, cross_matrix(values[1:4] / length)
    return Pose.from_translation(np.eye(3) + 2 * w * cross + 2 * cross @ cross, values[4:])


def write(rig: Rig, output: Path) -> Files:
    from scipy.spatial.transform import Rotation

    for name in OVERRIDING:
        if (output / name).exists():
            raise ReliefError(f"{output} holds the {name} of another model. Give a new folder.")
    stated = {"units": rig.units, "crs": rig.crs and " ".join(rig.crs.split())}
    cameras = ["# CAMERA_ID, MODEL, WIDTH, HEIGHT, PARAMS[]"]
    cameras += [f"# {key}: {value}" for key, value in stated.items() if value]
    cameras += [f"{n} {_lens_text(camera.lens)}" for n, camera in enumerate(rig.cameras, 1)]
    images = ["# IMAGE_ID, QW, QX, QY, QZ, TX, TY, TZ, CAMERA_ID, NAME; then a line of POINTS2D[]"]
    for n, pose in enumerate(foreign.complete_poses(rig, "COLMAP"), 1):
        values = [*np.roll(Rotation.from_matrix(pose.rotation).as_quat(), 1), *pose.translation]
        given = rig.cameras[n - 1].name
        name = "_".join(given.split()) or f"camera{n}"
        if name != given:
            progress.warn(f'COLMAP takes no spaces in a name, so "{given}" becomes "{name}".')
        images += [f"{n} {' '.join(repr(float(value)) for value in values)} {n} {name}", ""]
    files = {POINTS: ["# No points."], IMAGES: images, CAMERAS: cameras}
    return {name: "\n".join(lines) + "\n" for name, lines in files.items()}


def _lens_text(lens: Lens) -> str:
    model = {"pinhole": "PINHOLE", "fisheye": "OPENCV_FISHEYE"}.get(lens.model)
    model = model or ("FULL_OPENCV" if any(lens.distortion[4:]) else "OPENCV")
    given = dict(zip(lens.parameter_names, lens.parameters.tolist(), strict=True))
    given |= {key: given[key] + PIXEL_CENTRE for key in ("cx", "cy")}
    values = (given.get(key, 0.0) for key in MODELS[model][1].split())
    return f"{model} {lens.size[0]} {lens.size[1]} {' '.join(map(repr, values))}"
