"""Control that cannot georeference a pair: too little, degenerate, or contradictory."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import pdist

from calib.control.points import Control
from calib.orientation.relative.bundle import StereoModel
from calib.orientation.relative.five_point import degrees_between
from calib.orientation.relative.gimbal import MOST_DISAGREEMENT, Ups, common_up, disagreement
from relief_core.arrays import Array
from relief_core.errors import ReliefError

LEAST_POINTS = 3
# Points whose spread across their line is under this share of that along it are collinear.
LEAST_BREADTH = 0.02
# Two points coincide if they are nearer than the first share of the control's extent, on the ground
# or in an image, and are apart if further than the second.
COINCIDENT, APART = 0.004, 0.1
# A similarity takes seven coordinates. With no more observations than this, what is left over can
# miss a gross error, so the ties and the gimbal are asked too.
FEW_OBSERVATIONS = 5
# A point may stand off the scene that the ties show by this share of its distance, beyond as much
# again as the scene's own depth.
OFF_THE_SCENE = 0.3
# Control and a gimbal that disagree on the vertical by more than this, in degrees, contradict.
MOST_TILT = 20.0


def shortcoming(control: Control, used: Array) -> str | None:
    """Why these points cannot georeference a pair, if they cannot."""
    level, used = (used & ~control.has_height).sum(), used & control.has_height
    seen = np.isfinite([control.left[used, 0], control.right[used, 0]])
    if used.sum() < LEAST_POINTS:
        others = ((control.check.sum(), "checks"), (level, "with no height"))
        checks = "".join(f", besides {count} {kind}" for count, kind in others if count)
        return (
            f"has too few control points in these images: {used.sum()}{checks}. At least "
            f"{LEAST_POINTS} are needed, and it takes 5 or 6 to find a blunder."
        )
    if not seen.any(axis=1).all():
        return "has pixels in only one image, so the scale is undetermined. Add some in the other."
    if seen.sum() == LEAST_POINTS:
        return "has too few pixels: three points, each in one image. Add a point, or a pixel."
    if not is_collinear(control.points[used]):
        return None
    return (
        "has collinear control points: they lie along one line, so the tilt about it is "
        "undetermined. Add a point well off that line."
    )


def is_collinear(points: Array) -> bool:
    """One point that is far off makes any set look like a line, so the nearer ones may answer."""
    order = np.argsort(np.linalg.norm(points - np.median(points, axis=0), axis=1))
    for part in (points, points[order[: max(len(points) * 3 // 4, LEAST_POINTS)]]):
        spreads = np.linalg.svd(part - part.mean(axis=0), compute_uv=False)
        if spreads[1] > LEAST_BREADTH * spreads[0]:
            return False
    return True


def require_enough(control: Control) -> None:
    """Of two points that contradict each other, the rest must be enough to show the wrong one."""
    used = ~control.check
    for points, clash in _clashes(control, used):
        if any(shortcoming(control, used & (np.arange(len(used)) != each)) for each in points):
            raise _undecided(control, clash)
    if fault := shortcoming(control, used):
        raise ReliefError(f"{control.name} {fault}")


def refuse_contradiction(model: StereoModel, control: Control, used: Array, ups: list[Ups]) -> None:
    """Of the model as adjusted to the `used` points."""
    for _, clash in _clashes(control, used):
        raise _undecided(control, clash)
    if is_scant(control, used):
        for point in np.flatnonzero(off_the_scene(model, control.points) & used):
            place = f'point "{control.names[point]}" lies far off the surface that the images show'
            raise _undecided(control, place)
    if used.sum() == LEAST_POINTS and control.crs and (tilt := _tilt(model, ups)) > MOST_TILT:
        raise _undecided(control, f"it tilts the scene {tilt:.0f} degrees from the gimbal's level")


def _undecided(control: Control, clash: str) -> ReliefError:
    return ReliefError(
        f"The control in {control.name} is contradictory: {clash}. The other points are too few to "
        "show which is wrong. Check their pixels and coordinates, or add more points."
    )


def _clashes(control: Control, used: Array) -> Iterator[tuple[Array, str]]:
    """Two points that coincide in an image but not on the ground, or the other way round."""
    used = used & control.has_height
    for pixels in (control.left, control.right):
        shown = np.flatnonzero(used & np.isfinite(pixels[:, 0]))
        if len(shown) < 2:
            continue
        ground, image = pdist(control.points[shown]), pdist(pixels[shown])
        # By medians, since one mistyped point would stretch an extent without limit.
        ground_extent = 2 * np.median(pdist(control.points[used]))
        image_extent = np.nanmax(np.vstack([control.left, control.right]))
        ends = shown[np.transpose(np.triu_indices(len(shown), 1))]
        for points, length, gap in zip(ends, ground, image, strict=True):
            both = " and ".join(f'"{control.names[point]}"' for point in points)
            if gap < COINCIDENT * image_extent and length > APART * ground_extent:
                apart = f"{length:.3g} {control.units or 'units'} apart"
                yield points, f"{both} are {apart}, but are marked on one pixel"
            elif length <= COINCIDENT * ground_extent and gap > APART * image_extent:
                yield points, f"{both} have one position, but are marked {gap:.0f} px apart"


def is_scant(control: Control, used: Array) -> bool:
    seen = np.isfinite([control.left[used, 0], control.right[used, 0]])
    return bool(seen.sum() <= FEW_OBSERVATIONS)


def off_the_scene(model: StereoModel, points: Array) -> Array:
    """Which of N points, in the model's frame, lie far from the slab that holds its ties."""
    scene = model.points
    centre = np.median(scene, axis=0)
    normal = np.linalg.svd(scene - centre, full_matrices=False)[2][2]
    depth = np.ptp(np.percentile((scene - centre) @ normal, [1, 99]))
    distance = np.linalg.norm(centre - model.pair[0].camera_from_world.position)
    return np.asarray(np.abs((points - centre) @ normal) > OFF_THE_SCENE * distance + depth)


def _tilt(model: StereoModel, ups: list[Ups]) -> float:
    """Of the world from the nearest reading of the gimbal; 0 if it has none that can be trusted."""
    working = [
        each for each in ups if each[0][2] and disagreement(model.pair, each) < MOST_DISAGREEMENT
    ]
    zenith = np.array([0.0, 0.0, 1.0])
    return min(
        (degrees_between(common_up(model.pair, each), zenith) for each in working), default=0
    )
