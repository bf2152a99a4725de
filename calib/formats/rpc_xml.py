"""The RPC models in Airbus's DIMAP (versions 2 and 3) and in Maxar's XML, and their tiles."""

import re
from pathlib import Path
from typing import Any

from calib.formats.foreign import bare_keys
from relief_core.documents.structured import parse_document
from relief_core.documents.text import read_text
from relief_core.errors import ReliefError

# The ground-to-image model of each version of DIMAP, and the number of its first pixel.
DIMAP_MODELS = {"inversemodel": 1.0, "groundtoimagevalues": 0.0}
_TILE = re.compile(r"(?i)_R(\d{1,3})C(\d{1,3})(?=[-.]|$)")


def holds(text: str) -> bool:
    return bool(re.search(r"<(Global_RFM|RPB)[\s>]", text, re.IGNORECASE))


def product_names(image: Path) -> list[str]:
    """What the makers call the XML file of the product that this image is a tile of.

    Airbus: IMG_X_R1C1.JP2, and Pléiades Neo's IMG_X_P_R1C1.TIF, have RPC_X.XML.
    Maxar: X_R1C1-Y.TIF has X-Y.XML.
    """
    whole = _TILE.sub("", image.stem)
    if whole[:4].lower() != "img_":
        return [f"{whole}.xml"] if whole != image.stem else []
    stems = image.stem[4:], whole[4:], re.sub(r"(?i)_(P|RGB|NED)$", "", whole[4:])
    return [f"rpc_{stem}.xml" for stem in dict.fromkeys(stems)]


def entries(text: str, name: str) -> tuple[dict[str, str], float]:
    """The ground-to-image model by its keys, and the number that it gives the first pixel."""
    root = parse_document(text, "XML", name)
    if maxar := _child(root, "rpb"):
        return _leaves(maxar), 0.0
    scene = _child(root, "rationalfunctionmodel", "globalrfm")
    for key, first_pixel in DIMAP_MODELS.items():
        if model := _child(scene, key):
            return _leaves(model) | _leaves(_child(scene, "rfmvalidity")), first_pixel
    raise ReliefError(
        f"{name} has no ground-to-image RPC model of DIMAP 2 or 3. Use the product's RPC_*.XML."
    )


def tile_corner(image: Path, model: Path, text: str) -> tuple[float, float]:
    """The column and row in the scene at which this tile starts; zeros if it is no tile."""
    tile = _TILE.search(image.stem)
    if not tile:
        return 0, 0
    down, across = int(tile[1]) - 1, int(tile[2]) - 1
    if not (down or across):
        return 0, 0
    root = parse_document(text, "XML", str(model))
    listed = _child(root, "til", "tile")
    for each in map(_leaves, listed if isinstance(listed, list) else [listed]):
        offsets = each.get("ulcoloffset", ""), each.get("ulrowoffset", "")
        named = Path(each.get("filename", "")).stem.lower() == image.stem.lower()
        if named and all(map(str.isdecimal, offsets)):
            return float(offsets[0]), float(offsets[1])
    if _TILE.search(model.stem) and _child(root, "rpb"):  # Maxar's model of this tile alone
        return 0, 0
    wanted = dimap_name(model.name)
    for file in (f for f in model.parent.iterdir() if f.name.lower() == wanted):
        layout = read_text(file)
        sizes = [re.search(rf'<NTILES_SIZE[^>]*{k}=["\'](\d+)', layout) for k in ("ncols", "nrows")]
        overlap = re.search(r'<OVERLAP_\w+>\s*[1-9]|<NTILES_OVERLAP[^>]*=["\'][1-9]', layout)
        if sizes[0] and sizes[1] and not overlap:
            return across * int(sizes[0][1]), down * int(sizes[1][1])
    raise ReliefError(
        f"{image.name} is one tile of a scene, and {model.name} does not say where it lies. Keep "
        "the product's DIM_*.XML or whole Maxar XML beside it, or join the tiles into one image."
    )


def dimap_name(model: str) -> str:
    """The file that lists the tiles of the product with this RPC file, in lower case."""
    return re.sub(r"^rpc_", "dim_", model.lower())


def _child(node: Any, *keys: str) -> Any:
    for key in keys:
        node = bare_keys(node).get(key) if isinstance(node, dict) else None
    return node


def _leaves(node: Any) -> dict[str, str]:
    found: dict[str, str] = {}
    for key, value in bare_keys(node).items() if isinstance(node, dict) else ():
        found |= {key: value} if isinstance(value, str) else _leaves(value)
    return found
