"""`stereo.reconstruct`: from two images to a surface and its files."""

import numpy as np

from relief_core import progress
from relief_core.options import memory_bytes, takes
from stereo.geometry import Geometry, settle_geometry
from stereo.inputs import prepared_pictures, read_pair, within_roi
from stereo.options import ReconstructOptions
from stereo.products.folder import check_folder, write_products
from stereo.reconstruction import Evidence, Reconstruction
from stereo.rectification.pair import rectify
from stereo.surface.datum import geoid_for
from stereo.surface.dem import check_cell_size, grid_surface
from stereo.surface.points import triangulate_surface
from stereo.surface.sketch import footprints
from stereo.trust import trusted_match


@takes(ReconstructOptions)
def reconstruct(options: ReconstructOptions) -> Reconstruction:
    """Turn a pair into a surface. Without `output`, nothing is written.

    The images are paths or arrays, and `rig` a path or a `calib.Rig`.
    """
    memory = memory_bytes(options.memory)
    check_folder(options)
    with progress.listening(progress.Journal()) as journal:
        left_image, right_image, given = read_pair(options, memory)
        left, right, stages = prepared_pictures((left_image, right_image), given, options, memory)
        geometry = settle_geometry(given, left, right, options)
        cameras = geometry.cameras
        geoid = geoid_for(options.geoid, cameras)
        _check_cell_size(options.cell_size, geometry)
        left = within_roi(left, cameras, options)
        pair = rectify(cameras, left, right)
        names = f"{left.image.name} with {right.image.name}"
        disparity = trusted_match(pair, geometry, names, options)
        surface = triangulate_surface(cameras, pair, disparity, geoid, memory)
        dem = grid_surface(surface, cameras.crs, options.cell_size, memory)
        evidence = Evidence(
            options, left, right, stages, geometry, pair, disparity, surface, journal
        )
        result = Reconstruction(dem, evidence)
        write_products(result)
    return result


def _check_cell_size(cell_size: float | None, geometry: Geometry) -> None:
    """The ties tell the size of a pixel on the ground before any time goes into matching."""
    cameras, ties = geometry.cameras, geometry.ties
    if cell_size and len(ties):
        sizes = footprints(cameras, ties.left, cameras.points(ties.left, ties.right))
        check_cell_size(cell_size, float(np.nanmedian(sizes)))
