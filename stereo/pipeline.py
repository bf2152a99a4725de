"""`stereo.reconstruct`: from two images to a surface and its files."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from calib.cameras.pair import CameraPair
from calib.control.ties import given_ties
from calib.formats.native import rig_document
from calib.orientation.known import known_cameras
from calib.orientation.pair import OrientedPair, oriented
from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.options import span, takes
from relief_core.output import atomic_files, json_text
from relief_core.raster.images import colour
from relief_core.raster.pairs import open_pair
from relief_core.report.page import write_page
from restore.masking.masks import with_masks
from stereo.inputs.areas import working_areas
from stereo.inputs.datum import height_words
from stereo.inputs.heights import within_heights
from stereo.inputs.pictures import Picture, prepared_pictures, tie_points, within_roi
from stereo.matching.verdict import trusted_match
from stereo.options import PRODUCTS, ReconstructOptions
from stereo.products.folder import OWNED, RIG, SUMMARY, check_folder, write_surface
from stereo.rectification.pair import rectify
from stereo.result import Evidence, Reconstruction
from stereo.surface.dem import check_cell_size, grid_dem
from stereo.surface.filling import filled_dem
from stereo.surface.guessed_points import filled_disparity, guessed_points
from stereo.surface.mesh import make_mesh
from stereo.surface.model import Surface
from stereo.surface.points import PointGrid, triangulate_points
from stereo.surface.true_colours import View


@takes(ReconstructOptions)
def reconstruct(options: ReconstructOptions) -> Reconstruction:
    """Turn a pair into a surface. Without `output`, nothing is written.

    The images are paths or arrays, and `rig` a path or a `calib.Rig`.
    """
    if isinstance(options.left, Path) and options.left.is_dir():
        raise ReliefError(f"{options.left} is a folder. Give two images, or use relief survey.")
    memory, roi = options.budget, None if options.roi is None else str(options.roi)
    heights = None if options.heights is None else span(options.heights)
    if options.output is not None:
        check_folder(Path(options.output), options.inputs, options.overwrite)
    with progress.listening(progress.Journal()) as journal:
        images = open_pair(options.left, options.right, memory, options.split)
        names = f"{images[0].name} with {images[1].name}"
        known = known_cameras(
            *images,
            options.rig,
            options.poses,
            options.crs,
            options.earth,
            options.geoid,
            options.rpc,
        )
        masked = with_masks(images, options.masks, memory)
        areas = working_areas(images, known.cameras, roi, heights)
        left, right, stages = prepared_pictures(images, masked, areas, options.stages, memory)
        ties = tie_points(left, right) if options.ties is None else given_ties(options.ties, masked)
        orientation = oriented(
            *images, known, ties, options.gcp, options.baseline, options.reorient
        )
        datum = orientation.heights(known)
        geoid, crs = (datum.geoid, datum.crs) if datum else (None, orientation.cameras.crs)
        orientation, searched = within_heights(orientation, heights, geoid)
        cameras = orientation.cameras
        _check_cell_size(options.cell_size, orientation)
        left = within_roi(left, cameras, roi)
        pair = rectify(cameras, left, right, searched)
        disparity = trusted_match(pair, orientation, names, options.quality, memory)
        points = triangulate_points(cameras, pair, disparity, geoid, heights, memory)
        dem = grid_dem(points, crs, options.cell_size, memory)
        orientation.warn_if_flat(dem.median_sigma)
        if options.fill:
            with progress.step("Filling"):
                dem = filled_dem(dem, _views(cameras, left, right, points), memory)
                disparity = filled_disparity(disparity, pair.left, memory)
                points = guessed_points(cameras, pair, disparity, points, dem, memory)
        surface = Surface(
            dem,
            points,
            cameras.units,
            height_words(cameras, datum),
            partial(make_mesh, points, options.mesher, options.max_faces, memory),
            colour(left.original),
            lambda world: cameras.left.project(cameras.from_map(world)) - left.corner,
        )
        evidence = Evidence(options, left, right, stages, orientation, pair, disparity, journal)
        result = Reconstruction(surface.dem, surface, evidence)
        return result if options.output is None else _written(result, Path(options.output), options)


def _views(cameras: CameraPair, left: Picture, right: Picture, grid: PointGrid) -> list[View]:
    frame = grid.dem_from_world, grid.geoid, cameras.frame
    return [
        View(camera, colour(picture.original), picture.corner, grid.gsd, *frame)
        for camera, picture in ((cameras.left, left), (cameras.right, right))
    ]


def _check_cell_size(cell_size: float | None, orientation: OrientedPair) -> None:
    """The ties tell the GSD before any time goes into matching."""
    cameras, ties = orientation.cameras, orientation.ties
    if cell_size and len(ties):
        gsd = cameras.gsd(ties.left, cameras.points(ties.left, ties.right))
        check_cell_size(cell_size, float(np.nanmedian(gsd)))


def _written(result: Reconstruction, output: Path, options: ReconstructOptions) -> Reconstruction:
    """Write the products, all or none, and give the result that lists them."""
    with atomic_files(output, OWNED, options.overwrite) as folder:
        written = write_surface(result._surface, options.products, folder, options.budget)
        others = [RIG] * bool(result.rig) + [PRODUCTS["report"]] * ("report" in options.products)
        result = replace(result, _written=written | {name: {} for name in others})
        if result.rig:
            (folder / RIG).write_text(json_text(rig_document(result.rig)), encoding="utf-8")
        if "report" in options.products:
            from stereo.report.page import render

            with progress.step("Reporting"):
                write_page(folder / PRODUCTS["report"], render(result))
        (folder / SUMMARY).write_text(json_text(result.summary()), encoding="utf-8")
    return result
