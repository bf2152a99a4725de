"""Takes the RPC model that lies beside an image along to an image on the same pixels."""

import filecmp
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from relief_core import progress
from relief_core.documents.text import read_text
from relief_core.errors import ReliefError
from relief_core.output import atomic_files, check_output
from relief_core.raster.images import Image

# After an image's stem or its whole name, in the order that they are looked for.
RPC_ENDINGS = (".rpb", "_rpc.txt", ".rpc", ".geom", ".xml")
_TILE = re.compile(r"(?i)_R(\d{1,3})C(\d{1,3})(?=[-.]|$)")


def check_rpc_files(target: Path, grid: Image, overwrite: bool) -> None:
    for name in _carried(target, grid):
        check_output(target.with_name(name), overwrite)


@contextmanager
def with_rpc_files(target: Path, grid: Image, overwrite: bool) -> Iterator[Path]:
    """As `atomic_file`; the files of `grid`'s model arrive with it, under the names it needs."""
    carried = _carried(target, grid)
    with atomic_files(target.parent, [*carried, target.name], overwrite) as staging:
        yield staging / target.name
        for name, file in carried.items():
            shutil.copyfile(file, staging / name)
            progress.note(f"{file.name} goes with it, as {name}.")
    model, found = _model_file(grid), _own_file(target)
    foreign = found and not (model and filecmp.cmp(model, found, shallow=False))
    if found and foreign and (model or grid.metadata("RPC")):
        message = f"{found.name} lies beside {target.name}, and will be taken for its RPC model."
        progress.warn(message, f"It is not that of {grid.name}; remove it.")


def _carried(target: Path, grid: Image) -> dict[str, Path]:
    """The files to copy, by their new names, less those that are there already."""
    if not grid.path or not (model := _model_file(grid)):
        return {}
    lost = f"{target.name} does not keep the RPC model of {model.name}"
    if grid.transform and not grid.crs and target.suffix.lower() not in (".tif", ".tiff"):
        progress.warn(f"{lost}, as it cannot hold the crop's place in the scene.", "Write a .tif.")
        return {}
    ending = next(end for end in RPC_ENDINGS if model.name.lower().endswith(end))
    files = {target.stem + model.name[-len(ending) :]: model}
    # An XML model is of the whole scene, and a tile's name says where in it the tile lies.
    if ending == ".xml" and (_is_later_tile(grid.path) or _is_later_tile(target)):
        if target.stem.lower() != grid.path.stem.lower():
            remedy = f"Write it as {grid.path.stem}.tif, in another folder."
            progress.warn(f"{lost}, which finds a tile's place by its name.", remedy)
            return {}
        layout = _beside(model, [re.sub(r"^rpc_", "dim_", model.name.lower())])
        files = {file.name: file for file in (model, *layout)}
    return {
        name: file
        for name, file in files.items()
        if not ((old := target.with_name(name)).is_file() and filecmp.cmp(old, file, shallow=False))
    }


def _model_file(image: Image) -> Path | None:
    """One of the image's own name; or else, if its tags hold no model, the whole product's."""
    if not image.path or (own := _own_file(image.path)) or image.metadata("RPC"):
        return own if image.path else None
    stem, whole = image.path.stem, _TILE.sub("", image.path.stem)
    names = [f"{whole}.xml"]  # Maxar
    if whole[:4].lower() == "img_":  # Airbus
        products = stem, whole, re.sub(r"(?i)_(P|RGB|NED)$", "", whole)
        names = [f"rpc_{each[4:]}.xml" for each in products]
    return next(filter(_may_hold_model, _beside(image.path, names)), None)


def _own_file(image: Path) -> Path | None:
    names = [base + end for end in RPC_ENDINGS for base in (image.stem, image.name)]
    return next(filter(_may_hold_model, _beside(image, names)), None)


def _beside(path: Path, names: list[str]) -> list[Path]:
    """The files of these names in its folder, whatever their case."""
    with suppress(OSError):
        found = {each.name.lower(): each for each in sorted(path.parent.iterdir())}
        return [file for name in names if (file := found.get(name.lower())) and file.is_file()]
    return []


def _may_hold_model(file: Path) -> bool:
    """Many programs leave an XML file beside an image."""
    with suppress(ReliefError):
        xml = file.suffix.lower() == ".xml"
        return not xml or bool(re.search(r"(?i)<(Global_RFM|RPB)[\s>]", read_text(file)))
    return False


def _is_later_tile(image: Path) -> bool:
    tile = _TILE.search(image.stem)
    return bool(tile and (int(tile[1]), int(tile[2])) != (1, 1))
