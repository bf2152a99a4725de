"""Which Earth a rig's poses are on, and what it costs to take that as flat."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.cameras.earth import frame_for
from calib.cameras.pair import FramePair
from calib.cameras.rig import CURVED, EARTHS, FLAT, Rig
from calib.control.survey import Survey
from calib.control.ties import LEAST_TIES, Ties
from calib.orientation.absolute.similarity import Similarity
from calib.orientation.relative.five_point import thinned
from relief_core import progress
from relief_core.arrays import Array
from relief_core.geodesy.crs import is_on_earth
from relief_core.progress import Notice

# The flat Earth's error is stated as that which this percentage of the scene stays within.
MOST_OF_THE_SCENE = 90
SAMPLES = 2000
# A key of a rig's provenance: its poses came from a table, or were put on a map only by --crs.
# Any other rig's world is Cartesian by the definition of its file.
UNTOLD = "earth_untold"
# The ties favour a curved Earth if it lowers their squared errors by this share, and this many
# standard errors.
BETTER_SHARE, BETTER_SIGMAS = 0.05, 4.0


class FlatError(NamedTuple):
    """How far heights may be out because, for want of any word, the map is taken as flat."""

    size: float = 0.0
    likely: bool = True
    """False if the flat Earth was most likely meant."""
    of_control: bool = False


def with_earth_untold(rig: Rig) -> Rig:
    return replace(rig, provenance={**rig.provenance, UNTOLD: True})


def on_earth(rig: Rig, earth: str | None) -> Rig:
    """A posed rig on the `earth` that the user names, unless relief found its poses on the other.

    Before rigs told their Earth, `orient` took it as flat.
    """
    if not is_on_earth(rig.crs):
        return rig
    if rig.provenance.get("method") not in ("orient", "adjust"):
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


def flat_error_of_poses(rig: Rig, ties: Ties) -> FlatError:
    """At the ties. There is none for a rig that tells its Earth."""
    if rig.earth or not is_on_earth(rig.crs) or len(ties) < LEAST_TIES:
        return FlatError()
    ties, pairs = thinned(ties, SAMPLES), [FramePair.of(replace(rig, earth=e)) for e in EARTHS]
    flat, curved = (pair.to_map(pair.points(ties.left, ties.right)) for pair in pairs)
    likely = bool(rig.provenance.get(UNTOLD)) or _favour_the_second(pairs, ties)
    return FlatError(_most(flat[:, 2] - curved[:, 2]), likely)


def _favour_the_second(pairs: list[FramePair], ties: Ties) -> bool:
    """By a paired t test. Verticals and meridians that converge leave a little y-parallax."""
    squares = np.array([pair.reprojection_errors(ties.left, ties.right) ** 2 for pair in pairs])
    squares = np.nan_to_num(squares, nan=np.inf)
    worse = squares.max(axis=0)
    first, second = squares[:, worse < 16 * np.median(worse)]  # less the mismatches
    if len(first) < LEAST_TIES:
        return False
    least = BETTER_SIGMAS * np.std(first - second) / np.sqrt(len(first))
    return bool(np.mean(first - second) > max(least, BETTER_SHARE * np.mean(first)))


def flat_error_of_control(control: Survey, used: Array, points: Array) -> FlatError:
    """At N `points` of a model that was fitted to the control as if the map were flat."""
    places = control.points[used]
    if not (frame := frame_for(places, control.crs, CURVED)):
        return FlatError()
    fit = Similarity.fitted(places, frame.from_map(places))
    curved = frame.to_map(fit.apply(points))
    return FlatError(_most(points[:, 2] - curved[:, 2]), of_control=True)


def flat_caveats(error: FlatError, sigma: float, units: str | None) -> list[Notice]:
    """A warning if the `error` passes the `sigma` of the heights; a note, if it is unlikely."""
    if not error.size > sigma:
        return []
    size = f"{float(f'{error.size:.2g}'):g} {units}"
    if not error.likely:
        progress.note(
            "The rig's map is taken as flat. If its poses are on the ellipsoid, heights are out "
            f"by up to {size}, and --earth curved corrects them."
        )
        return []
    message = (
        f"The map is taken as flat, which may put heights out by {size}, at a sigma of "
        f"{float(f'{sigma:.2g}'):g} {units}."
    )
    true = (
        "the control was surveyed"
        if error.of_control
        else "the poses are from GNSS or a rigorous adjustment"
    )
    remedy = (
        f"If {true}, give --earth curved, which allows for the Earth's curvature and the grid "
        "scale. If the map served as a Cartesian frame, give --earth flat."
    )
    return [Notice(message, remedy)]


def _most(errors: Array) -> float:
    known = np.abs(errors[np.isfinite(errors)])
    return float(np.percentile(known, MOST_OF_THE_SCENE)) if known.size else 0.0
