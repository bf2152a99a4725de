"""The jobs of a rig's sequence, from a pattern for each camera's images."""

import glob
import re
from pathlib import Path

from relief_core import progress
from relief_core.errors import ReliefError
from stereo.batches.job_files import IMAGE_SUFFIXES, Entry, check_count, settings_of

Key = tuple[str, ...]


def sequence(left: str, right: str) -> list[Entry]:
    """Pair the frames by the parts of their paths that change: left/07.png with right_007.png."""
    lefts, rights = _frames(left, "--left"), _frames(right, "--right")
    for both in set(lefts.values()) & set(rights.values()):
        raise ReliefError(f"{both} fits both --left and --right. Narrow the patterns.")
    shared = [key for key in lefts if key in rights]
    alone = [
        file
        for side in (lefts, rights)
        for k, file in side.items()
        if not (k in lefts and k in rights)
    ]
    if len(shared) == min(len(lefts), len(rights)):
        pairs = {key: (lefts[key], rights[key]) for key in shared}
        if alone:
            progress.warn(f"{len(alone)} of the frames have no partner, such as {alone[0]}.")
    elif not shared and len(lefts) == len(rights):
        pairs = dict(zip(lefts, zip(lefts.values(), rights.values(), strict=True), strict=True))
        remedy = "Check the pairs with --dry-run."
        progress.warn(
            "The left and right frames share no numbers, and are paired in order.", remedy
        )
    else:
        raise ReliefError(
            f"The {len(lefts)} left and {len(rights)} right frames do not pair up by name: "
            f"{alone[0]} has no partner. List the pairs in a file of jobs."
        )
    stems = len({first.stem.casefold() for first, _ in pairs.values()}) == len(pairs)
    entries = []
    for key, (first, second) in pairs.items():
        name = first.stem if stems else "_".join(part.lstrip("0") or "0" for part in key)
        values = {"name": name, "left": first, "right": second}
        entries.append(Entry(str(first), settings_of(values, str(first), Path.cwd())))
    return entries


def _frames(pattern: str, flag: str) -> dict[Key, Path]:
    given = Path(pattern).expanduser()
    text = (
        glob.escape(str(given)) + ("/*" if given.is_dir() else "") if given.exists() else str(given)
    )
    found = map(Path, glob.glob(text, recursive=True))  # noqa: PTH207
    files = [file for file in found if file.suffix.lower() in IMAGE_SUFFIXES]
    if not files:
        raise ReliefError(f'No image fits {flag} "{pattern}". Check the folder and the pattern.')
    check_count(len(files), flag)
    parts = [_parts(file) for file in files]
    if len({len(each) for each in parts}) == 1:
        changing = [n for n in range(len(parts[0])) if len({each[n] for each in parts}) > 1]
        keys = [tuple(each[n] for n in changing) for each in parts]
    else:
        sides = ("left", "right", "l", "r")
        keys = [tuple(p for p in _parts(Path(file.name)) if p not in sides) for file in files]
    frames: dict[Key, Path] = {}
    for key, file in sorted(zip(keys, files, strict=True)):
        if frames.setdefault(key, file) != file:
            raise ReliefError(f"{frames[key]} and {file} seem to be one frame. Narrow {flag}.")
    return frames


def _parts(file: Path) -> list[str]:
    """Words, and numbers padded so that they sort and compare by value."""
    words = re.findall(r"\d+|[^\W\d_]+", str(file.with_suffix("")).casefold())
    return [word.zfill(24) if word.isdecimal() else word for word in words]
