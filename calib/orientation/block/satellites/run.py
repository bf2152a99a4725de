"""From satellite images to their pointing corrections."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.cameras.rpc import RpcCamera
from calib.cameras.satellite_rig import Correction, SatelliteRig
from calib.orientation.block.options import BlockOptions
from calib.orientation.block.photos import Photo, Pixels
from calib.orientation.block.satellites.adjustment import (
    Network,
    Solution,
    drifts,
    parts_in,
    solved,
    without_outliers,
)
from calib.orientation.block.satellites.control import (
    Marked,
    datum_sigma,
    read_marks,
    screened,
    surveyed_points,
)
from calib.orientation.block.satellites.result import SatelliteBlock
from calib.orientation.block.satellites.scenes import Models, Scenes, on_one_map
from calib.orientation.block.satellites.ties import tie_scenes
from calib.orientation.block.tracks import Tracks
from calib.orientation.satellite.pointing import height_bounds
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError, UsageError
from relief_core.geodesy.crs import parse_crs
from relief_core.geodesy.vertical import ELLIPSOID

# An error that varies by more than this over an image, in pixels, shows in its pairs' heights.
MOST_DRIFT = 0.5
# Shifts that the observations give less precision than this, in pixels^-2, rest on their priors.
FIXED = 0.5


def adjust_satellites(
    photos: Sequence[Photo], models: Models, broken: dict[str, str], options: BlockOptions
) -> SatelliteBlock:
    """`photos` are all that could be opened, and `broken` says why the others could not."""
    if options.positions is not None:
        raise UsageError("--positions does not apply to satellite images. Leave it out.")
    left_out = broken | models.left_out
    _need_two(len(models.found), left_out)
    cameras, far = on_one_map(models, None if options.crs is None else parse_crs(options.crs))
    usable, crs = list(cameras), next(iter(cameras.values())).crs
    marked = None if options.gcp is None else read_marks(options.gcp, photos, usable, crs)
    pixels = Pixels.of(usable, options.mask, options.pre, options.budget)
    scenes = Scenes(list(cameras.values()), pixels)
    tied, left_out = tie_scenes(scenes), left_out | far
    with progress.step("Adjusting"):
        seen = tied.tracks[~np.isin(tied.tracks.image, list(scenes.broken))]
        network, placed = joined_network(scenes.cameras, seen, tied.points)
        left_out |= {p.name: tied.reasons[n] for n, p in enumerate(usable) if n not in placed}
        _need_two(len(placed), left_out)
        assert network
        names = [usable[n].name for n in placed]
        return replace(
            adjusted(network, names, marked and marked.within(placed)), left_out=left_out
        )


def _need_two(count: int, left_out: dict[str, str]) -> None:
    if count < 2:
        reasons = " ".join(f"{name}: {reason}" for name, reason in list(left_out.items())[:4])
        raise ReliefError(f"No two of the satellite images could be tied together. {reasons}")


def joined_network(
    cameras: Sequence[RpcCamera], seen: Tracks, points: Array
) -> tuple[Network | None, list[int]]:
    """The network of the ties that fit, and which of the cameras it has."""
    placed, network = np.arange(len(cameras)), None
    while True:
        part = parts_in(seen, len(placed))
        joined = np.bincount(part)[part] > 1
        if not joined.any():
            return None, []
        seen = seen[joined[seen.image]]
        seen = seen[np.bincount(seen.point)[seen.point] > 1]
        numbers, point = np.unique(seen.point, return_inverse=True)
        seen = replace(seen, image=(np.cumsum(joined) - 1)[seen.image], point=point)
        placed, points = placed[joined], points[numbers]
        if network and joined.all():
            weights = np.zeros(points.shape)
            return replace(network, seen=seen, points=points, weights=weights), placed.tolist()
        network = without_outliers(
            Network.of_ties([cameras[n] for n in placed.tolist()], seen, points)
        )
        seen, points = network.seen, network.points


def adjusted(network: Network, names: Sequence[str], marked: Marked | None) -> SatelliteBlock:
    """The block of a network of sound ties, on its control if it has any."""
    solution = free = solved(network)
    control = marked and screened(marked, network, solution)
    datum, held = None, np.zeros(len(names), bool)
    if control and control.used.any():
        solution = solved(control.added_to(network))
        held |= (control.marked.shown & ~control.wrong)[control.used].any(axis=0)
        datum = control.marked.survey.height_datum
    if not (control and (control.used & control.marked.survey.has_height).any()):
        datum = ELLIPSOID
    seen, points = network.seen, solution.points[: len(network.points)]
    residuals = solution.residuals[: len(seen)]
    drift, sigma = drifts(network, residuals), datum_sigma(network, solution)
    part = parts_in(seen, len(names))
    parts = [tuple(np.flatnonzero(part == each).tolist()) for each in np.unique(part)]
    parts.sort(key=len, reverse=True)
    surveyed = surveyed_points(control, network, solution, names) if control else ()
    _tell(names, parts, held, drift, marked)
    _warn_if_hinged(free, solution, len(parts))
    placed_by = "control" if all(held[list(each)].any() for each in parts) else "rpc"
    cameras = [_near_ground(network, solution, image) for image in range(len(names))]
    rig = SatelliteRig(
        tuple(map(Correction.of, names, cameras, solution.shifts)),
        solution.covariance + np.diag(np.repeat(drift, 2) ** 2),
        cameras[0].crs,
        datum,
        float(np.sqrt(np.mean(np.sum(residuals**2, axis=1)))),
        {"made_by": "adjust", "placed_by": placed_by},
    )
    corrected = tuple(map(RpcCamera.perturbed, cameras, solution.shifts))
    evidence = seen, points, residuals, drift, surveyed
    return SatelliteBlock(rig, corrected, {}, tuple(parts), *evidence, placed_by, sigma)


def _near_ground(network: Network, solution: Solution, image: int) -> RpcCamera:
    own = network.seen[network.seen.image == image]
    heights = solution.points[own.point, 2] / network.metre
    return replace(network.cameras[image], heights=height_bounds(heights, own.pixels))


def _warn_if_hinged(free: Solution, final: Solution, parts: int) -> None:
    """Ties should leave open only the place of each part, which is three directions."""
    unfixed = [np.sum(np.linalg.eigvalsh(each.information) < FIXED) for each in (free, final)]
    if unfixed[0] > 3 * parts and unfixed[1]:
        progress.warn(
            "Some images share tie points only two at a time, so pairs may differ in height.",
            "The sigma allows for it. Add an image that overlaps both, or control in each pair.",
        )


def _tell(
    names: Sequence[str],
    parts: Sequence[tuple[int, ...]],
    held: Array,
    drift: Array,
    marked: Marked | None,
) -> None:
    if len(parts) > 1:
        firsts = ", ".join(f"{len(part)} images with {names[part[0]]}" for part in parts)
        progress.warn(
            f"The block falls into {len(parts)} parts that no tie points join: {firsts}.",
            "Each was adjusted by itself, so their heights may differ. Add images between them.",
        )
    loose = [names[part[0]] for part in parts if not held[list(part)].any()]
    if marked and loose and not marked.survey.check.all():
        progress.warn(
            f"No control point holds the images that are tied to {' or to '.join(loose)}.",
            "They lie where their RPC models put them, and the sigma allows for that.",
        )
    elif loose:
        progress.note(
            "With no control, the whole block may be shifted by the satellites' pointing error, "
            "usually some metres. The sigma allows for it; --gcp removes it."
        )
    if drift[worst := int(drift.argmax())] > MOST_DRIFT:
        progress.warn(
            f"The error of the RPC model of {names[worst]} varies by {drift[worst]:.1f} "
            "pixels over the image, which no shift can correct.",
            "The sigma allows for it. Smaller crops would fit better.",
        )
