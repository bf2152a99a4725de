"""Takes the RPC model that lies beside an image along to an image on the same pixels."""

import filecmp
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from relief_core import progress
from relief_core.output import atomic_files, check_output
from relief_core.raster.images import Image
from relief_core.raster.rpc_files import ENDINGS, dimap_files, model_file, own_file, tile_of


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
    model, found = model_file(grid), own_file(target)
    foreign = found and not (model and filecmp.cmp(model, found, shallow=False))
    if found and foreign and (model or grid.metadata("RPC")):
        message = f"{found.name} lies beside {target.name}, and will be taken for its RPC model."
        progress.warn(message, f"It is not that of {grid.name}; remove it.")


def _carried(target: Path, grid: Image) -> dict[str, Path]:
    """The files to copy, by their new names, less those that are there already."""
    if not grid.path or not (model := model_file(grid)):
        return {}
    lost = f"{target.name} does not keep the RPC model of {model.name}"
    if grid.transform and not grid.crs and target.suffix.lower() not in (".tif", ".tiff"):
        progress.warn(f"{lost}, as it cannot hold the crop's place in the scene.", "Write a .tif.")
        return {}
    ending = next(end for end in ENDINGS if model.name.lower().endswith(end))
    files = {target.stem + model.name[-len(ending) :]: model}
    # An XML model is of the whole scene, and a tile's name says where in it the tile lies.
    if ending == ".xml" and (_is_later_tile(grid.path) or _is_later_tile(target)):
        if target.stem.lower() != grid.path.stem.lower():
            remedy = f"Write it as {grid.path.stem}.tif, in another folder."
            progress.warn(f"{lost}, which finds a tile's place by its name.", remedy)
            return {}
        files = {file.name: file for file in (model, *dimap_files(model))}
    return {
        name: file
        for name, file in files.items()
        if not ((old := target.with_name(name)).is_file() and filecmp.cmp(old, file, shallow=False))
    }


def _is_later_tile(image: Path) -> bool:
    return tile_of(image) not in (None, (0, 0))
