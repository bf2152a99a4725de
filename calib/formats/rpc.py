"""Finds an image's RPC model: in its TIFF tags, or in a .RPB, _RPC.TXT or OSSIM .geom beside it."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from calib.cameras.rpc import Rpc
from relief_core.arrays import Array
from relief_core.documents.text import read_text
from relief_core.errors import ReliefError
from relief_core.raster.images import Image

ENDINGS = (".rpb", "_rpc.txt", ".rpc", ".geom")
# Where each term of RPC00B stands in the older RPC00A order.
B_FROM_A = [0, 1, 2, 3, 4, 5, 6, 8, 9, 10, 7, 11, 14, 17, 12, 15, 18, 13, 16, 19]
_ENTRY = re.compile(r"^[ \t\"]*(\w+)[ \t]*[:=][ \t]*(\([^()]*\)|[^\n;]*)", re.MULTILINE)
_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?|nan|inf", re.IGNORECASE)


def rpc_file(image: Path) -> Path | None:
    """The file of coefficients that lies beside an image, whatever the case of its name."""
    names = [(base + end).lower() for end in ENDINGS for base in (image.stem, image.name)]
    try:
        beside = {path.name.lower(): path for path in sorted(image.parent.iterdir())}
    except OSError:
        return None
    return next((beside[name] for name in names if name in beside), None)


def read_rpc(image: Image) -> Rpc | None:
    """The model of the image as it is stored, or None. A file beside it overrides its tags."""
    file = rpc_file(image.path) if image.path else None
    if file:
        rpc = _model(dict(_ENTRY.findall(read_text(file))), str(file))
    elif tags := image.metadata("RPC"):
        rpc = _model(tags, image.name)
    else:
        return None
    return _for_crop(rpc, image, whole_scene=bool(file and file.suffix.lower() == ".geom"))


def _model(entries: Mapping[str, str], name: str) -> Rpc:
    # LINE_OFF and lineOffset, LINE_NUM_COEFF_1 and lineNumCoef: the formats differ only so.
    plain = {
        key.lower().replace("_", "").replace("offset", "off").replace("coeff", "coef"): value
        for key, value in entries.items()
    }

    def numbers(key: str, count: int) -> Array:
        numbered = sorted(
            (int(k[len(key) :]), v) for k, v in plain.items() if re.fullmatch(key + r"\d+", k)
        )
        text = re.sub(r"\s*,\s*", " ", plain[key]) if count > 1 and key in plain else plain.get(key)
        found = _NUMBER.findall(text or " ".join(value for _, value in numbered))
        values = np.array([float(each.replace(",", ".")) for each in found])
        blank = count > 1 and not values.any()
        if len(values) != count or blank or not np.isfinite(values).all():
            raise ReliefError(f'{name} is no whole RPC model: "{key}" is missing or damaged.')
        return values

    def each(axes: tuple[str, ...], what: str) -> Array:
        return np.concatenate([numbers(axis + what, 1) for axis in axes])

    ground, pixel = ("long", "lat", "height"), ("samp", "line")
    rows = np.array([numbers(f"{axis}{part}coef", 20) for axis in pixel for part in ("num", "den")])
    order = plain.get("polynomialformat", plain.get("specid", "B")).strip('" ').upper()
    rpc = Rpc(
        each(ground, "off"),
        each(ground, "scale"),
        each(pixel, "off"),
        each(pixel, "scale"),
        rows[:, B_FROM_A] if order.endswith("A") else rows,
    )
    if not (rpc.ground_scale.all() and rpc.pixel_scale.all()) or abs(rpc.ground_offset[1]) > 90:
        raise ReliefError(f"{name} is no usable RPC model: a scale is 0, or it is off the globe.")
    return rpc


def _for_crop(rpc: Rpc, image: Image, whole_scene: bool) -> Rpc:
    """A transform with no CRS gives a crop's place in its scene. Cropping tools may have moved
    the model there already; one that they have not still starts near pixel 0, and is too large."""
    crop = image.transform
    if crop is None or image.crs or crop.b or crop.d or not crop.a or not crop.e:
        return rpc
    corner, step = np.abs([crop.c, crop.f]), np.abs([crop.a, crop.e])
    start = rpc.pixel_offset - np.abs(rpc.pixel_scale)
    unmoved = np.linalg.norm(start) < np.linalg.norm(start + corner)
    too_large = (np.abs(rpc.pixel_scale) > 0.6 * np.array(image.size)).any()
    if not whole_scene and not (unmoved and too_large):
        return rpc
    offset = (rpc.pixel_offset + 0.5 - corner) / step - 0.5
    return replace(rpc, pixel_offset=offset, pixel_scale=rpc.pixel_scale / step)
