"""Each camera by itself, with no guess: a rough lens, and the target's pose in every view.

The lens is the best of the DLT's and a ladder of focal lengths. A surveyed control field is also
tried mirrored, in case its frame is left-handed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.adjustment.problem import LensUnknown, PoseUnknown
from calib.adjustment.solve import adjust
from calib.calibration.holding import Held, HeldLens
from calib.calibration.models import CENTRE_SIGMA, angles_of, as_model, weak_prior
from calib.calibration.observations import (
    ObservedView,
    ObservedViews,
    centred_from_target,
    is_flat,
    problem_of,
    shape_of,
    split,
)
from calib.calibration.statistics import CAP, capped_squares, distances
from calib.cameras.lens import COEFFICIENTS, Lens
from calib.cameras.pose import Pose, looking_at, nearest_rotation
from calib.cameras.resection import resection
from relief_core.arrays import Array, Size, unit
from relief_core.errors import ReliefError
from relief_core.progress import Notice

# Focal lengths to try, over the image's diagonal. Bundle adjustment closes such gaps.
FOCALS = {"pinhole": (0.35, 0.6, 1.0, 1.8, 3.5, 8.0), "fisheye": (0.16, 0.25, 0.4)}
VIEWS_TO_JUDGE_BY = 3
ROUGH_PARAMETERS = ("fx", "fy", "cx", "cy", "k1", "k2", "k3")
# Wide enough for any real lens, and keeps a view that says nothing of them solvable.
COEFFICIENT_SIGMA = 1.0
# A view that fits this much worse than most may have settled on its mirror pose.
SUSPECT = 2.0
ITERATIONS = 30


@dataclass(frozen=True, eq=False)
class InitialCamera:
    """The views have their `pose` and `error_px`; `errors` has each point's, in pixels."""

    lens: LensUnknown
    observations: list[ObservedView]
    errors: Array
    focal_sigma: float
    """As a share of the focal length."""


def initial_camera(observations: ObservedViews, held: HeldLens) -> InitialCamera:
    """The rough lens is a fisheye, which can follow any lens, unless coefficients are held."""
    largest = sorted(observations, key=len, reverse=True)[:VIEWS_TO_JUDGE_BY]
    guess = min(
        _guesses(largest, held),
        key=lambda lens: sum(np.log(resected(lens, each).error_px + 1e-3) for each in largest),
    )
    posed = [resected(guess, each) for each in observations]
    if not held.has_distortion:
        pixels = np.vstack([each.detection.pixels for each in observations])
        guess = as_model(guess, "fisheye", float(angles_of(guess, pixels).max(initial=0.1)))
        held = replace(held, values={n: v for n, v in held.values.items() if n[0] in "fc"})
    prior = weak_prior(guess, CENTRE_SIGMA, COEFFICIENT_SIGMA)
    solid = not all(is_flat(each.detection.points) for each in largest)
    tied = guess.fx == guess.fy and not (solid or len(observations) > 2)
    start = _adjusted(held.unknown(guess, ROUGH_PARAMETERS, tied, prior), posed)

    limit = SUSPECT * np.median([each.error_px for each in start.observations])
    tried = [resected(start.lens.lens, s) if s.error_px > limit else s for s in start.observations]
    pairs = list(zip(start.observations, tried, strict=True))
    if any(new.error_px < 0.8 * old.error_px for old, new in pairs):
        return _adjusted(start.lens, [min(pair, key=lambda each: each.error_px) for pair in pairs])
    return start


def _guesses(observations: ObservedViews, held: HeldLens) -> Iterator[Lens]:
    """The DLT of each view that has one, and a ladder of focal lengths."""
    size = observations[0].size
    solid = [each for each in observations if not is_flat(each.detection.points)]
    lenses = [dlt_lens(each.built_points, each.detection.pixels, size) for each in solid]
    for model, shares in FOCALS.items():
        for focal in np.hypot(*size) * np.array(shares):
            plain = (0.0,) * len(COEFFICIENTS[model])
            lenses.append(Lens(model, size, focal, focal, size[0] / 2, size[1] / 2, plain))
    tried = set()
    for lens in filter(None, lenses):
        if held.has_distortion and held.model:
            plain = (0.0,) * len(COEFFICIENTS[held.model])
            lens = replace(lens, model=held.model, distortion=plain)
        if (lens := held.unknown(lens, ()).lens) not in tried:
            tried.add(lens)
            yield lens


def resected(lens: Lens, observed: ObservedView) -> ObservedView:
    """The view with the pose that this lens gives it, and its reprojection error there."""
    points, pixels = observed.built_points, observed.detection.pixels
    pose = resect(lens, points, pixels)
    if pose is None:
        ahead = points.mean(axis=0) - (0, 0, 3 * np.ptp(points, axis=0).max())
        return replace(observed, pose=Pose(np.eye(3), ahead), error_px=np.inf)
    error_px = np.median(distances(lens.project(pose.apply(points)) - pixels))
    return replace(observed, pose=pose, error_px=float(error_px))


def _adjusted(lens: LensUnknown, observations: ObservedViews) -> InitialCamera:
    views = {each.frame: each.pose.inverse() for each in observations}
    problem = problem_of(observations, [lens], [PoseUnknown(Pose.identity(), ())], views)
    fit = adjust(problem, iterations=ITERATIONS)
    errors, shift = distances(fit.residuals), centred_from_target(observations)
    parts = zip(observations, fit.problem.views, split(errors, observations), strict=True)
    solved = [
        replace(each, pose=view.pose.inverse() @ shift, error_px=float(np.median(own)))
        for each, view, own in parts
    ]
    focal_sigma = float(np.sqrt(fit.covariance[0, 0]) / abs(fit.problem.lens(0).fx))
    return InitialCamera(fit.problem.lenses[0], solved, errors, focal_sigma)


LEFT_HANDED = Notice(
    "The surveyed points form a left-handed frame, so the rig's world is theirs with Y negated.",
    "If instead v counts upwards from the bottom of the image, this rig is upside down: run "
    "again with --v-up.",
)
# One frame must beat the other by more than one wrong point could, and by this share.
LEAST_GAIN = 0.05
# If a view fits to this share of its points' spread, and its mirror image fits the same lens this
# many times worse, the mirror image needs no solve of its own.
CLOSE, PLAIN = 0.003, 20.0


def initial_in_field(
    cameras: Sequence[ObservedViews], held: Held, names: Sequence[str]
) -> tuple[list[InitialCamera], bool]:
    """Every camera's start, and whether Y had to be negated.

    A mirrored field fits no real camera, unless it is flat, and then it does no harm.
    """
    direct = [initial_camera(own, lens) for own, lens in zip(cameras, held.lenses, strict=True)]
    reach = shape_of(np.vstack([each.detection.points for own in cameras for each in own]))[1]
    if reach[2] < 1e-6 * reach[0] or all(map(_plainly_direct, direct)):
        return direct, False
    mirrored = [
        initial_camera([_mirrored(each) for each in own], lens)
        for own, lens in zip(cameras, held.lenses, strict=True)
    ]
    votes = []
    for pair in zip(direct, mirrored, strict=True):
        right, left = capped_squares([start.errors for start in pair])
        clear = abs(right - left) > max(1.5 * CAP**2, LEAST_GAIN * min(right, left))
        votes.append(np.sign(right - left) if clear else 0)
    if 1 in votes and -1 in votes:
        raise ReliefError(
            f'Camera "{names[votes.index(1)]}" sees the field as the mirror image of what camera '
            f'"{names[votes.index(-1)]}" sees. In the tables of one of them, v counts upwards or '
            "u and v are swapped."
        )
    return (mirrored, True) if 1 in votes else (direct, False)


def _plainly_direct(start: InitialCamera) -> bool:
    observed = max(start.observations, key=len)
    if observed.error_px > CLOSE * np.hypot(*observed.detection.pixels.std(axis=0)):
        return False
    return (
        PLAIN * observed.error_px < resected(start.lens.lens, _mirrored(observed)).error_px < np.inf
    )


def _mirrored(observed: ObservedView) -> ObservedView:
    points = observed.detection.points * (1, -1, 1)
    return replace(observed, detection=replace(observed.detection, points=points))


# A start needs only to be near, so a pose is found from this many of a view's points.
POINTS_FOR_A_POSE = 40
# A lens that is only a guess misplaces good points by up to this share of their spread.
POSE_TOLERANCE = 0.1
POSE_TRIALS = 200
# The solver fails on points that span less than this angle, in radians, as through a microscope.
# They show next to no perspective, so they are solved as if nearer, and then moved back.
NARROWEST = 0.005


def dlt_lens(points: Array, pixels: Array, size: Size) -> Lens | None:
    """A pinhole lens by the normalised direct linear transform (DLT).

    The 3 x 4 matrix P of `pixel ~ P (point, 1)` is the null vector of two equations for each point,
    and factors as K [R | t]. None if the points do not determine it, as when they are coplanar.
    """
    (world, _, _), (image, centre, scale) = _normalised(points), _normalised(pixels)
    world = np.column_stack([world, np.ones(len(world))])
    rows = np.zeros((len(world), 2, 12))
    rows[:, 0, :4] = rows[:, 1, 4:8] = world
    rows[:, :, 8:] = -image[:, :, None] * world[:, None, :]
    values, vectors = np.linalg.eigh(np.einsum("nai,naj->ij", rows, rows))
    if values[1] < 10 * values[0] + 1e-10 * values[-1]:  # a second solution fits about as well
        return None
    across, down, ahead = vectors[:, 0].reshape(3, 4)[:, :3]
    length = ahead @ ahead
    if length < 1e-12:
        return None
    # The rows are fx r1 + cx r3, fy r2 + cy r3 and r3, for the orthonormal rows r of a rotation.
    cx, cy = np.array([across @ ahead, down @ ahead]) / length * scale + centre
    fx, fy = (np.linalg.norm(np.cross(row, ahead)) / length * scale for row in (across, down))
    if not 0.25 * fy < fx < 4 * fy:
        return None
    return Lens("pinhole", size, float(fx), float(fy), float(cx), float(cy))


def resect(lens: Lens, points: Array, pixels: Array) -> Pose | None:
    """camera_from_target by robust space resection (PnP), for any target and lens."""
    some = np.random.default_rng(0).permutation(len(points))[:POINTS_FOR_A_POSE]
    rays, points = lens.directions(pixels[some]), points[some]
    seen = np.isfinite(rays[:, 0])
    if seen.sum() < 4:
        return None
    # The solver wants a pinhole, so one is turned to face the points.
    forward = unit(rays[seen].mean(axis=0))
    facing = looking_at(np.zeros(3), forward, np.eye(3)[np.abs(forward).argmin()])
    rays = facing.apply(rays)
    ahead = rays[:, 2] > 0.2
    if ahead.sum() < 4:
        return None
    image, (world, centre, scale) = rays[ahead, :2] / rays[ahead, 2:], _normalised(points[ahead])
    spread = _normalised(image)[2]
    nearer = max(NARROWEST / spread, 1.0)
    pose = resection(world, nearer * image, POSE_TOLERANCE * nearer * spread, POSE_TRIALS)
    if pose is None:
        return None
    pose = Pose.from_translation(pose.rotation, pose.translation * (1, 1, nearer))
    return facing.inverse() @ Pose(pose.rotation, pose.position * scale + centre)


def rigid_fit(a: Array, b: Array) -> Pose:
    """The b_from_a that best takes N points of `a` to those of `b` (Kabsch's method)."""
    rotation = nearest_rotation((b - b.mean(axis=0)).T @ (a - a.mean(axis=0)))
    return Pose(rotation, a.mean(axis=0) - b.mean(axis=0) @ rotation)


def _normalised(values: Array) -> tuple[Array, Array, float]:
    centre = values.mean(axis=0)
    scale = float(np.sqrt(np.mean(np.sum((values - centre) ** 2, axis=1)))) or 1.0
    return (values - centre) / scale, centre, scale
