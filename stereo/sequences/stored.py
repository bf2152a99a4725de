"""A depth map's TIFF, which also records what it was made from. A run resumes by those records."""

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from calib.cameras.rig import Rig
from calib.formats.native import rig_document
from relief_core.documents.text import reading
from relief_core.errors import ReliefError
from relief_core.output import atomic_file, plain
from relief_core.raster import gdal
from relief_core.raster.geotiff import write_raster
from relief_core.raster.images import Image
from relief_core.raster.sources import from_array, read_all
from relief_core.raster.video import frame_of
from restore.framework.syntax import files_named
from stereo.sequences.frame_matcher import DepthMap
from stereo.sequences.options import EstimatorOptions
from stereo.sequences.result import FIGURES, FORMAT, VERSION

DOMAIN, ITEM = "RELIEF", "DEPTH"
BANDS = ("depth", "sigma")


@dataclass(frozen=True)
class Origin:
    """Digests of the rig and the options, of where the images lay, and of what they held."""

    settings: str
    place: str
    content: str


def settings_digest(options: EstimatorOptions, rig: Rig) -> str:
    document = rig_document(rig)
    geometry = [document["cameras"], rig.units, rig.covariance]
    files = [file for own in options.stages for stage in own for file in files_named(stage)]
    masks = [content_digest(own) for own in options.masks]
    values = [options.depths, options.quality, options.split, options.stages]
    return _digest(json.dumps(plain([geometry, values, masks, content_digest(files)])).encode())


def place_digest(inputs: Iterable[Any]) -> str:
    paths = (os.path.realpath(each) if isinstance(each, Path) else "" for each in inputs)
    return _digest(os.fsencode("\n".join(paths)))


def content_digest(inputs: Iterable[Any]) -> str:
    """Of files, frames of videos, images and arrays."""
    parts = []
    for given in inputs:
        if isinstance(given, Path):
            path, number = frame_of(given) or (given, 0)
            with reading(path) as file:
                status = file.stat()
                stamp = status.st_size, status.st_mtime_ns, status.st_ctime_ns
                parts.append(f"{_file_digest(file.resolve(), stamp)} {number}")
        elif given is not None:
            pixels = read_all(given) if isinstance(given, Image) else np.asarray(given)
            parts.append(_digest(pixels.tobytes()))
    return _digest(" ".join(parts).encode())


@lru_cache(maxsize=8)
def _file_digest(path: Path, stamp: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def write_map(path: Path, found: DepthMap, origin: Origin, units: str | None) -> None:
    record = {"format": FORMAT, "version": VERSION, "origin": origin, "warnings": found.warnings}
    record |= {key: getattr(found, key) for key in FIGURES}
    metadata = {None: {"UNITS": units or ""}, DOMAIN: {ITEM: json.dumps(plain(record))}}
    with atomic_file(path, overwrite=True) as staged:
        # Measured floats hardly compress, and trying would take as long as matching.
        write_raster(
            staged,
            from_array(found.bands),
            overviews=False,
            compress=False,
            metadata=metadata,
            band_names=BANDS,
        )


def read_record(path: Path) -> dict[str, Any] | None:
    """None if the file is no depth map of this version."""
    try:
        with gdal.settings(), gdal.open_dataset(path) as file:
            record = json.loads(file.tags(ns=DOMAIN)[ITEM])
            whole = path.stat().st_size >= 4 * len(BANDS) * file.width * file.height
        if (record["format"], record["version"]) != (FORMAT, VERSION):
            return None
        # A file that was cut short has its origin, but is not what its images give.
        origin = record["origin"] | ({} if whole else {"content": ""})
        return record | {"origin": Origin(**origin)}
    except (ReliefError, OSError, ValueError, KeyError, TypeError):
        return None
