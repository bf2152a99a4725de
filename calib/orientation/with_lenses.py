"""Relative orientation with the best lenses at hand: a rig's, the maker's, or else the EXIF's."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from calib.cameras.rig import Rig
from calib.control.ties import Ties
from calib.orientation.absolute.georeference import within_drift
from calib.orientation.lens_check import LensChange, lens_change
from calib.orientation.relative.bundle import RelativeOrientation
from calib.orientation.relative.five_point import Pair
from calib.orientation.relative.gimbal import Ups
from calib.orientation.relative.lenses import Lenses, calibrated_lenses, factory_rig, lenses_of
from calib.orientation.relative.refinement import with_lens_refined
from calib.orientation.relative.solutions import forwardness, relative_orientations
from calib.orientation.verdict import MANY_REJECTED
from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.raster.images import Image

# A k1 that the ties move by more than this is not that of the lens in the tags, however aged.
OTHER_LENS_K1 = 0.05


class Solved(NamedTuple):
    lenses: Lenses
    solutions: list[RelativeOrientation]
    change: LensChange | None
    """What the ties show, if calibrated lenses no longer fit."""
    calibrated: bool


def solved(left: Image, right: Image, rig: Rig | None, ties: Ties, ups: list[Ups]) -> Solved:
    """A rig's poses, if it has any, must be in a Cartesian world."""
    if rig is None and (found := _with_factory_lenses(left, right, ties, ups)):
        return found
    lenses = lenses_of(left, right, rig)
    pair = (rig.cameras[0], rig.cameras[1]) if rig and rig.posed else None
    solutions = relative_orientations(f"{left.name} and {right.name}", lenses, ties, ups, pair)
    if rig and (change := _lens_change(solutions, rig, pair, ties)):
        return Solved(*change.reoriented(solutions), change, True)
    return Solved(lenses, solutions, None, rig is not None)


def _with_factory_lenses(left: Image, right: Image, ties: Ties, ups: list[Ups]) -> Solved | None:
    """None if the tags hold no calibration, or one that the ties refute."""
    if not (rig := factory_rig(left, right)):
        return None
    lenses = calibrated_lenses(rig)
    with suppress(ReliefError):  # a fault that is not the lens's comes up again without it
        solutions = relative_orientations("", lenses, ties, ups, None)
        change = _lens_change(solutions, rig, None, ties)
        fitted = change.fits[change.odds.argmax()].pair[0].lens if change else lenses.pair[0]
        same = abs(fitted.distortion[0] - lenses.pair[0].distortion[0]) < OTHER_LENS_K1
        if same and len(solutions[0].model.ties) > (1 - MANY_REJECTED) * len(ties):
            progress.note("The lens is the maker's calibration, from the images' DewarpData.")
            if change:
                return Solved(*change.reoriented(solutions), change, True)
            prior = replace(lenses, calibrated=False, free_aspect=True)
            return Solved(prior, [with_lens_refined(s, prior) for s in solutions], None, True)
    progress.warn(
        "The maker's calibration in the tags does not fit the images, and is not used.",
        "They may have been undistorted or cut since. Use the original files if you have them.",
    )
    return None


def _lens_change(
    solutions: list[RelativeOrientation], rig: Rig, given: Pair | None, ties: Ties
) -> LensChange | None:
    """Only poses that the images can have drifted from are evidence."""
    if given and any(within_drift(each.model.pair, given) for each in solutions):
        return lens_change(given, rig, ties)
    model = min((each.model for each in solutions), key=forwardness)
    return lens_change(model.pair, rig.with_poses([None, None]), ties)
