"""Writes the chosen products into the output folder, all or none."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from calib.formats.native import rig_document
from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.options import memory_bytes
from relief_core.output import atomic_files, check_output, json_text
from relief_core.rasters import write_raster
from relief_core.reports import write_report
from relief_core.tiles import for_each, threads_within
from stereo.options import PRODUCTS, ReconstructOptions
from stereo.products import mesh_files
from stereo.products.texture import Texture, photograph_texture
from stereo.reconstruction import Evidence, Reconstruction
from stereo.summary import height_datum

SUMMARY = "summary.json"
OWNED = (*PRODUCTS.values(), "mesh.mtl", mesh_files.TEXTURE_NAME, "rig.json", SUMMARY)
"""Every file that relief may write. The summary comes last, and so marks a whole result."""

MESH_PRODUCTS = {"mesh", "obj", "glb", "stl"}
WRITER_BYTES = 300_000_000


def check_folder(options: ReconstructOptions) -> None:
    """Refuse, before any work, a folder that cannot take the result."""
    if options.output is None:
        return
    folder = Path(options.output)
    for name in OWNED:
        path = folder / name
        for each in options.declared():
            given = getattr(options, each.name)
            if (
                isinstance(given, Path)
                and path.exists()
                and given.exists()
                and path.samefile(given)
            ):
                raise ReliefError(f"{path} is an input, and would be replaced. Write elsewhere.")
        check_output(path, options.overwrite)


def write_products(result: Reconstruction) -> None:
    evidence, options = result._evidence, result._evidence.options
    if options.output is None:
        return
    with atomic_files(options.output, OWNED, options.overwrite) as folder:
        writers: list[Callable[[Reconstruction, Path], None]] = [_write_rasters]
        writers += [_write_cloud] if "cloud" in options.products else []
        writers += [_write_meshes] if MESH_PRODUCTS & set(options.products) else []
        threads = threads_within(memory_bytes(options.memory) // 2, WRITER_BYTES)
        for_each(lambda write: write(result, folder), writers[::-1], "Writing", threads)
        if result.rig:
            (folder / "rig.json").write_text(json_text(rig_document(result.rig)), encoding="utf-8")
            evidence.products["rig.json"] = {}
        if "report" in options.products:
            evidence.products[PRODUCTS["report"]] = {}
            with progress.step("Reporting"):
                write_report("reconstruction", result, folder / PRODUCTS["report"])
        (folder / SUMMARY).write_text(json_text(result.summary()), encoding="utf-8")


def _write_rasters(result: Reconstruction, folder: Path) -> None:
    evidence, dem = result._evidence, result.dem
    heights = {"HEIGHTS": height_datum(evidence), "UNITS": result.units or "not stated"}
    layers: dict[str, tuple[str, dict[str, Any]]] = {
        "dem": ("heights", {"metadata": {None: heights}}),
        "sigma": ("sigma", {"metadata": {None: {"UNITS": heights["UNITS"]}}}),
        "ortho": ("ortho", {"dtype": np.uint8, "alpha": True}),
    }
    for product, (layer, settings) in layers.items():
        if product in evidence.options.products:
            path = folder / PRODUCTS[product]
            write_raster(path, dem.sources[layer], transform=dem.transform, crs=dem.crs, **settings)
            evidence.products[path.name] = {}


def _write_cloud(result: Reconstruction, folder: Path) -> None:
    from stereo.products.cloud import write_cloud

    evidence, path = result._evidence, folder / PRODUCTS["cloud"]
    with progress.step(f"Writing {path.name}"):
        write_cloud(path, evidence.surface, result.dem.crs, result.units)
    evidence.products[path.name] = {"points": evidence.surface.count}


def _write_meshes(result: Reconstruction, folder: Path) -> None:
    evidence = result._evidence
    mesh, products = evidence.mesh, evidence.options.products
    # Map coordinates need an origin in float32. Those near zero are better left as they are.
    middle = evidence.surface.in_world(np.zeros((1, 3)))[0]
    far = np.abs(middle).max() > 10_000 * evidence.surface.ground_sample
    origin = np.round(middle) if far or result.dem.crs else np.zeros(3)
    figures = {"vertices": len(mesh.vertices), "faces": len(mesh.faces)}
    if "mesh" in products:
        comment = f"units {result.units or 'not stated'}; heights {height_datum(evidence)}"
        mesh_files.write_ply(folder / PRODUCTS["mesh"], mesh, comment)
    if "stl" in products:
        mesh_files.write_stl(folder / PRODUCTS["stl"], mesh, origin)
    if "obj" in products or "glb" in products:
        texture = _texture(evidence)
        for product, write in (("obj", mesh_files.write_obj), ("glb", mesh_files.write_glb)):
            if product in products:
                write(folder / PRODUCTS[product], mesh, origin, texture)
    for product in MESH_PRODUCTS & set(products):
        about = np.zeros(3) if product == "mesh" else origin
        evidence.products[PRODUCTS[product]] = {**figures, "origin": about}


def _texture(evidence: Evidence) -> Texture:
    vertices, geoid = evidence.mesh.vertices, evidence.surface.geoid
    if geoid:  # the cameras know ellipsoidal heights
        vertices = vertices + np.outer(geoid.heights(vertices), (0, 0, 1))
    return photograph_texture(evidence.left, evidence.geometry.cameras.left, vertices)
