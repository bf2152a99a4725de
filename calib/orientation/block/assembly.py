"""From an adjusted model to a `Block`: its rig on the map, and the evidence for it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.cameras.earth import lifted, on_the_earth, with_height_datum
from calib.cameras.rig import Rig
from calib.control.geoid import wanted_heights
from calib.orientation.block import verdict
from calib.orientation.block.lenses import BlockLenses
from calib.orientation.block.photos import Photo
from calib.orientation.block.placing import Placed
from calib.orientation.block.result import Block, BlockLens
from calib.orientation.block.tracks import Tracks
from calib.orientation.block.weighing import Weighed
from relief_core import progress
from relief_core.progress import Notice

# The prior rules a focal length whose sigma the images bring down to no less than this share.
PRIOR_RULES = 0.5


def assembled(
    start: Placed,
    fit: Weighed,
    photos: Sequence[Photo],
    lenses: BlockLenses,
    left_out: dict[str, str],
    wanted_crs: str | None,
) -> Block:
    bundle, names = fit.bundle, [photo.name for photo in photos]
    model, images, seen = bundle.model, bundle.images.tolist(), bundle.model.tracks
    cameras = tuple(replace(model.camera(image), name=names[image]) for image in images)
    residuals = bundle.residuals / lenses.scales[seen.image]
    rms = float(np.sqrt(2 * np.nanmean(residuals**2)))
    rig = Rig(cameras, start.units, start.crs, rms, block=bundle.covariance)
    calibrated = tuple(_lenses(rig, fit, lenses))
    rig = rig.resized([photos[image].size for image in images])
    numbers, point = np.unique(seen.point, return_inverse=True)
    places, controlled = (
        start.to_map(model.points[numbers]),
        bool(fit.control and fit.control.used.any()),
    )
    lift = np.zeros(3)
    if start.frame and start.crs:
        rig, survey = on_the_earth(rig, start.frame), start.survey
        by_control = survey and fit.control and (fit.control.used & survey.has_height).any()
        source = survey if by_control else start.stations
        middle = np.median(places, axis=0)
        heights = wanted_heights(
            start.crs, source.height_datum if source else None, middle, wanted_crs
        )
        if heights.geoid:  # a rig cannot bend with a geoid, so it is shifted as a whole
            lift[2] = -heights.geoid.heights(middle[None])[0]
            rig, places = lifted(rig, float(lift[2])), places + lift
        rig = with_height_datum(rig, heights.datum, heights.crs)
    for notice in (
        (start.survey.assumed + start.marks.assumed) if start.survey and start.marks else ()
    ):
        progress.warn(notice.message, notice.remedy)
    points = tuple(
        replace(each, surveyed=tuple((each.surveyed + lift).tolist()))
        for each in verdict.surveyed_points(start, fit, names)
    )
    positions = verdict.position_residuals(start, fit, names)
    caveats = [*_of_parts(start, names), *verdict.caveats(start, fit, calibrated)]
    for notice in caveats:
        progress.warn(notice.message, notice.remedy)
    placed_by = "control" if controlled else "gps" if fit.positions else None
    provenance = {"method": "adjust", "ties": len(seen), "placed_by": placed_by}
    provenance["caveats"] = [{"message": each.message, "remedy": each.remedy} for each in caveats]
    pixels, sigma = (
        lenses.to_image(seen.image, seen.pixels),
        seen.sigma / lenses.scales[seen.image, 0],
    )
    return Block(
        replace(rig, provenance=provenance),
        left_out,
        tuple(tuple(np.flatnonzero(part[images]).tolist()) for part in start.parts),
        calibrated,
        Tracks(np.searchsorted(images, seen.image), point, pixels, sigma),
        places,
        residuals,
        points,
        positions,
        placed_by,
    )


def _lenses(rig: Rig, fit: Weighed, lenses: BlockLenses) -> list[BlockLens]:
    found, lens_of = [], lenses.of[fit.bundle.images]
    for index in np.unique(lens_of).tolist():
        unknown, own = fit.bundle.model.lenses[index], np.flatnonzero(lens_of == index).tolist()
        sigma = {k: v for k, v in rig.sigma(own[0]).items() if k in unknown.lens.parameter_names}
        loose = bool(unknown.prior and sigma["fx"] > PRIOR_RULES * unknown.prior.sigmas[0])
        name, source = lenses.names[index], lenses.sources[index]
        found.append(BlockLens(name, unknown.lens, sigma, source, tuple(own), loose))
    return found


def _of_parts(start: Placed, names: Sequence[str]) -> list[Notice]:
    if len(start.parts) < 2:
        return []
    parts = [f"{part.sum()} from {names[int(part.argmax())]}" for part in start.parts]
    return [
        Notice(
            f"The images fall into {len(parts)} parts that no ties join: {verdict.some(parts)}.",
            "Each is placed by itself, so they may meet with a step. Add images between them.",
        )
    ]
