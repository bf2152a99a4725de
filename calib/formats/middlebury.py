"""The calib.txt of the Middlebury stereo sets: a rectified pair, with its baseline in mm."""

import re

import numpy as np

from calib.cameras.pose import Pose
from calib.formats import foreign
from calib.formats.foreign import Document
from calib.formats.native import numbers
from relief_core.errors import ReliefError

# The files give three decimals; `doffs` further than this from the matrices contradicts them.
DOFFS_TOLERANCE_PX = 0.05


def holds(text: str) -> bool:
    return bool(re.search(r"(?im)^[ \t]*+cam0[ \t]*=[ \t]*\[", text[:10_000]))


def read(text: str, name: str) -> Document:
    keys: dict[str, str] = {}
    for key, value in re.findall(r"^[ \t]*+(\w+)[ \t]*=([^#\n]*)", text, re.MULTILINE):
        if keys.setdefault(key.lower(), value.strip()) != value.strip():
            raise ReliefError(f'{name} gives "{key}" twice. Remove one.')
    baseline = float(numbers(keys.get("baseline"), (), f'{name}: "baseline"'))
    if baseline <= 0:
        raise ReliefError(f'{name}: "baseline" must be above 0, in millimetres.')
    size = [keys.get("width"), keys.get("height")]
    left: Document
    right: Document
    left, right = (
        {"name": f"im{n}", "size": size if any(size) else None}
        | foreign.intrinsics(keys.get(f"cam{n}"), f'{name}: "cam{n}"')
        | foreign.pose_entry(Pose(np.eye(3), np.array([n * baseline, 0, 0])))
        for n in (0, 1)
    )
    offset = right["cx"] - left["cx"]
    stated = numbers(keys.get("doffs", offset), (), f'{name}: "doffs"')
    if abs(stated - offset) > DOFFS_TOLERANCE_PX:
        raise ReliefError(
            f'{name}: "doffs" is {keys["doffs"]}, but the principal points of "cam0" and "cam1" '
            f"are {offset:g} apart. Correct the one that is wrong."
        )
    return {"cameras": [left, right], "units": "mm"}
