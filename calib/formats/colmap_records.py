"""COLMAP's binary files, and the rigs and frames that it has kept since version 3.12.

A binary file is little-endian: a count, and then records with the fields of the text file.
"""

import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from relief_core import limits
from relief_core.documents.text import read_text, reading
from relief_core.errors import ReliefError

# By COLMAP's number for each model: its name, and how many parameters it has.
MODELS = (
    ("SIMPLE_PINHOLE", 3), ("PINHOLE", 4), ("SIMPLE_RADIAL", 4), ("RADIAL", 5), ("OPENCV", 8),
    ("OPENCV_FISHEYE", 8), ("FULL_OPENCV", 12), ("FOV", 5), ("SIMPLE_RADIAL_FISHEYE", 4),
    ("RADIAL_FISHEYE", 5), ("THIN_PRISM_FISHEYE", 12), ("RAD_TAN_THIN_PRISM_FISHEYE", 16),
    ("SIMPLE_DIVISION", 4), ("DIVISION", 5), ("SIMPLE_FISHEYE", 3), ("FISHEYE", 4), ("EUCM", 6),
    ("EQUIRECTANGULAR", 2),
)  # fmt: skip
SENSOR_TYPES = {"CAMERA": 0, "IMU": 1}
POINT_BYTES, LONGEST_NAME = 24, 4096
NO_MOVE = (1, 0, 0, 0, 0, 0, 0)

Record = tuple[str, list[str]]
"""Where it stands, and its fields as the text file has them."""
Take = Callable[[str], tuple[Any, ...]]
"""Gives a record's next fields, for a format of `struct`, a letter to each."""


def cameras(path: Path) -> list[Record]:
    found = []
    for where, take in _binary(path):
        key, model, width, height = take("IiQQ")
        if not 0 <= model < len(MODELS):
            raise ReliefError(f"{where} has the model number {model}, which relief lacks.")
        name, count = MODELS[model]
        found.append((where, list(map(str, (key, name, width, height, *take("d" * count))))))
    return found


def images(path: Path) -> list[Record]:
    found = []
    for where, take in _binary(path):
        fields, name = take("IdddddddI"), bytearray()
        while letter := take("B")[0]:
            name.append(letter)
            if len(name) > LONGEST_NAME:
                raise _damaged(path)
        take(f"{POINT_BYTES * take('Q')[0]}x")
        found.append((where, [*map(str, fields), name.decode(errors="replace")]))
    return found


def frame_poses(rigs: Path, frames: Path) -> dict[int, tuple[Any, Any]]:
    """By image: camera_from_rig and rig_from_world, each as QW, QX, QY, QZ, TX, TY, TZ."""
    records = _binary if rigs.suffix == ".bin" else _text
    mounts: dict[tuple[int, ...], Any] = {}
    for _, take in records(rigs):
        rig, count = take("II")
        for place in range(count):
            sensor = (rig, *take("iI"))
            if not place or take("B")[0]:
                mounts[sensor] = take("d" * 7) if place else NO_MOVE
    poses = {}
    for _, take in records(frames):
        _, rig, *rig_from_world, count = take("IIdddddddI")
        for _ in range(count):
            kind, sensor_id, image = take("iIQ")
            if kind == SENSOR_TYPES["CAMERA"] and (rig, kind, sensor_id) in mounts:
                poses[image] = mounts[rig, kind, sensor_id], rig_from_world
    return poses


def _binary(path: Path) -> Iterator[tuple[str, Take]]:
    with reading(path), path.open("rb") as stream:
        size = path.stat().st_size

        def take(form: str) -> tuple[Any, ...]:
            skip = form.endswith("x")
            length = int(form[:-1]) if skip else struct.calcsize("<" + form)
            if stream.tell() + length > size:
                raise _damaged(path)
            if skip:
                return (stream.seek(length, 1),)
            return struct.unpack("<" + form, stream.read(length))

        if (count := take("Q")[0]) > size:
            raise _damaged(path)
        if count > limits.CAMERAS:
            raise ReliefError(f"{path} has more records than the limit of {limits.CAMERAS}.")
        for number in range(1, count + 1):
            yield f"{path}, record {number}", take
        if stream.tell() != size:
            raise _damaged(path)


def _text(path: Path) -> Iterator[tuple[str, Take]]:
    words: Iterator[str] = iter(())

    def take(form: str) -> tuple[Any, ...]:
        try:
            pairs = [(letter, next(words)) for letter in form]
            return tuple(
                float(word) if letter == "d" else int(SENSOR_TYPES.get(word, word))
                for letter, word in pairs
            )
        except (StopIteration, ValueError):
            raise _damaged(path) from None

    for number, line in enumerate(read_text(path).split("\n"), 1):
        if line.strip() and not line.lstrip().startswith("#"):
            words = iter(line.split())
            yield f"{path}, line {number}", take


def _damaged(path: Path) -> ReliefError:
    return ReliefError(f"{path} is cut short, or is not COLMAP's. Copy or export the model again.")
