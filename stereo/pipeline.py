"""`stereo.reconstruct`: from two images to a surface and its files."""

import numpy as np

from calib.orientation.verdict import WIDEST_MATCH
from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.options import memory_bytes, takes
from stereo.geometry import Geometry, settle_geometry
from stereo.inputs import prepared_pictures, read_pair, within_roi
from stereo.matching.dense import match_rectified
from stereo.matching.disparity import Disparity
from stereo.matching.failures import MatchError
from stereo.options import ReconstructOptions
from stereo.products.folder import check_folder, write_products
from stereo.reconstruction import Evidence, Reconstruction
from stereo.rectification.pair import RectifiedPair, rectify
from stereo.surface.datum import geoid_for
from stereo.surface.dem import check_cell_size, grid_surface
from stereo.surface.points import triangulate_surface
from stereo.surface.sketch import footprints

# Shares of the rectified left view. Under the first, a result is thin; under the second, and
# with good reason to expect a failure, it is no more than chance gives.
LOW_SHARE, CHANCE_SHARE = 0.25, 0.15
# Sound pairs have a median sigma under 0.3 px. Above this one, a tenth of the matches can be
# false; and if less than this share is matched as well, a third and more are.
VAGUE_SIGMA, VAGUE_SHARE = 0.5, 0.45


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
        disparity = _match(pair, geometry, f"{left.image.name} with {right.image.name}", options)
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


def _match(
    pair: RectifiedPair, geometry: Geometry, names: str, options: ReconstructOptions
) -> Disparity:
    try:
        disparity = match_rectified(
            pair.left,
            pair.right,
            quality=options.quality,
            search=pair.search,
            fill=options.fill,
            memory=memory_bytes(options.memory),
        )
    except MatchError as error:
        raise ReliefError(f"Cannot match {names}. {_known_cause(geometry) or error}") from error
    share = disparity.matched_share
    if share < CHANCE_SHARE and (cause := _known_cause(geometry)):
        raise ReliefError(f"Cannot match {names}. {cause}")
    if disparity.median_sigma > VAGUE_SIGMA:
        vague = f"the matches are uncertain by {disparity.median_sigma:.1f} pixels"
        remedy = "An image may be blurred, noisy or doubled: try --pre auto."
        if share < VAGUE_SHARE:
            raise ReliefError(
                f"Cannot match {names}: only {share:.0%} agrees, and {vague}. {remedy}"
            )
        progress.warn(f"The surface is rough and partly wrong, since {vague}.", remedy)
    if share < LOW_SHARE:
        progress.warn(
            f"Only {share:.0%} of the overlap was matched.",
            "If the rest is not sky, water or shadow, try --pre auto or --quality best.",
        )
    return disparity


def _known_cause(geometry: Geometry) -> str | None:
    """Why matching would fail, if the ties tell."""
    cameras, ties = geometry.cameras, geometry.ties
    if not len(ties):
        return "They show different places, or are too noisy or too unlike to share any detail."
    left, right = cameras.left.rays(ties.left), cameras.right.rays(ties.right)
    angle = np.degrees(np.arccos(np.nanmedian(np.sum(left.directions * right.directions, axis=1))))
    if angle > WIDEST_MATCH:
        return (
            f"The base is too wide: they see the scene from directions {angle:.0f} degrees apart, "
            "so too little of it looks alike. Use views 10 to 30 degrees apart."
        )
    return None
