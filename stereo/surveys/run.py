"""`stereo.survey`: from many images to one surface and its files."""

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from calib.orientation.block.photos import open_photos
from calib.orientation.known import known_map
from relief_core import progress
from relief_core.options import takes
from relief_core.output import atomic_files, json_text
from relief_core.raster.geotiff import write_raster
from relief_core.report.page import write_page
from stereo.options import PRODUCTS
from stereo.products.folder import OWNED, RIG, SUMMARY, check_folder, write_surface
from stereo.surface.dem import Dem, cells_under
from stereo.surface.dem_points import dem_points
from stereo.surface.filling import filled_dem
from stereo.surface.mesh import make_mesh
from stereo.surface.model import Surface
from stereo.surveys.assembly import fused, mosaic
from stereo.surveys.cameras import RIG_REPORT, survey_cameras
from stereo.surveys.checks import points_on
from stereo.surveys.ground import spanned
from stereo.surveys.matching import matched_pairs
from stereo.surveys.options import COUNT, SURVEY_PRODUCTS, SurveyOptions
from stereo.surveys.plan import planned
from stereo.surveys.result import Survey, SurveyEvidence
from stereo.surveys.site import Site, site_of, typical_pair
from stereo.surveys.workspace import digest, workspace

FILES = (COUNT, RIG_REPORT, *OWNED)


@takes(SurveyOptions)
def survey(options: SurveyOptions) -> Survey:
    """Turn many overlapping images into one surface. Without `output`, nothing is written.

    A run into the same `output` as one that was cut short resumes it.

    >>> site = stereo.survey("photos", gcp="gcp_list.txt", output="site")
    """
    output, memory = None if options.output is None else Path(options.output), options.budget
    if output:
        check_folder(output, options.inputs, options.overwrite, FILES)
    with (
        progress.listening(progress.Journal()) as journal,
        workspace(output, memory, options.workers, options.scheduler) as space,
    ):
        geoid = None if options.geoid is None else Path(options.geoid).absolute()
        known = known_map(options.crs, options.earth, geoid)
        photos, broken = open_photos(options.images)
        cameras = survey_cameras(options, known, photos, broken, space.folder)
        with progress.step("Choosing pairs"):
            typical = typical_pair(cameras.block)
            site = site_of(cameras.block, typical, known)
            plan = planned(cameras.block, site, options, photos[0].name)
        settings = options.roi, options.heights, options.quality, plan.grid.cell_size
        pairs = matched_pairs(plan, space, digest(cameras.folder.name, settings))
        surface = fused(plan, [pair for pair in pairs if pair.done], space)
        typical.warn_if_flat(surface.dem.median_sigma)
        dem = surface.dem
        if options.fill or output is None or not set(options.products) <= {"dem", "sigma", "count"}:
            with progress.step("Filling"):
                dem = filled_dem(dem, [], memory) if options.fill else dem
                ground = spanned(dem, plan.footprint, memory)
            colours = mosaic(plan, pairs, surface, ground, space)
            dem = replace(dem, sources=dem.sources | {"ortho": colours})
        evidence = SurveyEvidence(options, journal, cameras, plan, pairs, surface)
        points = points_on(dem, site, cameras.points)
        result = Survey(dem, _surface(dem, site, options), evidence, points)
        return _written(result, output, options) if output else result


def _surface(dem: Dem, site: Site, options: SurveyOptions) -> Surface:
    points = dem_points(dem, site.dem_from_world, options.budget)
    return Surface(
        dem,
        points,
        site.units,
        site.height_datum,
        partial(make_mesh, points, options.mesher, options.max_faces, options.budget),
        dem.sources["ortho"],
        lambda world: cells_under(dem, site.dem_from_world.apply(world)),
    )


def _written(result: Survey, output: Path, options: SurveyOptions) -> Survey:
    """Write the products, all or none, and give the result that lists them."""
    evidence, dem, products = result._evidence, result.dem, options.products
    with atomic_files(output, FILES, options.overwrite) as folder:
        shared = [product for product in products if product in PRODUCTS]
        written = write_surface(result._surface, shared, folder, options.budget)
        if "count" in products:
            placed = {"transform": dem.transform, "crs": dem.crs}
            write_raster(folder / COUNT, evidence.fused.counts, dtype=np.uint8, **placed)
        adjusted = evidence.cameras.method == "adjusted"
        copied = [RIG, RIG_REPORT] if adjusted and "report" in products else [RIG]
        for name in copied:
            shutil.copyfile(evidence.cameras.folder / name, folder / name)
        others = [SURVEY_PRODUCTS[each] for each in ("count", "report") if each in products]
        result = replace(result, _written=written | {name: {} for name in copied + others})
        if "report" in products:
            from stereo.surveys.report import render

            with progress.step("Reporting"):
                write_page(folder / PRODUCTS["report"], render(result))
        (folder / SUMMARY).write_text(json_text(result.summary()), encoding="utf-8")
    return result
