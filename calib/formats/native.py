"""The relief-rig JSON format."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from calib.cameras.frame import FrameCamera
from calib.cameras.lens import COEFFICIENTS, Lens
from calib.cameras.pose import Pose, nearest_rotation
from calib.cameras.rig import EARTHS, HEIGHT_DATUMS, UNSCALED, Rig
from calib.formats import native_block
from relief_core import limits
from relief_core.arrays import Array
from relief_core.errors import ReliefError, nearest
from relief_core.geodesy.units import METRES_IN, length_unit
from relief_core.output import plain

FORMAT, VERSION = "relief-rig", 1
# A rotation typed to four decimals passes; a scaled, sheared or mistyped one does not.
ROTATION_TOLERANCE = 1e-3
# A focal length below this share of the image is in millimetres, or in widths of the image.
LEAST_FOCAL = 0.02
RIG_KEYS = ("format", "version", "units", "crs", "rms_px", "cameras", "covariance", "provenance")
WORD_KEYS = {"earth": EARTHS, "height_datum": HEIGHT_DATUMS}
CAMERA_KEYS = (
    "name", "size", "model", "fx", "fy", "cx", "cy", "distortion", "rotation", "position",
    "sigma",
)  # fmt: skip
# What people call the keys that may be absent. Passing over one would change the geometry.
MEANT = {"unit": "units", "epsg": "crs", "srs": "crs", "r": "rotation", "t": "position"}
MEANT |= dict.fromkeys(("translation", "center", "centre"), "position")
MEANT |= dict.fromkeys(("k1", "dist", "dist_coeffs", "distortion_coefficients"), "distortion")


def rig_document(rig: Rig) -> dict[str, Any]:
    """The rig as plain data, ready for JSON."""
    document: dict[str, Any] = {"format": FORMAT, "version": VERSION}
    stated = {"units": rig.units, "crs": rig.crs, "rms_px": rig.rms_px}
    stated |= {key: getattr(rig, key) for key in WORD_KEYS}
    document |= {key: value for key, value in stated.items() if value is not None}
    document["cameras"] = [_camera_entry(c, rig.sigma(i)) for i, c in enumerate(rig.cameras)]
    if rig.provenance:
        document["provenance"] = rig.provenance
    if rig.covariance is not None:
        document["covariance"] = {"parameters": _labels(rig), "matrix": rig.covariance}
    if rig.block:
        document[native_block.KEY] = native_block.block_entry(rig.block)
        for entry, member in zip(document["cameras"], rig.block.members, strict=True):
            entry[native_block.CAMERA_KEY] = member
    return plain(document)


def rig_from_document(document: Mapping[str, Any], name: str) -> Rig:
    """Check plain data and make a rig of it. `name` is the file's, for messages."""
    document = {str(key).strip().lower(): value for key, value in document.items()}
    version = document.get("version", VERSION)
    if document.get("format", FORMAT) != FORMAT:
        raise ReliefError(f'{name} is a "{document["format"]}" file, not a rig.')
    if version not in (VERSION, str(VERSION)):
        raise ReliefError(
            f"{name} is a rig of version {version}, and this relief reads version {VERSION}. "
            "Upgrade relief."
        )
    entries = document.get("cameras")
    if not (isinstance(entries, list) and entries and all(isinstance(e, dict) for e in entries)):
        raise ReliefError(f'{name} is not a rig file: it has no list of "cameras".')
    if len(entries) > limits.CAMERAS:
        raise ReliefError(f"{name} has more cameras than the limit of {limits.CAMERAS}.")
    _check_keys(document, RIG_KEYS, name)
    entries = [{str(key).strip().lower(): value for key, value in e.items()} for e in entries]
    cameras = tuple(_camera(entry, index, name) for index, entry in enumerate(entries))
    crs, rms = _crs(document.get("crs"), name), document.get("rms_px")
    provenance, stated = document.get("provenance"), document.get(native_block.KEY)
    block = None if stated is None else native_block.block_from(stated, entries, cameras, name)
    return Rig(
        cameras,
        _units(document.get("units"), name),
        crs,
        None if rms is None else float(numbers(rms, (), f'{name}: "rms_px"')),
        None if block else _covariance({**document, "cameras": entries}, Rig(cameras), name),
        provenance if isinstance(provenance, dict) else {},
        **{
            key: _word(document.get(key), words, f'{name}: "{key}"')
            for key, words in WORD_KEYS.items()
        },
        block=block,
    )


def numbers(value: Any, shape: tuple[int, ...], what: str) -> Array:
    """Finite numbers of this shape, however nested; a -1 stands for any length."""
    if value is None:
        raise ReliefError(f"{what} is missing.")
    try:
        if any(isinstance(item, bool) for item in np.array(value, object).flat):
            raise TypeError
        array = np.array(value, np.float64).reshape(shape)
    except (TypeError, ValueError, OverflowError):
        form = " x ".join(str(n) for n in shape).replace("-1", "a list of")
        raise ReliefError(f"{what} must be {form + ' numbers' if form else 'a number'}.") from None
    if not np.isfinite(array).all():
        raise ReliefError(f"{what} holds NaN or infinity. Calibrate again, or correct the file.")
    return array


def rotation_matrix(value: Any, what: str) -> Array:
    """The rotation that nine numbers give, freed of their rounding."""
    given = numbers(value, (3, 3), what)
    error = np.abs(nearest_rotation(given.clip(-2, 2)) - given).max()
    if error > ROTATION_TOLERANCE:
        raise ReliefError(
            f"{what} is not a rotation. Its rows must be unit vectors at right angles, "
            "in a right-handed order."
        )
    return nearest_rotation(given) if error > 1e-12 else given


def _check_keys(entry: Mapping[str, Any], known: tuple[str, ...], where: str) -> None:
    """Keys of the user's own are let pass, unless one stands in for a key that is absent."""
    absent = [key for key in known if entry.get(key) is None]
    for key in entry:
        meant = MEANT.get(key) or next(iter(get_close_matches(key, known, 1, 0.8)), None)
        if key not in known and meant in absent:
            raise ReliefError(f'{where}: "{key}" is not a key of a rig file. Give "{meant}".')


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
    _check_keys(entry, CAMERA_KEYS, where)
    posed = entry.get("rotation") is not None or entry.get("position") is not None
    return FrameCamera(name, _lens(entry, where), _pose(entry, where) if posed else None)


def _lens(entry: Mapping[str, Any], where: str) -> Lens:
    size = numbers(entry.get("size"), (2,), f'{where}: "size"')
    if (size < 1).any() or (size > limits.IMAGE_SIDE).any() or (size % 1).any():
        raise ReliefError(f'{where}: "size" must be the width and height in whole pixels.')
    fx, fy, cx, cy = (
        float(numbers(entry.get(key), (), f'{where}: "{key}"')) for key in ("fx", "fy", "cx", "cy")
    )
    if min(fx, fy) < LEAST_FOCAL * size.max():
        raise ReliefError(f"{where}: a focal length of {min(fx, fy):g} cannot be in pixels.")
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
    rotation = rotation_matrix(entry.get("rotation"), f'{where}: "rotation"')
    return Pose(rotation, numbers(entry.get("position"), (3,), f'{where}: "position"'))


def _units(word: Any, name: str) -> str | None:
    if word in (None, "", UNSCALED):
        return word or None
    if units := length_unit(str(word)):
        return units
    raise ReliefError(f'{name}: "{word}" is no unit of length. {nearest(str(word), METRES_IN)}')


def _word(value: Any, words: tuple[str, ...], what: str) -> str | None:
    word = None if value is None else str(value).strip().lower()
    if word is not None and word not in words:
        raise ReliefError(f'{what} cannot be "{word}". {nearest(word, words)}')
    return word


def _crs(text: Any, name: str) -> str | None:
    if text is None or text == "":
        return None
    from relief_core.geodesy.crs import crs_from_text, is_geographic

    crs = crs_from_text(f"EPSG:{text}" if str(text).isdecimal() else str(text))
    if not crs:
        raise ReliefError(f'{name}: "crs" is not known. Give an EPSG code, WKT or a PROJ string.')
    if is_geographic(crs):
        raise ReliefError(f'{name}: "crs" is in degrees. A rig needs a projected CRS, such as UTM.')
    return crs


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
