"""What file names say: which views were made at one moment, and what to call a camera."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from pathlib import Path

from relief_core import progress
from relief_core.errors import ReliefError

Tokens = tuple[str | int, ...]


def natural_order(name: str) -> list[tuple[int, str]]:
    """A key that sorts view2 before view10."""
    return [(t, "") if isinstance(t, int) else (-1, t) for t in _tokens(name)]


def tie_views(names: Sequence[Sequence[str]]) -> list[list[int]]:
    """For each camera's file names, the number of the moment that each was made at.

    Names are read in several ways, and the way that ties the most is taken. If none ties any,
    cameras with equally many views are tied in order. The geometry checks the outcome later.
    """
    in_order = [list(range(len(each))) for each in names]
    if len(names) == 1 or all(len(each) == 1 for each in names):
        return in_order
    whole = [[_tokens(re.sub(r"\.[^\W\d]\w{0,3}$", "", name)) for name in each] for each in names]
    numbers = [[tuple(t for t in name if isinstance(t, int)) for name in each] for each in whole]
    readings: list[Sequence[Sequence[Tokens]]] = [
        whole,
        [_varying(each) for each in whole],
        numbers,
        [[name[-1:] for name in each] for each in numbers],
        [[name[:1] for name in each] for each in numbers],
    ]
    usable = [keys for keys in readings if all(len(set(each)) == len(each) for each in keys)]
    best = max(usable, key=_tied, default=None)
    if best and _tied(best):
        moments: dict[Hashable, int] = {}
        return [[moments.setdefault(key, len(moments)) for key in each] for each in best]
    if len({len(each) for each in names}) > 1:
        raise ReliefError(
            f"The views cannot be tied across cameras by name ({names[0][0]}, {names[1][0]}). Give "
            "those of one moment the same number, such as left03 and right03."
        )
    progress.note(f"The names do not match, so views are tied in order: {_firsts(names)}, ...")
    return in_order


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


def _tokens(name: str) -> Tokens:
    words = re.findall(r"\d{1,30}|[^\W\d_]+", unicodedata.normalize("NFC", name).casefold())
    return tuple(int(word) if word.isdecimal() else word for word in words)


def _varying(names: Sequence[Tokens]) -> list[Tokens]:
    """The names without the start and the end that they all share."""
    start, end = _shared(names), _shared([name[::-1] for name in names])
    return [name[start : len(name) - end] for name in names]


def _shared(names: Sequence[Sequence[Hashable]]) -> int:
    columns = list(zip(*names, strict=False))
    return next((n for n, column in enumerate(columns) if len(set(column)) > 1), len(columns))


def _tied(keys: Sequence[Sequence[Tokens]]) -> int:
    return sum(count - 1 for count in Counter(key for each in keys for key in each).values())


def _firsts(names: Sequence[Sequence[str]]) -> str:
    return " with ".join(each[0] for each in names)


def _common_start(paths: Sequence[Path]) -> str:
    parts = [re.findall(r"\d+|[^\W\d_]+|.", path.stem) for path in paths]
    return "".join(parts[0][: _shared(parts)]).strip("_-. ") if parts else ""
