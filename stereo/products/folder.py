"""Writes the chosen products of a surface into a folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.output import check_output
from relief_core.raster.geotiff import write_raster
from relief_core.raster.sources import Source, stacked
from relief_core.threads import in_parallel, threads_within
from stereo.options import PRODUCTS
from stereo.products import mesh_files
from stereo.products.texture import mesh_texture
from stereo.surface.model import Surface

SUMMARY, RIG = "summary.json", "rig.json"
OWNED = (*PRODUCTS.values(), "mesh.mtl", mesh_files.TEXTURE_NAME, RIG, SUMMARY)
"""Every file that relief may write. The summary comes last, and so marks a whole result."""

MESH_PRODUCTS = {"mesh", "obj", "glb", "stl"}
SIGMA_BANDS = ("sigma", "local_sigma")
WRITER_BYTES = 300_000_000


Written = dict[str, dict[str, Any]]
"""What is known of each file that was written, by its name."""


def check_folder(
    folder: Path, inputs: Sequence[Path], overwrite: bool, owned: Sequence[str] = OWNED
) -> None:
    """Refuse, before any work, a folder that cannot take the result."""
    for path in (folder / name for name in owned):
        if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
            raise ReliefError(f"{path} is an input, and would be replaced. Write elsewhere.")
        check_output(path, overwrite)


def write_surface(surface: Surface, products: Sequence[str], folder: Path, memory: int) -> Written:
    paths = {product: folder / PRODUCTS[product] for product in products}
    writers = [_write_meshes] if MESH_PRODUCTS & paths.keys() else []
    writers += [_write_cloud] if "cloud" in paths else []
    threads = threads_within(memory // 2, WRITER_BYTES)
    parts = in_parallel(lambda w: w(surface, paths), [*writers, _write_rasters], "Writing", threads)
    return {name: figures for part in parts for name, figures in part.items()}


def _write_rasters(surface: Surface, paths: dict[str, Path]) -> Written:
    dem, units = surface.dem, {"UNITS": surface.units or "not stated"}
    heights, sigmas = dem.sources["heights"], stacked(*(dem.sources[name] for name in SIGMA_BANDS))
    layers: dict[str, tuple[Source, dict[str, Any]]] = {
        "dem": (heights, {"metadata": {None: {"HEIGHTS": surface.height_datum} | units}}),
        "sigma": (sigmas, {"metadata": {None: units}, "band_names": SIGMA_BANDS}),
        "ortho": (dem.sources["ortho"], {"dtype": np.uint8, "alpha": True}),
    }
    chosen = {paths[product]: layer for product, layer in layers.items() if product in paths}
    for path, (layer, settings) in chosen.items():
        write_raster(path, layer, transform=dem.transform, crs=dem.crs, **settings)
    return {path.name: {} for path in chosen}


def _write_cloud(surface: Surface, paths: dict[str, Path]) -> Written:
    from stereo.products.cloud import write_cloud

    with progress.step(f"Writing {paths['cloud'].name}"):
        write_cloud(paths["cloud"], surface.points, surface.dem.crs, surface.units)
    return {paths["cloud"].name: {"points": surface.points.count}}


def _write_meshes(surface: Surface, paths: dict[str, Path]) -> Written:
    mesh = surface.mesh
    # Map coordinates need an origin in float32. Those near zero are better left as they are.
    middle = surface.points.in_world(np.zeros((1, 3)))[0]
    far = np.abs(middle).max() > 10_000 * surface.points.gsd
    origin = np.round(middle) if far or surface.dem.crs else np.zeros(3)
    if "mesh" in paths:
        comment = f"units {surface.units or 'not stated'}; heights {surface.height_datum}"
        mesh_files.write_ply(paths["mesh"], mesh, comment)
    if "stl" in paths:
        mesh_files.write_stl(paths["stl"], mesh, origin)
    if "obj" in paths or "glb" in paths:
        texture = mesh_texture(surface)
        if "obj" in paths:
            mesh_files.write_obj(paths["obj"], mesh, origin, texture)
        if "glb" in paths:
            node = mesh_files.gltf_node(surface.points.dem_from_world.rotation, surface.units)
            mesh_files.write_glb(paths["glb"], mesh, origin, texture, node)
    figures = {"vertices": len(mesh.vertices), "faces": len(mesh.faces)}
    return {
        paths[product].name: figures | {"origin": np.zeros(3) if product == "mesh" else origin}
        for product in MESH_PRODUCTS & paths.keys()
    }
