"""Finds the frames that a file, a folder, a glob or a video stands for, and opens them in turn."""

import glob
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.raster.images import Image, open_image
from relief_core.raster.video import (
    Video,
    frame_of,
    frame_path,
    frame_times,
    is_video,
    stated_frames,
)

IMAGE_SUFFIXES = (
    *(".jpg", ".jpeg", ".mpo", ".png", ".tif", ".tiff"),
    *(".bmp", ".jp2", ".pgm", ".ppm", ".pnm", ".webp"),
)
# Some containers reckon their count from a duration, which sound may lengthen.
COUNT_SLACK, COUNT_SLACK_SHARE = 2, 0.02

Tokens = tuple[str | int, ...]


def tokens(name: str) -> Tokens:
    """A name's words, in one case, and its numbers."""
    words = re.findall(r"\d{1,30}|[^\W\d_]+", unicodedata.normalize("NFC", name).casefold())
    return tuple(int(word) if word.isdecimal() else word for word in words)


def natural_order(name: str) -> list[tuple[int, str]]:
    """A key that sorts view2 before view10."""
    return [(t, "") if isinstance(t, int) else (-1, t) for t in tokens(name)]


def listed(given: Path) -> list[Path]:
    """The files in a folder or that fit a glob, in natural order and without hidden ones."""
    given = Path(os.path.expanduser(given))  # noqa: PTH111 (it never raises)
    if given.is_dir():
        found = list(given.iterdir())
    elif given.exists() or frame_of(given):
        return [given]
    elif glob.has_magic(str(given)):
        found = list(map(Path, glob.glob(str(given), recursive=True)))  # noqa: PTH207
    else:
        raise ReliefError(f"{given} does not exist. Check the name and the folder.")
    files = (path for path in found if path.is_file() and not path.name.startswith("."))
    return sorted(files, key=lambda path: (natural_order(str(path)), str(path)))


def frames_among(files: Sequence[Path]) -> list[Path]:
    """The images among these files or, if there are none, every frame of the videos."""
    images = [path for path in files if path.suffix.lower() in IMAGE_SUFFIXES or frame_of(path)]
    return images or [frame for path in files if is_video(path) for frame in _video_frames(path)]


def frame_count(given: Path) -> int:
    """How many frames it stands for, in a tenth of the time that putting them in order takes."""
    text = os.path.expanduser(given)  # noqa: PTH111
    if os.path.isfile(text):  # noqa: PTH113
        is_image = text.lower().endswith(IMAGE_SUFFIXES)
        return 1 if is_image or not is_video(Path(text)) else len(frame_times(Path(text)))
    pattern = f"{glob.escape(text)}/*" if os.path.isdir(text) else text  # noqa: PTH112
    names = glob.iglob(pattern, recursive=True)  # noqa: PTH207
    return sum(name.lower().endswith(IMAGE_SUFFIXES) for name in names)


def _video_frames(video: Path) -> list[Path]:
    count, stated = len(frame_times(video)), stated_frames(video)
    if stated - count > max(COUNT_SLACK, COUNT_SLACK_SHARE * stated):
        progress.warn(
            f"{video} should have {stated} frames by its header, but holds {count}.",
            "If it was cut short, copy it again.",
        )
    return [frame_path(video, number) for number in range(count)]


class FrameReader:
    """Opens images for one thread, and keeps each video open from one frame to the next."""

    def __init__(self, memory: int | None = None) -> None:
        self._memory = memory
        self._videos: dict[Path, Video] = {}

    def open(self, given: Any, name: str = "the image") -> Image:
        frame = frame_of(given) if isinstance(given, Path) else None
        if frame is None:
            return open_image(given, self._memory, name)
        video, number = frame
        if video not in self._videos:
            self._videos[video] = Video(video)
        return open_image(self._videos[video].frame(number), name=given.name)
