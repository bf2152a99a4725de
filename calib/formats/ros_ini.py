"""The INI form of ROS's camera_info: the calibrator's ost.txt, and the drivers' .ini files.

A camera is an [image] section and one of its own name. A key has its numbers on the lines below.
"""

import re

from calib.formats.foreign import Document, bare, number_words
from relief_core.errors import ReliefError

KEYS = {
    "width": "image_width",
    "height": "image_height",
    "cameramatrix": "camera_matrix",
    "distortion": "distortion_coefficients",
    "distortionmodel": "distortion_model",
    "rectification": "rectification_matrix",
    "projection": "projection_matrix",
    "baseline": "baseline",
}
SINGLE = ("image_width", "image_height", "distortion_model", "baseline")
REQUIRED = ("cameramatrix", "distortion", "rectification", "projection")
_KEY = re.compile(r"(?i)(?!nan|inf)(distortion[ _]model|[a-z][a-z _]*)[:=]?(.*)")


def holds(text: str) -> bool:
    start = text[:20_000]
    marks = (r"\[\s*+image\s*+\]", r"camera[\s_]matrix")
    return all(re.search(rf"(?im)^[^\S\n]*+{mark}", start) for mark in marks)


def documents(text: str, name: str) -> dict[str, Document]:
    """Each camera as its YAML file would give it, by a name for messages; left before right."""
    cameras: list[Document] = []
    values: list[str] = []
    for number, whole in enumerate(text.split("\n"), 1):
        line = " ".join(re.sub(r"(^|\s)[#;].*", "", whole).split())
        if section := re.fullmatch(r"\[ ?([^\]]*?) ?\]", line):
            if bare(section[1]) == "image":
                cameras.append({})
            elif cameras and bare(section[1]) != "externals":  # which ROS does not use either
                cameras[-1]["camera_name"] = section[1]
            values = []
        elif cameras and (key := _KEY.fullmatch(line)):
            values = number_words(key[2])
            known = KEYS.get(bare(key[1]))
            if known and cameras[-1].setdefault(known, values) is not values:
                raise ReliefError(
                    f'{name}, line {number} gives "{key[1].strip()}" again. Start each camera '
                    "with [image]."
                )
        else:
            values += number_words(line)
    found = {}
    for place, camera in enumerate(cameras, 1):
        where = name if len(cameras) == 1 else f"{name}, camera {place}"
        for word in (word for word in REQUIRED if KEYS[word] not in camera):
            shown = word.replace("matrix", " matrix")
            raise ReliefError(f'{where} has no "{shown}". The file may be cut short.')
        found[where] = camera | {key: " ".join(camera[key]) for key in SINGLE if key in camera}
    sides = {
        where: bare(each.get("camera_name")).endswith("right") for where, each in found.items()
    }
    return dict(sorted(found.items(), key=lambda each: sides[each[0]]))
