"""Reads videos through OpenCV. Wherever an image is taken, `clip.mp4#12` is a video's frame 12.

Frames count from 0, in the order in which they are shown. One that cannot be decoded keeps its
number, so that two cameras' videos stay in step.
"""

import os
import re
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from relief_core.arrays import Array
from relief_core.documents.text import reading
from relief_core.errors import ReliefError
from relief_core.output import PathLike

# FFmpeg also reads playlists, which name other files and hosts, so only these containers reach it:
# AVI, MP4 and QuickTime, Matroska and WebM, MPEG programme and transport streams, ASF, FLV, Y4M,
# and a bare H.264 or H.265 stream.
CONTAINERS = re.compile(
    rb"RIFF....AVI |....(ftyp(?!hei|mif1|avif|crx|jp2)|moov|mdat|wide|free)|\x1aE\xdf\xa3"
    rb"|\0\0\1[\xba\xb3]|G.{187}G.{187}G|....G.{191}G.{191}G|0&\xb2u|FLV\1|YUV4MPEG2|\0\0\0\1",
    re.DOTALL,
)
# JPEG images, end to end, begin as one does.
MOTION_JPEG = (".mjpeg", ".mjpg")
# Up to this many frames ahead, decoding on is quicker than seeking.
SEEK_BEYOND = 48
DIGITS = 6


def is_video(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            start = file.read(400)
    except OSError:
        return False
    jpegs = path.suffix.lower() in MOTION_JPEG and start.startswith(b"\xff\xd8\xff")
    return jpegs or bool(CONTAINERS.match(start))


def frame_path(video: Path, number: int) -> Path:
    return video.with_name(f"{video.name}#{number:0{DIGITS}}")


def frame_of(path: PathLike) -> tuple[Path, int] | None:
    """The video and the number that a path such as clip.mp4#12 names, if it is one."""
    found = re.fullmatch(r"(.+)#(\d{1,9})", os.fspath(path), re.DOTALL)
    if not found or os.path.lexists(path) or not is_video(Path(found[1])):
        return None
    return Path(found[1]), int(found[2])


def frame_times(path: Path) -> Array:
    """When each frame is shown, in seconds from the first."""
    times = _index(path)[0]
    return times - times[0]


def stated_frames(path: Path) -> int:
    """How many frames the file's header promises; 0 if it has no such figure."""
    return _index(path)[2]


def _index(path: Path) -> tuple[Array, bool, int]:
    with reading(path) as file:
        status = file.stat()
    return _packets(file.resolve(), (status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@lru_cache(maxsize=8)
def _packets(path: Path, stamp: tuple[int, ...]) -> tuple[Array, bool, int]:
    """The frames' times, whether the file itself gives them, and the count that it states."""
    import cv2

    capture, times = _capture(path, decode=False), []
    stated, rate = capture.get(cv2.CAP_PROP_FRAME_COUNT), capture.get(cv2.CAP_PROP_FPS)
    while capture.grab():
        times.append(capture.get(cv2.CAP_PROP_POS_MSEC) / 1000)
    capture.release()
    # A video that was cut without re-encoding keeps frames from before its start.
    shown = np.sort([time for time in times if time > -1e-6])
    if not len(shown):
        raise _unreadable(path)
    timed = bool((np.diff(shown) > 0).all())
    steady = np.arange(len(times)) / (rate if rate > 0 else 25)
    return shown if timed else steady, timed, max(int(stated) - (len(times) - len(shown)), 0)


def _capture(path: Path, decode: bool = True) -> Any:
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")  # failures are worded here
    import cv2

    capture = cv2.VideoCapture(
        str(path), cv2.CAP_FFMPEG, [] if decode else [cv2.CAP_PROP_FORMAT, -1]
    )
    if not capture.isOpened():
        raise _unreadable(path)
    capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)  # geometry refers to the pixels as stored
    return capture


def _unreadable(path: Path) -> ReliefError:
    return ReliefError(
        f"{path} holds no video that can be decoded. Copy it again from its source, or export "
        "its frames as images."
    )


class Video:
    """Gives frames by number, quickest in rising order. It is for one thread."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._times, self._timed, _ = _index(path)
        self._can_seek = self._timed
        self._rewind()

    def frame(self, number: int) -> Array:
        """8-bit pixels: red, green and blue, or grey if the frame has no colour."""
        import cv2

        if number >= len(self._times):
            raise ReliefError(
                f"{self.path} has no frame {number}: they run from 0 to {len(self._times) - 1}."
            )
        if not self._asked <= number <= self._at + SEEK_BEYOND:
            self._seek(number)
        self._asked = number
        while self._at < number:
            self._advance()
        decoded, pixels = self._capture.retrieve() if self._held == number else (False, None)
        if not decoded:
            raise ReliefError(f"Frame {number} of {self.path} is damaged, and cannot be decoded.")
        sample = pixels[::4, ::4]
        if (sample[..., :2] == sample[..., 2:]).all():
            return np.ascontiguousarray(pixels[..., 1])
        return cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB)

    def _rewind(self) -> None:
        self._capture = _capture(self.path.resolve())
        self._at = self._held = self._asked = -1
        """The last frame passed, the last decoded, and the last wanted."""
        self._failures = 0

    def _advance(self) -> None:
        """A decoder may pass over a damaged frame in silence, so the time says where it is."""
        if self._capture.grab():
            self._at = self._held = max(self._at + 1, self._by_time())
            self._failures = 0
            return
        self._held, self._failures = -1, self._failures + 1
        if not self._timed or self._failures > 1:
            self._at += 1

    def _by_time(self) -> int:
        import cv2

        time = self._capture.get(cv2.CAP_PROP_POS_MSEC) / 1000
        index = int(np.searchsorted(self._times, time - 1e-4))
        if not self._timed or index == len(self._times) or self._times[index] > time + 1e-4:
            return -1
        return index

    def _seek(self, number: int) -> None:
        import cv2

        if self._can_seek:
            self._capture.set(cv2.CAP_PROP_POS_MSEC, 1000 * self._times[max(number - 2, 0)])
            landed = self._by_time() if self._capture.grab() else -1
            if 0 <= landed <= number:
                self._at = self._held = landed
                return
            self._can_seek = False
        elif number >= self._asked:
            return
        self._rewind()
