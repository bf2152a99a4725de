"""KITTI's calib_cam_to_cam.txt, and the calib.txt of its odometry and object sets.

Camera n has raw images (S, K and D, with R and T from camera 0) and rectified ones (S_rect and
P_rect). P = K [I | t] projects from the rectified frame of camera 0. Lengths are metres.
"""

import re
from collections.abc import Sequence

import numpy as np

from calib.cameras.assignment import COLOUR_CAMERAS, is_resized
from calib.cameras.pose import Pose
from calib.formats import foreign
from calib.formats.foreign import Document
from calib.formats.native import numbers
from relief_core import progress
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError

_ENTRY = re.compile(r"(?im)^[ \t]*+([SKDRTP](?:_rect)?)_?0?(\d)[ \t]*+:([^#\n]*)")
# OpenCV's files have a P1 and a P2 too.
_MARK = re.compile(r"(?im)^[ \t]*+(P_rect_0\d|K_0\d|P[03])[ \t]*+:[ \t]*+[-+]?\d\S*+[ \t]++[-+\d]")
Entries = dict[str, list[str]]


def holds(text: str) -> bool:
    return bool(_MARK.search(text[:20_000].replace("\xa0", " ")))


def read(text: str, name: str, sizes: Sequence[Size] = ()) -> Document:
    """The rectified cameras, unless there are none or `sizes` are those of the raw images."""
    listed: dict[int, Entries] = {}
    for key, number, values in _ENTRY.findall(text.replace("\xa0", " ")):
        plain = "p" if key.lower() == "p_rect" else key.lower()
        words = foreign.number_words(values)
        if listed.setdefault(int(number), {}).setdefault(plain, words) != words:
            raise ReliefError(f'{name} gives "{key}" twice for camera {number}. Remove one.')
    raw = {n: entries for n, entries in sorted(listed.items()) if "k" in entries}
    rectified = {n: entries for n, entries in sorted(listed.items()) if "p" in entries}

    def fit(cameras: dict[int, Entries], key: str) -> tuple[bool, bool]:
        stated = [_size(entries, key, name) for entries in cameras.values() if key in entries]
        pairs = [(size, own) for size in sizes for own in stated if own and min(own) > 0]
        return any(a == b for a, b in pairs), any(is_resized(a, b) for a, b in pairs)

    use_raw = not rectified or fit(raw, "s") > fit(rectified, "s_rect")
    if raw and rectified and not use_raw:
        if fit(raw, "s") == fit(rectified, "s_rect") != (False, False):
            progress.warn(
                f"The images' size fits both the raw and the rectified cameras of {name}. They "
                "are taken to be rectified.",
                "If they are raw, delete the P_rect lines.",
            )
        elif not sizes:
            progress.note(f"{name} is read for rectified images. For raw ones, state their size.")
    chosen, camera = (raw, _raw) if use_raw else (rectified, _rectified)
    cameras = [
        {"name": f"image_0{n}"} | camera(entries, f"{name}, camera {n}")
        for n, entries in chosen.items()
    ]
    colour = {COLOUR_CAMERAS: ["image_02", "image_03"]} if {2, 3} < chosen.keys() else {}
    return {"cameras": cameras, "units": "m", "provenance": colour}


def _values(entries: Entries, key: str, shape: tuple[int, ...], where: str) -> Array:
    return numbers(entries.get(key), shape, f'{where}: "{key.capitalize()}"')


def _size(entries: Entries, key: str, where: str) -> Size | None:
    if key not in entries:
        return None
    width, height = _values(entries, key, (2,), where)
    return round(width), round(height)


def _raw(entries: Entries, where: str) -> Document:
    coefficients = _values(entries, "d", (5,), where).tolist()
    rotation, translation = _values(entries, "r", (3, 3), where), _values(entries, "t", (3,), where)
    return (
        {"size": _size(entries, "s", where)}
        | foreign.intrinsics(entries["k"], f'{where}: "K"')
        | foreign.distortion("brown", coefficients, where)
        | foreign.pose_entry(foreign.transform(rotation, translation, f'{where}: "R"'))
    )


def _rectified(entries: Entries, where: str) -> Document:
    projection = _values(entries, "p", (3, 4), where)
    lens = foreign.intrinsics(projection[:, :3], f'{where}: the left of "P"')
    if not (lens["fx"] and lens["fy"]):
        raise ReliefError(f'{where}: "P" has no focal length.')
    pose = Pose.from_translation(np.eye(3), np.linalg.solve(projection[:, :3], projection[:, 3]))
    return {"size": _size(entries, "s_rect", where)} | lens | foreign.pose_entry(pose)
