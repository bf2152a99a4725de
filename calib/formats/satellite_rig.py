"""The relief-rig JSON format, for a block of satellite images."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from calib.cameras.satellite_rig import SHIFTS, Correction, SatelliteRig
from calib.formats.native import FORMAT, VERSION, numbers
from relief_core.documents.structured import parse_document
from relief_core.documents.text import read_text
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import crs_from_text, crs_units
from relief_core.output import plain

MODEL = "rpc"


def satellite_document(rig: SatelliteRig) -> dict[str, Any]:
    """The rig as plain data, ready for JSON."""
    cameras = [
        {"name": each.name, "size": each.size, "model": MODEL, "shift": each.shift}
        | {"sigma": rig.sigma(index), "anchors": each.anchors}
        for index, each in enumerate(rig.cameras)
    ]
    return plain(
        {"format": FORMAT, "version": VERSION, "units": crs_units(rig.crs), "crs": rig.crs}
        | {"height_datum": rig.height_datum, "rms_px": rig.rms_px, "cameras": cameras}
        | {"provenance": rig.provenance}
        | {"covariance": {"parameters": _labels(len(cameras)), "matrix": rig.covariance}}
    )


def holds_satellites(document: Any) -> bool:
    entries = document.get("cameras") if isinstance(document, Mapping) else None
    return isinstance(entries, list) and any(
        isinstance(entry, dict) and entry.get("model") == MODEL for entry in entries
    )


def satellite_rig_in(given: Any) -> SatelliteRig | None:
    """The rig that is given, as itself, a file or a folder; None if it is of another kind."""
    if not isinstance(given, str | os.PathLike):
        return given if isinstance(given, SatelliteRig) else None
    path, text = Path(given), ""
    path = path / "rig.json" if path.is_dir() else path
    with suppress(ReliefError):  # the reader of frame cameras will say what is wrong
        text = read_text(path) if path.is_file() else ""
    if not re.search(rf'"model"\s*:\s*"{MODEL}"', text):
        return None
    document = parse_document(text, "JSON", str(path))
    return _rig(document, str(path)) if holds_satellites(document) else None


def _labels(count: int) -> list[str]:
    return [f"{index}.{name}" for index in range(count) for name in SHIFTS]


def _rig(document: Mapping[str, Any], name: str) -> SatelliteRig:
    if (version := document.get("version", VERSION)) not in (VERSION, str(VERSION)):
        raise ReliefError(
            f"{name} is a rig of version {version}, and this relief reads version {VERSION}. "
            "Upgrade relief."
        )
    cameras = tuple(_camera(entry, name) for entry in document["cameras"])
    labels, full = _labels(len(cameras)), document.get("covariance")
    if not isinstance(full, dict) or full.get("parameters") != labels:
        raise ReliefError(
            f'{name}: "covariance" is not that of its {len(cameras)} cameras. Adjust again; '
            "cameras that are not needed may stay in the file."
        )
    covariance = numbers(full.get("matrix"), (len(labels),) * 2, f'{name}: "covariance"')
    if (np.diag(covariance) < 0).any():
        raise ReliefError(f'{name}: "covariance" has a negative variance.')
    if not (crs := crs_from_text(str(document.get("crs")))):
        raise ReliefError(f'{name}: "crs" is not known. Give an EPSG code, WKT or a PROJ string.')
    datum, rms, made = (document.get(key) for key in ("height_datum", "rms_px", "provenance"))
    return SatelliteRig(
        cameras,
        covariance,
        crs,
        str(datum) if datum else None,
        None if rms is None else float(numbers(rms, (), f'{name}: "rms_px"')),
        made if isinstance(made, dict) else {},
    )


def _camera(entry: Any, file: str) -> Correction:
    if not isinstance(entry, dict) or entry.get("model") != MODEL:
        raise ReliefError(f"{file} mixes RPC models with other cameras. Keep them in two rigs.")
    where = f'{file}, camera "{entry.get("name")}"'
    size, shift, anchors = (
        numbers(entry.get(key) or None, shape, f'{where}: "{key}"')
        for key, shape in (("size", (2,)), ("shift", (2,)), ("anchors", (-1, 5)))
    )
    return Correction(str(entry.get("name")), (int(size[0]), int(size[1])), shift, anchors)
