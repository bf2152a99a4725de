"""The RPC models in Airbus's DIMAP (versions 2 and 3) and in Maxar's XML, and their tiles."""

import re
from pathlib import Path
from typing import Any

from calib.formats.foreign import bare_keys
from relief_core.documents.structured import parse_document
from relief_core.documents.text import read_text
from relief_core.errors import ReliefError
from relief_core.raster.rpc_files import dimap_files, tile_of

# The ground-to-image model of each version of DIMAP, and the number of its first pixel.
DIMAP_MODELS = {"inversemodel": 1.0, "groundtoimagevalues": 0.0}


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
    down, across = tile_of(image) or (0, 0)
    if not (down or across):
        return 0, 0
    root = parse_document(text, "XML", str(model))
    listed = _child(root, "til", "tile")
    for each in map(_leaves, listed if isinstance(listed, list) else [listed]):
        offsets = each.get("ulcoloffset", ""), each.get("ulrowoffset", "")
        named = Path(each.get("filename", "")).stem.lower() == image.stem.lower()
        if named and all(map(str.isdecimal, offsets)):
            return float(offsets[0]), float(offsets[1])
    if tile_of(model) and _child(root, "rpb"):  # Maxar's model of this tile alone
        return 0, 0
    for file in dimap_files(model):
        layout = read_text(file)
        sizes = [re.search(rf'<NTILES_SIZE[^>]*{k}=["\'](\d+)', layout) for k in ("ncols", "nrows")]
        overlap = re.search(r'<OVERLAP_\w+>\s*[1-9]|<NTILES_OVERLAP[^>]*=["\'][1-9]', layout)
        if sizes[0] and sizes[1] and not overlap:
            return across * int(sizes[0][1]), down * int(sizes[1][1])
    raise ReliefError(
        f"{image.name} is one tile of a scene, and {model.name} does not say where it lies. Keep "
        "the product's DIM_*.XML or whole Maxar XML beside it, or join the tiles into one image."
    )


def _child(node: Any, *keys: str) -> Any:
    for key in keys:
        node = bare_keys(node).get(key) if isinstance(node, dict) else None
    return node


def _leaves(node: Any) -> dict[str, str]:
    found: dict[str, str] = {}
    for key, value in bare_keys(node).items() if isinstance(node, dict) else ():
        found |= {key: value} if isinstance(value, str) else _leaves(value)
    return found
