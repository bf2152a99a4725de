"""The columns that tables have, and the headings that people give them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from relief_core.geodesy.units import length_unit

OTHER_UNITS = (
    "px", "pix", "pixel", "pixels", "deg", "degree", "degrees", "°", "rad", "gon", "radian",
    "radians", "grad",
)  # fmt: skip


@dataclass(frozen=True)
class Column:
    """A column that is wanted. `synonyms` are other headings, best first, in lower case with
    letters and digits only; a heading serves the column that ranks it highest."""

    name: str
    synonyms: tuple[str, ...] = ()
    numeric: bool = True
    required: bool = True


ID_NAMES = (
    "point", "pointid", "pointname", "pointno", "pointnumber", "label", "name", "gcp",
    "gcpname", "gcplabel", "gcpid", "target", "targetid", "marker", "pt", "ptid", "no", "nr",
    "num", "number", "index", "#", "punkt", "punktnummer", "punktnr", "punto",
)  # fmt: skip
IMAGE_NAMES = ("filename", "file", "imagename", "imagefile", "imname", "img", "photo", "picture")

ID = Column("id", ID_NAMES, numeric=False)
IMAGE = Column("image", IMAGE_NAMES, numeric=False)
_EAST = ("easting", "east", "e", "longitude", "lon", "long", "lng", "rechtswert", "este", "est")
_NORTH = ("northing", "north", "n", "latitude", "lat", "hochwert", "norte", "nord")
_UP = (
    "height", "elevation", "altitude", "elev", "alt", "h", "up", "höhe", "hoehe", "cota",
    "ellipsoidalheight", "orthometricheight",
)  # fmt: skip
_AXIS_FORMS = "geo? world? ?w ?world ?coord ?coordinate coord? point? pos? position? ?pos"
X, Y, Z = (
    Column(axis, (*words, *_AXIS_FORMS.replace("?", axis).split()))
    for axis, words in (("x", _EAST), ("y", _NORTH), ("z", _UP))
)
_PIXEL_FORMS = "im? image? img? pixel? p? ?px ?pixel ?image ?img"
U = Column("u", ("col", "column", *_PIXEL_FORMS.replace("?", "x").split(), "sample", "x"))
V = Column("v", ("row", *_PIXEL_FORMS.replace("?", "y").split(), "line", "y"))


def heading_parts(heading: str) -> tuple[str, str | None]:
    """A heading as a synonym and a unit: `X (mm)`, `x_mm` and `X/mm` all give ("x", "mm")."""
    text, unit = unicodedata.normalize("NFKC", heading).strip().lower(), None
    if found := re.fullmatch(r"(.+?)\s*[(\[]([^)\]]*)[)\]]", text):
        text, unit = found[1], found[2].strip()
    elif (found := re.fullmatch(r"(.+?)(?: in |[ _/,]+)([^ _/,]+)", text)) and (
        length_unit(found[2]) or found[2] in OTHER_UNITS
    ):
        text, unit = found[1], found[2]
    if re.fullmatch(r"[xyz] ?/ ?\w+", text) and text[2:].strip("/ ") in (*_EAST, *_NORTH, *_UP):
        text = text[2:]  # X/Easting
    return text if text == "#" else re.sub(r"[\W_]", "", text), unit


def places_of(cells: list[str], columns: Sequence[Column]) -> dict[str, int]:
    """Pair headings with columns, best synonyms first. Of X and x, the capital goes first."""
    offers = []
    for place, cell in enumerate(cells):
        if len(cell) > 60 or cell[:1].isdigit():
            continue
        word, unit = heading_parts(cell)
        for column in columns:
            names = (column.name.replace("_", ""), *column.synonyms)
            if word in names:
                # "x (px)" is a pixel's column if one is wanted, however few others there are.
                misfit = (unit or "").startswith("p") and column.name in ("x", "y", "z")
                offers.append((misfit, names.index(word), cell.islower(), place, column.name))
    places: dict[str, int] = {}
    for *_, place, name in sorted(offers):
        if name not in places and place not in places.values():
            places[name] = place
    return places
