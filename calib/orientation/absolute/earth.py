"""Which Earth a rig's poses are on, and what it costs to take that as flat."""

from dataclasses import replace

import numpy as np

from calib.cameras.earth import frame_for
from calib.cameras.pair import FramePair
from calib.cameras.rig import CURVED, FLAT, Rig
from calib.control.survey import Survey
from calib.control.ties import Ties
from calib.orientation.absolute.similarity import Similarity
from calib.orientation.relative.five_point import thinned
from relief_core import progress
from relief_core.arrays import Array
from relief_core.geodesy.crs import is_on_earth
from relief_core.progress import Notice

# The flat Earth's error is stated as that which this percentage of the scene stays within.
MOST_OF_THE_SCENE = 90
SAMPLES = 300


def on_earth(rig: Rig, earth: str | None) -> Rig:
    """A posed rig on the `earth` that the user names, unless relief found its poses on the other.

    Before rigs told their Earth, `orient` took it as flat.
    """
    if not is_on_earth(rig.crs):
        return rig
    if rig.provenance.get("method") != "orient":
        return replace(rig, earth=earth or rig.earth)
    own = rig.earth or FLAT
    if earth not in (None, own):
        progress.warn(
            f"--earth {earth} is not applied to the rig, whose poses were found on a {own} Earth.",
            f"On another they would give a wrong surface. Orient again with --earth {earth}.",
        )
    return replace(rig, earth=own)


def warn_if_unused(earth: str | None, crs: str | None) -> None:
    if earth == CURVED and not is_on_earth(crs):
        progress.warn("--earth is not used: nothing puts this pair on the map.", "Give --crs.")


def flat_error_of_poses(rig: Rig, ties: Ties) -> float:
    """How far the heights of the ties are out if poses that are taken as flat are not.

    It is 0 for a rig that tells its Earth.
    """
    if rig.earth or not is_on_earth(rig.crs) or not len(ties):
        return 0.0
    ties, flat, curved = thinned(ties, SAMPLES), rig, replace(rig, earth=CURVED)
    pairs = FramePair.of(flat), FramePair.of(curved)
    first, second = (pair.to_map(pair.points(ties.left, ties.right)) for pair in pairs)
    return _most(first[:, 2] - second[:, 2])


def flat_error_of_control(control: Survey, used: Array, points: Array) -> float:
    """Likewise for N `points` of a model that was fitted to the control as if the map were flat."""
    places = control.points[used]
    if not (frame := frame_for(places, control.crs, CURVED)):
        return 0.0
    fit = Similarity.fitted(places, frame.from_map(places))
    curved = frame.to_map(fit.scale * points @ fit.rotation.T + fit.shift)
    return _most(points[:, 2] - curved[:, 2])


def flat_caveats(
    error: float, sigma: float, units: str | None, control: bool = False
) -> list[Notice]:
    """A warning, if the flat Earth's `error` passes the `sigma` of the heights."""
    if not error > sigma:
        return []
    message = (
        f"The map is taken as flat, which may put heights out by {error:.2g} {units}, "
        f"at a sigma of {sigma:.2g} {units}."
    )
    true = (
        "the control was surveyed"
        if control
        else "the poses are from GNSS or a rigorous adjustment"
    )
    remedy = (
        f"If {true}, give --earth curved, which allows for the Earth's curvature and the grid "
        "scale. If they were computed with the map as a Cartesian frame, give --earth flat."
    )
    return [Notice(message, remedy)]


def _most(errors: Array) -> float:
    known = np.abs(errors[np.isfinite(errors)])
    return float(np.percentile(known, MOST_OF_THE_SCENE)) if known.size else 0.0
