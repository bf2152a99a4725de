"""Finds an image's RPC model, in its TIFF tags or in a file beside it, and writes one as RPB."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from calib.cameras.rpc import Rpc
from calib.formats import rpc_xml
from relief_core.arrays import Array
from relief_core.documents.text import read_text
from relief_core.errors import ReliefError
from relief_core.raster.images import Image
from relief_core.raster.rpc_files import holds_xml_rpc, model_file

# Where each term of RPC00B stands in the older RPC00A order.
B_FROM_A = [0, 1, 2, 3, 4, 5, 6, 8, 9, 10, 7, 11, 14, 17, 12, 15, 18, 13, 16, 19]
_ENTRY = re.compile(r"^[ \t\"]*(\w+)[ \t]*[:=][ \t]*(\([^()]*\)|[^\n;]*)", re.MULTILINE)
_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?|nan|inf", re.IGNORECASE)


def read_rpc(image: Image, given: Path | None = None) -> Rpc | None:
    """The model of the image as it is stored, or None.

    The first of these serves: the `given` file, one of the image's name, the image's tags, and
    the file of the whole product.
    """
    if not (file := given or model_file(image)):
        tags = image.metadata("RPC")
        return _for_crop(_model(tags, image.name), image, whole_scene=False) if tags else None
    text = read_text(file)
    rpc = model_in(text, str(file))
    if not holds_xml_rpc(text):
        return _for_crop(rpc, image, whole_scene=file.suffix.lower() == ".geom")
    corner = _place_of_crop(image)[0]
    tile = np.array(rpc_xml.tile_corner(Path(image.name), file, text), np.float64)
    # A tile's transform may give its place in the scene already; a crop's, its place in the tile.
    in_scene = (corner >= tile).all()
    return _for_crop(rpc if in_scene else rpc.shifted(-tile), image, whole_scene=True)


def model_in(text: str, name: str) -> Rpc:
    """The model in the text of a file, of any format, for the image that it was made for."""
    if holds_xml_rpc(text):
        entries, first_pixel = rpc_xml.entries(text, name)
        return _model(entries, name).shifted(np.full(2, -first_pixel))
    return _model(dict(_ENTRY.findall(text)), name)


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
    corner, step = _place_of_crop(image)
    start = rpc.pixel_offset - np.abs(rpc.pixel_scale)
    unmoved = np.linalg.norm(start) < np.linalg.norm(start + corner)
    too_large = (np.abs(rpc.pixel_scale) > 0.6 * np.array(image.size)).any()
    uncut = not corner.any() and (step == 1).all()
    if uncut or not (whole_scene or (unmoved and too_large)):
        return rpc
    offset = (rpc.pixel_offset + 0.5 - corner) / step - 0.5
    return replace(rpc, pixel_offset=offset, pixel_scale=rpc.pixel_scale / step)


def _place_of_crop(image: Image) -> tuple[Array, Array]:
    """Its corner, and the size of its pixels, in those of what it was cut from."""
    crop = image.transform
    if crop is None or image.crs or crop.b or crop.d or not crop.a or not crop.e:
        return np.zeros(2), np.ones(2)
    return np.abs([crop.c, crop.f]), np.abs([crop.a, crop.e])


def rpb_text(rpc: Rpc) -> str:
    """The model as a .RPB file, in the RPC00B order and with the first pixel at (0, 0)."""
    axes = ("line", "samp", "lat", "long", "height")
    lines = ['SpecId = "RPC00B";', "BEGIN_GROUP = IMAGE", "\terrBias = -1.0;", "\terrRand = -1.0;"]
    for what, pixel, ground in (
        ("Offset", rpc.pixel_offset, rpc.ground_offset),
        ("Scale", rpc.pixel_scale, rpc.ground_scale),
    ):
        values = [*pixel[::-1].tolist(), *ground[[1, 0, 2]].tolist()]
        lines += [f"\t{axis}{what} = {value!r};" for axis, value in zip(axes, values, strict=True)]
    for key, row in (("lineNum", 2), ("lineDen", 3), ("sampNum", 0), ("sampDen", 1)):
        terms = ",\n".join(f"\t\t\t{value:+.16E}" for value in rpc.coefficients[row])
        lines.append(f"\t{key}Coef = (\n{terms});")
    return "\n".join([*lines, "END_GROUP = IMAGE", "END;", ""])
