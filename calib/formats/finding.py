"""Finds the format of a rig from its content, and gathers the formats that span several files."""

import re
from pathlib import Path

from calib.formats import colmap, kalibr, middlebury, opencv, ros
from calib.formats.foreign import Document, bare_keys
from relief_core import progress
from relief_core.documents.structured import parse_document, syntax_of
from relief_core.documents.text import read_text
from relief_core.errors import ReliefError

KNOWN = (
    "relief reads its own rig.json, OpenCV YAML or XML with a camera_matrix (or M1 and M2), "
    "ROS camera_info, Kalibr camchain, a COLMAP text model and Middlebury calib.txt."
)
YAML_SUFFIXES = (".yaml", ".yml")
# OpenCV's stereo sample writes its lenses and its pose to two files of these names.
OPENCV_HALVES = ("intrinsics", "extrinsics")
_OTHER = {"left": "right", "right": "left"}


def load(path: Path) -> tuple[str, Document]:
    """The name of the format, and the rig as a document in relief's own, not yet checked."""
    if path.is_dir():
        return _folder(path)
    if path.name in ("cameras.bin", "images.bin"):
        raise _binary_model(path)
    text, name = read_text(path), str(path)
    if middlebury.holds(text):
        return "middlebury", middlebury.read(text, name)
    if colmap.holds_cameras(text) or colmap.holds_images(text):
        return "colmap", _colmap(path, text)
    document = _document(path, text)
    if {"cameras", "format"} & bare_keys(document).keys() and not opencv.holds(document):
        return "relief", document
    if kalibr.holds(document):
        return "kalibr", kalibr.read(document, name)
    if ros.holds(document):
        if path.stem in _OTHER and path.with_stem(_OTHER[path.stem]).exists():
            remedy = "For both lenses and their pose, give the folder."
            progress.warn(f"{path} is one camera of a stereo pair.", remedy)
        return "ros", ros.read(document, name)
    for other in companions(path):
        document = _document(other, read_text(other)) | document
    if opencv.holds(document):
        return "opencv", opencv.read(document, name)
    if opencv.holds_extrinsics(document):
        raise ReliefError(f"{path} has R and T but no lenses. Add M1, D1, M2 and D2 to it.")
    raise ReliefError(f"{path} is not a rig file. {KNOWN}")


def companions(path: Path) -> list[Path]:
    """The files beside this one that, by their fixed names, are read along with it."""
    halves = [colmap.CAMERAS, colmap.IMAGES]
    if path.name not in halves:
        halves = [stem + path.suffix for stem in OPENCV_HALVES]
    others = [path.with_name(n) for n in halves if n != path.name] if path.name in halves else []
    return [other for other in others if other.is_file() and other.stat().st_size]


def _document(path: Path, text: str) -> Document:
    syntax = syntax_of(path, text)
    if syntax == "YAML" and not re.search(r"""^[ \t]*+["']?[\w. -]++["']?:""", text[:50_000], re.M):
        return {}
    document = parse_document(text, syntax, str(path))
    return document if isinstance(document, dict) else {}


def _colmap(path: Path, text: str) -> Document:
    other = next(iter(companions(path)), None)
    parts = [(text, str(path)), (read_text(other), str(other)) if other else ("", "")]
    if colmap.holds_images(text):
        if not other:
            raise ReliefError(f"{path} has poses but no lenses. Put {colmap.CAMERAS} beside it.")
        parts.reverse()
    return colmap.read(*parts[0], *parts[1])


def _folder(folder: Path) -> tuple[str, Document]:
    halves = (OPENCV_HALVES[0] + suffix for suffix in (*YAML_SUFFIXES, ".xml"))
    for name in ("rig.json", colmap.CAMERAS, "calib.txt", *halves, "cameras.bin"):
        if (folder / name).is_file():
            return load(folder / name)
    if documents := _ros_files(folder):
        return "ros", ros.read_several(documents)
    raise ReliefError(f"{folder} is a folder with no rig in it. {KNOWN}")


def _ros_files(folder: Path) -> dict[str, Document]:
    """The camera_info files of a folder: left and right, or else all, in order of name."""

    def order(file: Path) -> list[str]:
        return [
            part.zfill(9) if part.isdecimal() else part for part in re.split(r"(\d+)", file.stem)
        ]

    files = sorted((f for suffix in YAML_SUFFIXES for f in folder.glob(f"*{suffix}")), key=order)
    pair = [file for file in files if file.stem in _OTHER]
    found = {str(f): _document(f, read_text(f)) for f in (pair if len(pair) == 2 else files)}
    return {name: document for name, document in found.items() if ros.holds(document)}


def _binary_model(path: Path) -> ReliefError:
    return ReliefError(
        f"{path} is part of a binary COLMAP model. "
        "Make a text model of it with `colmap model_converter --output_type TXT`."
    )
