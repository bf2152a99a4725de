"""The relief-rig JSON format."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from calib.camera import FrameCamera
from calib.lens import COEFFICIENTS, Lens
from calib.pose import Pose, nearest_rotation
from calib.rig import UNSCALED, Rig
from relief_core import limits
from relief_core.arrays import Array
from relief_core.errors import ReliefError, nearest
from relief_core.output import plain
from relief_core.units import METRES_IN, length_unit

FORMAT, VERSION = "relief-rig", 1
# A rotation typed to four decimals passes; a scaled, sheared or mistyped one does not.
ROTATION_TOLERANCE = 1e-3


def rig_document(rig: Rig) -> dict[str, Any]:
    """The rig as plain data, ready for JSON."""
    document: dict[str, Any] = {"format": FORMAT, "version": VERSION}
    stated = {"units": rig.units, "crs": rig.crs, "rms_px": rig.rms_px}
    document |= {key: value for key, value in stated.items() if value is not None}
    document["cameras"] = [_camera_entry(c, rig.sigma(i)) for i, c in enumerate(rig.cameras)]
    if rig.provenance:
        document["provenance"] = rig.provenance
    if rig.covariance is not None:
        document["covariance"] = {"parameters": _labels(rig), "matrix": rig.covariance}
    return plain(document)


def rig_from_document(document: Mapping[str, Any], name: str) -> Rig:
    """Check plain data and make a rig of it. `name` is the file's, for messages."""
    version = document.get("version", VERSION)
    if document.get("format", FORMAT) != FORMAT:
        raise ReliefError(f'{name} is a "{document["format"]}" file, not a rig.')
    if version not in (VERSION, str(VERSION)):
        raise ReliefError(
            f"{name} is a rig of version {version}, and this relief reads version {VERSION}. "
            "Upgrade relief."
        )
    entries = document.get("cameras")
    if (
        not isinstance(entries, list)
        or not entries
        or not all(isinstance(e, dict) for e in entries)
    ):
        raise ReliefError(f'{name} is not a rig file: it has no list of "cameras".')
    if len(entries) > limits.CAMERAS:
        raise ReliefError(f"{name} has more cameras than the limit of {limits.CAMERAS}.")
    cameras = tuple(_camera(entry, index, name) for index, entry in enumerate(entries))
    crs, rms = _crs(document.get("crs"), name), document.get("rms_px")
    provenance = document.get("provenance")
    return Rig(
        cameras,
        _units(document.get("units"), name),
        crs,
        None if rms is None else float(numbers(rms, (), f'{name}: "rms_px"')),
        _covariance(document, Rig(cameras), name),
        provenance if isinstance(provenance, dict) else {},
    )


def numbers(value: Any, shape: tuple[int, ...], what: str) -> Array:
    """Finite numbers of this shape, however nested; a -1 stands for any length."""
    if value is None:
        raise ReliefError(f"{what} is missing.")
    try:
        array = np.array(value, np.float64).reshape(shape)
    except (TypeError, ValueError, OverflowError):
        form = " x ".join(str(n) for n in shape).replace("-1", "a list of")
        raise ReliefError(f"{what} must be {form + ' numbers' if form else 'a number'}.") from None
    if not np.isfinite(array).all():
        raise ReliefError(f"{what} holds NaN or infinity. Calibrate again, or mend the file.")
    return array


def _camera_entry(camera: FrameCamera, sigma: dict[str, float]) -> dict[str, Any]:
    lens = camera.lens
    entry: dict[str, Any] = {"name": camera.name, "size": lens.size, "model": lens.model}
    entry |= {"fx": lens.fx, "fy": lens.fy, "cx": lens.cx, "cy": lens.cy}
    entry["distortion"] = lens.distortion
    if camera.pose:
        entry |= {"rotation": camera.pose.rotation, "position": camera.pose.position}
    return entry | ({"sigma": sigma} if sigma else {})


def _labels(rig: Rig) -> list[str]:
    return [
        f"{i}.{name}" for i, camera in enumerate(rig.cameras) for name in camera.parameter_names
    ]


def _camera(entry: Mapping[str, Any], index: int, file: str) -> FrameCamera:
    name = str(entry.get("name", f"camera{index + 1}"))
    where = f'{file}, camera "{name}"'
    posed = entry.get("rotation") is not None or entry.get("position") is not None
    return FrameCamera(name, _lens(entry, where), _pose(entry, where) if posed else None)


def _lens(entry: Mapping[str, Any], where: str) -> Lens:
    size = numbers(entry.get("size"), (2,), f'{where}: "size"')
    if (size < 1).any() or (size > limits.IMAGE_SIDE).any() or (size % 1).any():
        raise ReliefError(f'{where}: "size" must be the width and height in whole pixels.')
    fx, fy, cx, cy = (
        float(numbers(entry.get(key), (), f'{where}: "{key}"')) for key in ("fx", "fy", "cx", "cy")
    )
    if fx <= 0 or fy <= 0:
        raise ReliefError(f"{where}: the focal lengths must be above 0, in pixels.")
    distortion = numbers(entry.get("distortion") or [], (-1,), f'{where}: "distortion"').tolist()
    model = str(entry.get("model", "brown" if distortion else "pinhole")).strip().lower()
    if model not in COEFFICIENTS:
        raise ReliefError(f'{where}: "{model}" is no lens model. {nearest(model, COEFFICIENTS)}')
    count = len(COEFFICIENTS[model])
    if any(distortion[count:]):
        raise ReliefError(
            f"{where}: a {model} lens has {count} distortion coefficients, not {len(distortion)}."
        )
    padded = tuple((distortion + [0.0] * count)[:count])
    return Lens(model, (int(size[0]), int(size[1])), fx, fy, cx, cy, padded)


def _pose(entry: Mapping[str, Any], where: str) -> Pose:
    rotation = numbers(entry.get("rotation"), (3, 3), f'{where}: "rotation"')
    position = numbers(entry.get("position"), (3,), f'{where}: "position"')
    error = np.abs(nearest_rotation(rotation) - rotation).max()
    if error > ROTATION_TOLERANCE:
        raise ReliefError(
            f'{where}: "rotation" is not a rotation. Its rows must be unit vectors at right '
            "angles, in a right-handed order."
        )
    return Pose(nearest_rotation(rotation) if error > 1e-12 else rotation, position)


def _units(word: Any, name: str) -> str | None:
    if word is None or word == UNSCALED:
        return word
    if units := length_unit(str(word)):
        return units
    raise ReliefError(f'{name}: "{word}" is no unit of length. {nearest(str(word), METRES_IN)}')


def _crs(text: Any, name: str) -> str | None:
    if text is None or text == "":
        return None
    from relief_core.crs import crs_from_text

    if crs := crs_from_text(f"EPSG:{text}" if str(text).isdecimal() else str(text)):
        return crs
    raise ReliefError(f'{name}: "crs" is not a known CRS. Give an EPSG code, WKT or a PROJ string.')


def _covariance(document: Mapping[str, Any], rig: Rig, name: str) -> Array | None:
    """The full matrix if there is one, or else a diagonal one from each camera's "sigma"."""
    rows = {label: row for row, label in enumerate(_labels(rig))}
    full = document.get("covariance")
    if isinstance(full, dict) and isinstance(full.get("parameters"), list):
        labels = [str(label) for label in full["parameters"]]
        matrix = numbers(full.get("matrix"), (len(labels),) * 2, f'{name}: "covariance"')
    else:
        sigmas = {
            f"{index}.{key}": value
            for index, entry in enumerate(document["cameras"])
            if isinstance(entry.get("sigma"), dict)
            for key, value in entry["sigma"].items()
            if f"{index}.{key}" in rows
        }
        labels = list(sigmas)
        matrix = np.diag(numbers(list(sigmas.values()), (-1,), f'{name}: "sigma"') ** 2)
    if (np.diag(matrix) < 0).any():
        raise ReliefError(f'{name}: "covariance" has a negative variance.')
    # A pose may have been deleted from the file since; the lenses' part still holds.
    kept = [place for place, label in enumerate(labels) if label in rows]
    if not kept:
        return None
    covariance, places = np.zeros((len(rows), len(rows))), [rows[labels[k]] for k in kept]
    covariance[np.ix_(places, places)] = matrix[np.ix_(kept, kept)]
    return covariance
