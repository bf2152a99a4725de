"""Turns what was given for each camera into a name and a list of named views."""

import glob
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from calib.calibration.naming import camera_names, natural_order
from calib.targets.target import Detection
from relief_core.errors import ReliefError, UsageError
from relief_core.raster.images import Image

IMAGE_SUFFIXES = {".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".pnm", ".jp2"}
TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".pts", ".xyz"}
# Text that lies in folders of data without being data.
NOT_VIEWS = {"readme", "license", "licence", "notes"}


@dataclass(frozen=True, eq=False)
class Shot:
    """One view as it was given: a path, an image, an array of points or a Detection."""

    name: str
    content: Any

    @property
    def is_image(self) -> bool:
        if isinstance(self.content, Path):
            return self.content.suffix.lower() not in TABLE_SUFFIXES and _is_binary(self.content)
        if isinstance(self.content, np.ndarray):
            return not (self.content.ndim == 2 and self.content.shape[1] in (2, 5))
        return isinstance(self.content, Image)


@dataclass(frozen=True, eq=False)
class CameraInput:
    name: str
    shots: list[Shot]


def gather(cameras: Sequence[Any], target: Any) -> list[CameraInput]:
    """The target's own file is passed over where a folder or a glob takes it in."""
    skipped = os.path.realpath(target) if isinstance(target, str | os.PathLike) else ""
    shots = [_shots(given, skipped, number) for number, given in enumerate(cameras, 1)]
    paths = [[s.content for s in each if isinstance(s.content, Path)] for each in shots]
    taken: set[Path] = set()
    for path in (path for each in paths for path in each):
        if path.resolve() in taken:
            raise UsageError(f"{path} is given twice. Each file belongs to one camera.")
        taken.add(path.resolve())
    folders = [given if isinstance(given, Path) and given.is_dir() else None for given in cameras]
    return list(map(CameraInput, camera_names(paths, folders), shots))


def _shots(given: Any, skipped: str, number: int) -> list[Shot]:
    if isinstance(given, Path):
        return [Shot(path.name, path) for path in _files(given, skipped)]
    if isinstance(given, Mapping):
        shots = [_shot(item, str(name), renamed=True) for name, item in given.items()]
    else:
        items = given if isinstance(given, list | tuple) else [given]
        shots = [_shot(item, f"view {index}") for index, item in enumerate(items, 1)]
    if not shots:
        raise UsageError(f"Camera {number} has no views.")
    return shots


def _shot(item: Any, name: str, renamed: bool = False) -> Shot:
    if isinstance(item, str | os.PathLike):
        return Shot(name if renamed else Path(item).name, Path(item))
    if not isinstance(item, np.ndarray | Detection | Image):
        raise UsageError(f"A view is a path or an array, not a {type(item).__name__}.")
    return Shot(name, item)


def _files(given: Path, skipped: str) -> list[Path]:
    if given.is_dir():
        found = list(given.iterdir())
    elif given.exists():
        return [given]
    elif glob.has_magic(str(given)):
        found = [Path(each) for each in glob.glob(os.fspath(given.expanduser()))]  # noqa: PTH207
    else:
        raise ReliefError(f"{given} does not exist. Check the name and the folder.")
    found = [
        path
        for path in sorted(found, key=lambda path: natural_order(str(path)))
        if path.is_file() and not path.name.startswith(".") and os.path.realpath(path) != skipped
        if path.stem.lower() not in NOT_VIEWS
    ]
    for suffixes in (IMAGE_SUFFIXES, TABLE_SUFFIXES):
        if chosen := [path for path in found if path.suffix.lower() in suffixes]:
            return chosen
    if found and not given.is_dir():
        return found
    raise ReliefError(f"There are no images or tables in {given}. Check the name and the folder.")


def _is_binary(path: Path) -> bool:
    """Whether a file is an image, by its name or else by holding bytes that no text has."""
    if path.suffix.lower() in IMAGE_SUFFIXES or not path.is_file():
        return True
    try:
        with path.open("rb") as file:
            start = file.read(512)
    except OSError:
        return True  # the image reader words the failure
    return b"\0" in start and not start.startswith((b"\xff\xfe", b"\xfe\xff"))
