"""Which file beside an image holds its RPC model, by the names that the makers give them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from relief_core.documents.text import read_text
from relief_core.errors import ReliefError
from relief_core.raster.images import Image

# After an image's stem or its whole name, in the order that they are looked for.
ENDINGS = (".rpb", "_rpc.txt", ".rpc", ".geom", ".xml")
_TILE = re.compile(r"(?i)_R(\d{1,3})C(\d{1,3})(?=[-.]|$)")


def model_file(image: Image) -> Path | None:
    """One of the image's own name; or else, if its tags hold no model, the whole product's."""
    if not image.path:
        return None
    if (own := own_file(image.path)) or image.metadata("RPC"):
        return own
    return _first_model(image.path, _product_names(image.path))


def own_file(image: Path) -> Path | None:
    return _first_model(image, _own_names(image))


def side_names(image: Path) -> list[str]:
    """In lower case, the names of all files beside an image that its model may be read from."""
    product = _product_names(image)
    return [*_own_names(image), *product, *map(_dimap_name, product)]


def dimap_files(model: Path) -> list[Path]:
    """The file that lists the tiles of the product with this RPC file, if it is there."""
    return _beside(model, [_dimap_name(model.name)])


def tile_of(file: Path) -> tuple[int, int] | None:
    """The row and column of the tile that it is named for, counted from 0."""
    tile = _TILE.search(file.stem)
    return (int(tile[1]) - 1, int(tile[2]) - 1) if tile else None


def holds_xml_rpc(text: str) -> bool:
    return bool(re.search(r"(?i)<(Global_RFM|RPB)[\s>]", text))


def holds_rpc(text: str) -> bool:
    return holds_xml_rpc(text) or bool(re.search(r"(?im)^[ \t\"]*+line_?num_?coef", text))


def is_rpc_file(path: Path) -> bool:
    with suppress(ReliefError):
        return holds_rpc(read_text(path))
    return False


def _own_names(image: Path) -> list[str]:
    return [(base + end).lower() for end in ENDINGS for base in (image.stem, image.name)]


def _product_names(image: Path) -> list[str]:
    """What the makers call the XML file of the product that this image is a tile of.

    Airbus: IMG_X_R1C1.JP2, and Pléiades Neo's IMG_X_P_R1C1.TIF, have RPC_X.XML.
    Maxar: X_R1C1-Y.TIF has X-Y.XML.
    """
    whole = _TILE.sub("", image.stem)
    if whole[:4].lower() != "img_":
        return [f"{whole}.xml".lower()] if whole != image.stem else []
    stems = image.stem[4:], whole[4:], re.sub(r"(?i)_(P|RGB|NED)$", "", whole[4:])
    return [f"rpc_{stem}.xml".lower() for stem in dict.fromkeys(stems)]


def _dimap_name(model: str) -> str:
    return re.sub(r"^rpc_", "dim_", model.lower())


def _first_model(image: Path, names: Sequence[str]) -> Path | None:
    files = _beside(image, names)
    # Many programs leave an XML file beside an image.
    return next((f for f in files if f.suffix.lower() != ".xml" or is_rpc_file(f)), None)


def _beside(path: Path, names: Sequence[str]) -> list[Path]:
    """The files in its folder that have these names, once in lower case."""
    with suppress(OSError):
        found = {each.name.lower(): each for each in sorted(path.parent.iterdir())}
        return [file for name in names if (file := found.get(name)) and file.is_file()]
    return []
