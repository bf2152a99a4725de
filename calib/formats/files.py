"""Reads a rig in any known format, found from its content, and writes our own."""

import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from calib.cameras.rig import Rig
from calib.cameras.satellite_rig import SatelliteRig
from calib.formats import colmap, kalibr, kitti, middlebury, opencv, opensfm, ros, ros_ini
from calib.formats.foreign import Document, bare_keys
from calib.formats.native import numbers, rig_document, rig_from_document
from calib.formats.satellite_rig import holds_satellites, satellite_document
from relief_core import progress
from relief_core.arrays import Size
from relief_core.documents.structured import parse_document, syntax_of
from relief_core.documents.text import read_text, reading
from relief_core.errors import ReliefError
from relief_core.output import PathLike, atomic_file, json_text
from relief_core.raster.rpc_files import holds_rpc

# A principal point lies this near the middle, as a share of each side, in nearly every camera.
# That of an image resized by a quarter does not.
OFF_CENTRE = 0.08


def read_rig(path: PathLike | Rig, *, image_sizes: Sequence[Size] = ()) -> Rig:
    """Read a rig: relief's, or one of OpenCV, ROS, Kalibr, COLMAP, OpenSfM, KITTI or Middlebury.

    Many OpenCV files state no image size. Pass `image_sizes`, those of the images that the rig
    is for, in order: such a file takes them, with a warning, if its principal points agree.
    They also choose between KITTI's raw and rectified cameras.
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

    return path if isinstance(path, Rig) else read_any(path, size_of, image_sizes)[1]


def read_any(
    path: PathLike, size_of: Callable[[int, Document], Size], sizes: Sequence[Size] = ()
) -> tuple[str, Rig]:
    """The name of the file's format, and its rig. `size_of` serves cameras that state no size."""
    if isinstance(path, SatelliteRig):
        raise _not_frames("The rig")
    if not isinstance(path, str | os.PathLike):
        raise ReliefError(f"Expected a rig or the path of one, not a {type(path).__name__}.")
    kind, document = load(Path(path), sizes)
    if holds_satellites(document):
        raise _not_frames(str(path))
    for index, camera in enumerate(document["cameras"] if kind != "relief" else []):
        if camera.get("size") is None:
            camera["size"] = size_of(index, camera)
    return kind, rig_from_document(document, str(path))


def _not_frames(name: str) -> ReliefError:
    return ReliefError(
        f"{name} holds the pointing corrections of satellite images, and this needs frame "
        "cameras. It serves `relief reconstruct` and `relief measure`, with no --poses."
    )


def write_rig(rig: Rig | SatelliteRig, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a rig file in relief's own format."""
    document = satellite_document(rig) if isinstance(rig, SatelliteRig) else rig_document(rig)
    with atomic_file(path, overwrite) as file:
        file.write_text(json_text(document), encoding="utf-8")


KNOWN = (
    "relief reads its own rig.json, OpenCV YAML or XML with a camera_matrix (or M1 and M2), "
    "ROS camera_info or ost.txt, Kalibr camchain, a COLMAP model, OpenSfM reconstruction.json, "
    "and KITTI's and Middlebury's calibration files."
)
YAML_SUFFIXES = (".yaml", ".yml")
# OpenCV's stereo sample writes its lenses and its pose to two files of these names.
OPENCV_HALVES = ("intrinsics", "extrinsics")
_OTHER = {"left": "right", "right": "left"}


def load(path: Path, sizes: Sequence[Size] = ()) -> tuple[str, Document]:
    """The name of the format, and the rig as a document in relief's own, not yet checked."""
    if path.is_dir():
        return _folder(path, sizes)
    with reading(path):
        if colmap.holds_binary(path):
            return "colmap", colmap.read(path)
        text, name = read_text(path, without=opensfm.bulk(path)), str(path)
    if middlebury.holds(text):
        return "middlebury", middlebury.read(text, name)
    if colmap.holds_cameras(text) or colmap.holds_images(text):
        return "colmap", colmap.read(path, text)
    if kitti.holds(text):
        return "kitti", kitti.read(text, name, sizes)
    if ros_ini.holds(text):
        documents = ros_ini.documents(text, name)
        if len(documents) == 1:
            _tell_of_other_half(path)
        return "ros", ros.read_several(documents, unnamed_model=True)
    if holds_rpc(text):
        raise ReliefError(
            f"{path} is a satellite image's RPC model, not a rig. Give it and the other image's "
            "with --rpc, or convert it with --to rpb."
        )
    parsed = _parsed(path, text)
    if opensfm.holds(parsed):
        return "opensfm", opensfm.read(parsed, name)
    document = parsed if isinstance(parsed, dict) else {}
    if {"cameras", "format"} & bare_keys(document).keys() and not opencv.holds(document):
        return "relief", document
    if kalibr.holds(document):
        return "kalibr", kalibr.read(document, name)
    if ros.holds(document):
        _tell_of_other_half(path)
        return "ros", ros.read(document, name)
    for other in companions(path) if path.stem in OPENCV_HALVES else []:
        document = _document(other, read_text(other)) | document
    if opencv.holds(document):
        return "opencv", opencv.read(document, name)
    if opencv.holds_extrinsics(document):
        raise ReliefError(f"{path} has R and T but no lenses. Add M1, D1, M2 and D2 to it.")
    raise ReliefError(f"{path} is not a rig file. {KNOWN}")


def companions(path: Path) -> list[Path]:
    """The files beside this one that, by their fixed names, are read along with it."""
    others = [file for file in colmap.files_of(path).values() if file != path]
    if path.stem in OPENCV_HALVES:
        others = [path.with_stem(stem) for stem in OPENCV_HALVES if stem != path.stem]
    return [other for other in others if other.is_file() and other.stat().st_size]


def _tell_of_other_half(path: Path) -> None:
    if path.stem in _OTHER and path.with_stem(_OTHER[path.stem]).exists():
        remedy = "For both lenses and their pose, give the folder."
        progress.warn(f"{path} is one camera of a stereo pair.", remedy)


def _parsed(path: Path, text: str) -> Any:
    syntax = syntax_of(path, text)
    if syntax == "YAML" and not re.search(r"""^[ \t]*+["']?[\w. -]++["']?:""", text[:50_000], re.M):
        return None
    return parse_document(text, syntax, str(path))


def _document(path: Path, text: str) -> Document:
    document = _parsed(path, text)
    return document if isinstance(document, dict) else {}


def _folder(folder: Path, sizes: Sequence[Size]) -> tuple[str, Document]:
    halves = (OPENCV_HALVES[0] + suffix for suffix in (*YAML_SUFFIXES, ".xml"))
    for name in ("rig.json", colmap.CAMERAS, "calib.txt", *halves, "cameras.bin"):
        if (folder / name).is_file():
            kind, document = load(folder / name, sizes)
            if name == colmap.CAMERAS and (folder / "cameras.bin").is_file():
                _compare_with_binary(document, folder)
            return kind, document
    yamls = {str(f): _document(f, read_text(f)) for f in _ros_files(folder, YAML_SUFFIXES)}
    if documents := {name: each for name, each in yamls.items() if ros.holds(each)}:
        return "ros", ros.read_several(documents)
    for name in ("ost.txt", "reconstruction.json", "calib_cam_to_cam.txt"):
        if (folder / name).is_file():
            return load(folder / name, sizes)
    for file in _ros_files(folder, (".ini",)):
        if ros_ini.holds(text := read_text(file)):
            documents |= ros_ini.documents(text, str(file))
    if documents:
        return "ros", ros.read_several(documents, unnamed_model=True)
    models = sorted([*folder.glob("*/cameras.bin"), *folder.glob("sparse/*/cameras.bin")])
    advice = f"Give a model's own folder, such as {models[0].parent}." if models else KNOWN
    raise ReliefError(f"{folder} is a folder with no rig in it. {advice}")


def _compare_with_binary(text_model: Document, folder: Path) -> None:
    """COLMAP would read the binary model of such a folder, so the text may be out of date."""

    def values(model: Document) -> list[float]:
        keys = ("fx", "fy", "cx", "cy", "distortion", "rotation", "position")
        return [v for each in model["cameras"] for k in keys for v in np.ravel(each.get(k, []))]

    first, second = values(text_model), []
    with suppress(ReliefError):
        second = values(colmap.read(folder / "cameras.bin"))
    if len(first) != len(second) or not np.allclose(first, second, atol=1e-5):
        progress.warn(
            f"{folder} holds a text model and a binary one that differ. The text is read.",
            f"For the other, give {folder / 'cameras.bin'}.",
        )


def _ros_files(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    """What may be the camera_info files of a folder: left and right, or else all, by name."""

    def order(file: Path) -> list[str]:
        parts = re.split(r"(\d+)", file.stem)
        return [part.zfill(9) if part.isdecimal() else part for part in parts]

    files = sorted((file for suffix in suffixes for file in folder.glob(f"*{suffix}")), key=order)
    pair = [file for file in files if file.stem in _OTHER]
    return pair if len(pair) == 2 else files
