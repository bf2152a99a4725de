"""Reads a rig in any known format, found from its content, and writes our own."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from calib.cameras.rig import Rig
from calib.formats import colmap, kalibr, middlebury, opencv, ros
from calib.formats.foreign import Document, bare_keys
from calib.formats.native import numbers, rig_document, rig_from_document
from relief_core import progress
from relief_core.arrays import Size
from relief_core.documents.structured import parse_document, syntax_of
from relief_core.documents.text import read_text
from relief_core.errors import ReliefError
from relief_core.output import PathLike, atomic_file, json_text

# A principal point lies this near the middle, as a share of each side, in nearly every camera.
# That of an image resized by a quarter does not.
OFF_CENTRE = 0.08


def read_rig(path: PathLike | Rig, *, image_sizes: Sequence[Size] = ()) -> Rig:
    """Read a rig: relief's, OpenCV's, ROS's, Kalibr's, COLMAP's or Middlebury's.

    Many OpenCV files state no image size. Pass `image_sizes`, those of the images that the rig
    is for, in order: such a file takes them, with a warning, if its principal points agree.
    """

    def size_of(index: int, camera: Document) -> Size:
        unstated = f"{path} does not state the size of its images"
        remedy = f"State it: relief convert {path} --size WxH --to relief -o rig.json"
        if not image_sizes:
            raise ReliefError(f"{unstated}. {remedy}")
        width, height = image_sizes[min(index, len(image_sizes) - 1)]
        cx, cy = numbers([camera.get("cx"), camera.get("cy")], (2,), f"{path}: the principal point")
        if max(abs(cx / width - 0.5), abs(cy / height - 0.5)) > OFF_CENTRE:
            raise ReliefError(
                f"{unstated}, and its principal point ({cx:.0f}, {cy:.0f}) is far from the middle "
                f"of {width} x {height}. {remedy}"
            )
        progress.warn(f"{unstated}; it is taken to be for {width} x {height}.", remedy)
        return width, height

    return path if isinstance(path, Rig) else read_any(path, size_of)[1]


def read_any(path: PathLike, size_of: Callable[[int, Document], Size]) -> tuple[str, Rig]:
    """The name of the file's format, and its rig. `size_of` serves cameras that state no size."""
    if not isinstance(path, str | os.PathLike):
        raise ReliefError(f"Expected a rig or the path of one, not a {type(path).__name__}.")
    kind, document = load(Path(path))
    for index, camera in enumerate(document["cameras"] if kind != "relief" else []):
        if camera.get("size") is None:
            camera["size"] = size_of(index, camera)
    return kind, rig_from_document(document, str(path))


def write_rig(rig: Rig, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a rig file in relief's own format."""
    with atomic_file(path, overwrite) as file:
        file.write_text(json_text(rig_document(rig)), encoding="utf-8")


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
        parts = re.split(r"(\d+)", file.stem)
        return [part.zfill(9) if part.isdecimal() else part for part in parts]

    files = sorted((f for suffix in YAML_SUFFIXES for f in folder.glob(f"*{suffix}")), key=order)
    pair = [file for file in files if file.stem in _OTHER]
    found = {str(f): _document(f, read_text(f)) for f in (pair if len(pair) == 2 else files)}
    return {name: document for name, document in found.items() if ros.holds(document)}


def _binary_model(path: Path) -> ReliefError:
    return ReliefError(
        f"{path} is part of a binary COLMAP model. "
        "Make a text model of it with `colmap model_converter --output_type TXT`."
    )
