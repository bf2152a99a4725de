"""A stereo sequence: its pairs in order, each with a name of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from relief_core.errors import ReliefError
from relief_core.frames.files import frames_among, listed
from relief_core.frames.pairing import Pairing, changing, paired, warn_of_unpaired
from relief_core.progress import Notice
from relief_core.raster.video import DIGITS, frame_of


@dataclass(frozen=True)
class StereoFrame:
    """`right` is None if both views are in `left`."""

    name: str
    left: Path
    right: Path | None
    doubt: Notice | None = None
    """About whether the two belong together."""


@dataclass(frozen=True)
class StereoSequence:
    frames: list[StereoFrame]
    unpaired: list[Path]


def stereo_sequence(left: Path, right: Path | None) -> StereoSequence:
    """Each side is a file, a folder, a glob or a video. Frames with no partner are told of."""
    lefts = _frames(left, "left")
    if right is None:
        return StereoSequence(list(map(StereoFrame, _names(lefts), lefts, [None] * len(lefts))), [])
    rights = _frames(right, "right")
    for both in set(lefts) & set(rights):
        raise ReliefError(f"{both} fits both the left and the right frames. Narrow the patterns.")
    pairing = paired([lefts, rights])
    first, second = (
        dict(zip(numbers, files, strict=True))
        for numbers, files in zip(pairing.numbers, (lefts, rights), strict=True)
    )
    alone = [file for n, file in (first | second).items() if (n in first) != (n in second)]
    if pairing.by == "name":
        _check_numbering(pairing, alone)
    shared = [number for number in first if number in second]
    if pairing.times:
        shared.sort(key=pairing.times.__getitem__)
    warn_of_unpaired(alone)
    pairing.warn_of_doubts()
    names = _names([first[number] for number in shared])
    frames = [
        StereoFrame(name, first[number], second[number], pairing.doubts.get(number))
        for name, number in zip(names, shared, strict=True)
    ]
    return StereoSequence(frames, alone)


def _frames(given: Path, side: str) -> list[Path]:
    files = listed(given)
    frames = frames_among(files) or (files if files == [given] else [])
    if not frames:
        raise ReliefError(
            f'No image or video fits "{given}", for the {side} frames. Check the folder and the '
            "pattern."
        )
    stems: dict[Path, Path] = {}
    for frame in frames if not frame_of(frames[0]) else ():
        if (twin := stems.setdefault(frame.with_suffix(""), frame)) != frame:
            raise ReliefError(f"{twin} and {frame} seem to be one frame. Narrow the pattern.")
    return frames


def _check_numbering(pairing: Pairing, alone: Sequence[Path]) -> None:
    """Cameras that each dropped frames share a count. Counts that start apart only overlap."""
    counts = pairing.counts
    left, right = ([counts[number] > 1 for number in each] for each in pairing.numbers)
    if all(left) or all(right):
        return
    staggered = left[0] != right[0] and left[-1] != right[-1] and left[0] != left[-1]
    if staggered or 2 * sum(left) <= min(len(left), len(right)):
        raise ReliefError(
            f"The {len(left)} left and {len(right)} right frames do not pair up by name: "
            f"{alone[0]} has no partner. Give the frames of each pair the same number."
        )


def _names(files: Sequence[Path]) -> list[str]:
    """A file's stem or a video's number or, if those repeat, the parts that tell them apart."""
    frames = list(map(frame_of, files))
    stems = [
        f"{frame[1]:0{DIGITS}}" if frame else file.stem
        for file, frame in zip(files, frames, strict=True)
    ]
    if len({stem.casefold() for stem in stems}) == len(stems):
        return stems
    paths = [str(f if frame else f.with_suffix("")) for f, frame in zip(files, frames, strict=True)]
    return ["_".join(map(str, key)) for key in changing(paths)]
