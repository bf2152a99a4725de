"""What was given for each camera: its name, its files, and which of them are synchronised."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from calib.targets.target import Detection
from relief_core import progress
from relief_core.errors import ReliefError, UsageError
from relief_core.frames.files import IMAGE_SUFFIXES, frames_among, listed
from relief_core.frames.pairing import paired, shared_start, warn_of_unpaired
from relief_core.raster.images import Image
from relief_core.raster.stereo_files import SIDES, stereo_pictures
from relief_core.raster.video import frame_of

TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".pts", ".xyz"}
# Text that lies in folders of data without being data.
NOT_VIEWS = {"readme", "license", "licence", "notes"}
# More images than this, of one camera, are the frames of a recording.
MOST_PHOTOGRAPHS = 200


@dataclass(frozen=True, eq=False)
class Shot:
    """One view as it was given: a path, an image, an array of points or a Detection."""

    name: str
    content: Any
    side: int | None = None
    """0 or 1, if `content` holds both views of a pair."""

    @property
    def label(self) -> str | Path:
        """What it is paired by: its path, unless it was given a name."""
        own = isinstance(self.content, Path) and self.content.name == self.name
        return self.content if own else self.name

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

    @property
    def is_recording(self) -> bool:
        first = self.shots[0].content
        in_video = isinstance(first, Path) and frame_of(first) is not None
        return len(self.shots) > (1 if in_video else MOST_PHOTOGRAPHS) and self.shots[0].is_image


def gather(cameras: Sequence[Any], target: Any, split: str | None = None) -> list[CameraInput]:
    """The target's own file is passed over where a folder or a glob takes it in.

    Files that hold both views of a pair give two cameras.
    """
    skipped = os.path.realpath(target) if isinstance(target, str | os.PathLike) else ""
    shots = [_shots(given, skipped, number) for number, given in enumerate(cameras, 1)]
    paths = [[s.content for s in each if isinstance(s.content, Path)] for each in shots]
    taken: set[Path] = set()
    for path in (path for each in paths for path in each):
        if path.resolve() in taken:
            raise UsageError(f"{path} is given twice. Each file belongs to one camera.")
        taken.add(path.resolve())
    folders = [given if isinstance(given, Path) and given.is_dir() else None for given in cameras]
    whole = list(map(CameraInput, camera_names(paths, folders), shots))
    if split and not all(shot.is_image for each in shots for shot in each):
        raise UsageError("--split is for photographs, and the cameras give measured points.")
    if not (split or (len(whole) == 1 and paths[0] and all(map(stereo_pictures, paths[0])))):
        return whole
    return [
        CameraInput(
            f"{camera.name} {name}" if len(whole) > 1 else name,
            [replace(shot, side=side) for shot in camera.shots],
        )
        for camera in whole
        for side, name in enumerate(SIDES)
    ]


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
    found = listed(given)
    if found == [given]:
        return frames_among(found) or found
    found = [
        path
        for path in found
        if os.path.realpath(path) != skipped and path.stem.lower() not in NOT_VIEWS
    ]
    tables = [path for path in found if path.suffix.lower() in TABLE_SUFFIXES]
    if chosen := frames_among(found) or tables or ([] if given.is_dir() else found):
        return chosen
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


def frame_numbers(files: Sequence[Sequence[str | Path]]) -> list[list[int | None]]:
    """For each camera's files, the number of each one's synchronised frame.

    It is None for one that has a time and no partner. The geometry checks the pairs later, so
    pairing in order is no cause for a warning.
    """
    pairing = paired(files)
    if pairing.by != "time":
        for doubt in set(pairing.doubts.values()):
            progress.note(doubt.message)
        return [list(each) for each in pairing.numbers]
    counts = pairing.counts
    numbers = [[n if counts[n] > 1 else None for n in each] for each in pairing.numbers]
    rows = (row for own in zip(files, numbers, strict=True) for row in zip(*own, strict=True))
    warn_of_unpaired([file for file, number in rows if number is None])
    pairing.warn_of_doubts()
    return numbers


def camera_names(paths: Sequence[Sequence[Path]], folders: Sequence[Path | None]) -> list[str]:
    """The first that tells the cameras apart of: what their files are called, and their folders."""
    by_files = [
        folder.resolve().name if folder else _common_start(each)
        for each, folder in zip(paths, folders, strict=True)
    ]
    by_folders = [each[0].resolve().parent.name if each else "" for each in paths]
    for names in (by_files, by_folders):
        if all(names) and len(set(names)) == len(names):
            return names
    return [f"camera{number}" for number in range(1, len(paths) + 1)]


def _common_start(paths: Sequence[Path]) -> str:
    parts = [re.findall(r"\d+|[^\W\d_]+|.", path.stem) for path in paths]
    return "".join(parts[0][: shared_start(parts)]).strip("_-. ") if parts else ""
