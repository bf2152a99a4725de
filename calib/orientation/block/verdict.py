"""What an adjusted block has to tell: how its evidence fits, and what must be said of it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from calib.cameras.rig import UNSCALED
from calib.control.gps import NO_ALTITUDE_SIGMA
from calib.orientation.absolute.control import FAILED_CHECK, POOR_CONTROL
from calib.orientation.absolute.control_checks import LEAST_POINTS
from calib.orientation.absolute.control_start import STEEPEST_UPWARD
from calib.orientation.absolute.georeference import LEVELLING
from calib.orientation.block.marks import nearest_places
from calib.orientation.block.placing import Placed
from calib.orientation.block.result import BlockLens, PositionResidual, SurveyedPoint
from calib.orientation.block.weighing import Weighed
from relief_core import progress
from relief_core.arrays import Array, unit
from relief_core.progress import Notice

NAMED = 5
# Heights are as far out as the focal length is, which is worth a warning from this share.
LOOSE_FOCAL = 0.01
# The geoid is never further from the ellipsoid than this, in metres.
GEOID_RANGE = 110.0
# Positions that give the tilt to this many degrees do not leave it open.
OPEN_TILT = 1.0
# Positions are called poor from this many times their stated or usual sigma.
POOR_POSITIONS = 5.0


def some(names: Sequence[str]) -> str:
    more = f" and {len(names) - NAMED} more" if len(names) > NAMED else ""
    return ", ".join(names[:NAMED]) + more


def surveyed_points(start: Placed, fit: Weighed, names: Sequence[str]) -> tuple[SurveyedPoint, ...]:
    """Those that a placed image shows. Warns of each blunder."""
    survey, marks, model = start.survey, start.marks, fit.bundle.model
    if not (survey and marks and start.control and fit.control):
        return ()
    world, seen, found = start.control.survey.points, marks.seen, []
    places = nearest_places(model, marks, world)
    offsets = np.where(np.isnan(survey.points), 0, start.to_map(places) - survey.points)
    world = np.where(np.isnan(survey.points), places, world)
    in_pixels = model.errors(replace(seen, sigma=np.ones(len(seen))), world)
    for point in np.unique(seen.point):
        name, own = survey.names[point], seen.point == point
        role = (
            "check" if survey.check[point] else "control" if fit.control.used[point] else "blunder"
        )
        wrong = tuple(names[image] for image in seen.image[own & ~marks.agree])
        if wrong:
            progress.warn(
                f'The mark of point "{name}" in {some(wrong)} is wrong: its others disagree.',
                f"It was left out. Check its pixel in {survey.name}.",
            )
        if role == "blunder":
            distance = f"{np.linalg.norm(offsets[point]):.3g} {survey.units or ''}".strip()
            progress.warn(
                f'Control point "{name}" is a blunder: it is {distance} from where the others '
                "put it.",
                f"It was left out. Check its coordinates and its pixels in {survey.name}.",
            )
        errors = in_pixels[own & marks.agree]
        given, residual = (tuple(each[point].tolist()) for each in (survey.points, offsets))
        rms = float(np.sqrt(np.mean(errors**2)))
        found.append(SurveyedPoint(name, role, given, residual, rms, len(errors), wrong))
    if unseen := [f'"{n}"' for p, n in enumerate(survey.names) if p not in seen.point]:
        progress.warn(f"No placed image shows point {some(unseen)}.", "It is not used.")
    return tuple(found)


def position_residuals(
    start: Placed, fit: Weighed, names: Sequence[str]
) -> tuple[PositionResidual, ...]:
    """Less the offset that all share. Warns of those that were left out."""
    if not (fit.positions and start.stations):
        return ()
    errors, used, source = (
        fit.positions.errors(fit.bundle),
        fit.positions.used,
        start.stations.source,
    )
    known = np.flatnonzero(np.isfinite(errors[:, 0])).tolist()
    if blunders := [n for n in known if not used[n, 0]]:
        far = [f"{names[n]} ({np.hypot(*errors[n, :2]):.0f} {start.units})" for n in blunders]
        progress.warn(
            f"The position of {some(far)} in {source} is far from where the images put it.",
            "It was left out, and the image is placed by its tie points.",
        )
    if aside := [n for n in known if used[n, 0] and not used[n, 2] and np.isfinite(errors[n, 2])]:
        which = some([names[n] for n in aside]) if used[:, 2].any() else "all images"
        progress.warn(
            f"The altitudes of {which} in {source} are set aside: they are up to "
            f"{np.abs(errors[aside, 2]).max():.0f} {start.units} from where the images put them.",
            "The receiver may not have settled. East and north are still used.",
        )
    roles = np.where(used[:, 2], "used", np.where(used[:, 0], "no altitude", "blunder")).tolist()
    return tuple(PositionResidual(names[n], roles[n], tuple(errors[n].tolist())) for n in known)


def caveats(start: Placed, fit: Weighed, lenses: Sequence[BlockLens]) -> Iterator[Notice]:
    """What anyone who uses the rig must be told."""
    if start.units == UNSCALED:
        yield Notice(
            "The result is unscaled: the first two cameras were set about 1 apart.",
            "For true sizes, give control points with --gcp, or positions with --positions.",
        )
    if len(fit.bundle.images) == 2:
        yield Notice(
            "Two images can fit a wrong lens or a wrong orientation as well as the right one.",
            "Add a third, or use relief orient, which tests a pair for both.",
        )
    if not fit.bundle.determined:
        yield Notice(
            "The images and their control leave part of the block undetermined.",
            "Its sigmas are enormous. Add images that overlap more, or control.",
        )
    for each in lenses:
        share = each.sigma["fx"] / each.lens.fx
        if each.focal_from_prior and each.source == "none":
            yield Notice(
                f"Neither tags nor the images tell the focal length of {each.name}. It is a guess, "
                "and depths may be out by a factor of two or more, beyond their sigma.",
                "Add views from other angles, or give a calibrated lens with --rig.",
            )
        elif each.focal_from_prior and share > LOOSE_FOCAL:
            yield Notice(
                f"The images cannot tell the focal length of {each.name} from the height, so it "
                f"rests on its prior, and depths may be out by {share:.0%}.",
                "The sigma allows for it. Add oblique images or control at several heights, or "
                "give a calibrated lens with --rig.",
            )
        elif share > LOOSE_FOCAL:
            yield Notice(
                f"The focal length of {each.name} is known only to {share:.0%}, and so are depths.",
                "The sigma allows for it. Add views from other angles, or give a lens with --rig.",
            )
    yield from _of_positions(start, fit)
    yield from _of_control(start, fit)


def _of_positions(start: Placed, fit: Weighed) -> Iterator[Notice]:
    stations, positions, level = start.stations, fit.positions, start.levelling
    if not (stations and positions and level):
        return
    shared, metre = positions.shared_sigma / stations.metre, stations.metre
    used = fit.control.used.sum() if fit.control else 0
    has_height = start.survey and fit.control and (fit.control.used & start.survey.has_height).any()
    if not has_height and not stations.precise:
        shift = f"all may be out by {shared[2]:.{int(shared[2] < 1)}f} m, at one sigma"
        yield Notice(
            f"Heights have a loose datum from {stations.source}: "
            f"{'their zero is arbitrary' if shared[2] >= NO_ALTITUDE_SIGMA else shift}.",
            "No control point has a height. Give one for a firm datum."
            if used
            else "Give control points with --gcp for a firm datum.",
        )
    if used < LEAST_POINTS and _tilt_sigma(fit) > max(level.sigma / 2, OPEN_TILT):
        yield Notice(
            f"The positions leave the tilt open. It {LEVELLING[level.source]}, and may be out by "
            f"{level.sigma:.0f}°.",
            "The sigma allows for it. Control with --gcp would settle it.",
        )
    if np.median((positions.scatter / positions.least)[positions.used[:, 0], 0]) > POOR_POSITIONS:
        scatter = np.median(positions.scatter[positions.used[:, 0], 0])
        yield Notice(
            f"The positions in {stations.source} lie about {scatter:.2g} {stations.units} from "
            "where the images put them, far more than is usual.",
            "The sigma allows for it. If the receiver was good, the block is bent: see the report.",
        )
    allowed = 4 * np.maximum(stations.shared_sigma, metre) + (0, 0, GEOID_RANGE * metre)
    if 0 < used < LEAST_POINTS and (np.abs(fit.bundle.offset) > allowed).any():
        yield Notice(
            f"The control moves the block by {np.linalg.norm(fit.bundle.offset) / metre:.0f} m "
            f"from {stations.source}, and has too few points to check that.",
            "Check its coordinates and its CRS.",
        )


def _tilt_sigma(fit: Weighed) -> float:
    """In degrees, by the altitudes alone."""
    assert fit.positions
    own = fit.positions.used[:, 2]
    if own.sum() < LEAST_POINTS:
        return np.inf
    plan: Array = fit.bundle.model.positions[own, :2]
    lever = np.linalg.svd(plan - plan.mean(axis=0), compute_uv=False)[1]
    return float(np.degrees(np.median(fit.positions.scatter[own, 2]) / max(lever, 1e-9)))


def _of_control(start: Placed, fit: Weighed) -> Iterator[Notice]:
    if not (start.survey and start.control and (tested := fit.control)):
        return
    survey, marks, model = start.survey, start.control.marks, fit.bundle.model
    quoted = [f'"{name}"' for name in survey.names]
    if fit.suspects:
        which = " or ".join(quoted[point] for point in fit.suspects)
        message = f"Control point {which} is wrong; there are too few points to be sure which."
        yield Notice(message, "All were kept. Check them, or add more points.")
    elif tested.sigma_factor > POOR_CONTROL:
        sigma = tested.sigma_factor * np.median(start.control.survey.sigma)
        message = (
            f"The control fits poorly: it seems good to only {sigma:.2g} {survey.units or 'units'}."
        )
        yield Notice(message, f"The sigma allows for it. Check the survey in {survey.name}.")
    elif not fit.positions and (tested.used & survey.has_height).sum() == LEAST_POINTS:
        message = "With only three control points, an error in one of them cannot be seen."
        yield Notice(message, "Add two or three more.")
    shown = np.isin(np.arange(len(survey)), marks.point)
    if failed := [
        quoted[p] for p in np.flatnonzero(survey.check & shown & (tested.statistic > FAILED_CHECK))
    ]:
        message = f"Check point {some(failed)} is further out than the errors allow."
        yield Notice(message, "Either it is wrong, or the result is wrong near it.")
    sights = unit(start.control.survey.points[marks.point] - model.positions[marks.image])
    if np.median(sights[:, 2]) > STEEPEST_UPWARD:
        message = f"By {survey.name}, the cameras are below the points and look up at them."
        yield Notice(message, "If they were not, exchange its x and y columns.")
    if survey.crs and tested.used.any() and not np.nan_to_num(survey.points[:, 2], nan=1).any():
        message = f"Every height in {survey.name} is 0, so heights count from those points' plane."
        yield Notice(message, "Give their true heights if they are known.")
