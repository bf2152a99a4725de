"""A block whose poses are given, by a rig or a table: its cameras, tied together and checked."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calib.adjustment.problem import LensUnknown
from calib.cameras.assignment import (
    RECONSTRUCTIONS,
    at_sizes_of,
    camera_for_image,
    cameras_named_after,
    reconstructions,
)
from calib.cameras.block_covariance import BlockCovariance
from calib.cameras.earth import cartesian, lifted
from calib.cameras.frame import FrameCamera
from calib.cameras.pair import FramePair, root
from calib.cameras.rig import FLAT, Rig
from calib.cameras.satellite_rig import SatelliteRig
from calib.control.map_frame import world_crs
from calib.control.naming import path_of
from calib.control.positions import read_positions, with_unit_of_heights
from calib.control.ties import LEAST_TIES
from calib.formats.files import read_rig
from calib.formats.rpc import read_rpc
from calib.formats.satellite_rig import satellite_rig_in
from calib.orientation.absolute.pose_table import at_heights_of, with_listed_poses
from calib.orientation.block.model import Model
from calib.orientation.block.options import BlockOptions
from calib.orientation.block.pairs import Pair, linked
from calib.orientation.block.photos import Photo, Pixels
from calib.orientation.block.posed import PosedBlock, corrected_cameras
from calib.orientation.block.satellites.scenes import Scenes
from calib.orientation.block.satellites.ties import tie_scenes
from calib.orientation.block.tracks import tracks_of
from calib.orientation.block.tying import UNMATCHED, found_features
from calib.orientation.given import DOUBTFUL_ERROR, WRONG_ERROR, error_scale
from calib.orientation.known import Known, with_rig_on_map
from calib.orientation.relative.lenses import lens_from_maker
from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import WGS84, same_crs
from relief_core.output import PathLike

# A feature has a point if it lies within this many of its sigmas of where that projects.
MOST_SIGMAS = 12.0

LeftOut = dict[str, str]


class MisfitError(ReliefError):
    """The images do not fit the poses that were given."""


def given_block(
    options: BlockOptions, poses: PathLike | None, known: Known, photos: Sequence[Photo]
) -> tuple[PosedBlock, LeftOut] | None:
    """With why each other image is left out. None if the poses have yet to be found."""
    name = "the rig" if isinstance(options.rig, Rig | SatelliteRig) else str(options.rig)
    if poses is None and (satellites := satellite_rig_in(options.rig)):
        return _of_satellites(satellites, name, photos, options, known.crs)
    sizes = list(dict.fromkeys(photo.size for photo in photos))
    whole = None if options.rig is None else read_rig(options.rig, image_sizes=sizes)
    if poses is None:
        found = _from_rig(whole, name, photos) if whole and whole.posed else None
        return found and _tied(*found, name, options, known)
    found = _from_table(poses, whole, name, photos, known.crs)
    try:
        return found and _tied(*found, str(poses), options, known)
    except MisfitError:
        if read_positions(poses, list(map(path_of, photos)), known.crs).angles_named:
            raise
    progress.warn(
        f"The angles in {poses} do not fit the images as omega, phi and kappa.",
        "They may be yaw, pitch and roll, so only the positions are used. A header would tell.",
    )
    return None


def _from_rig(
    whole: Rig, name: str, photos: Sequence[Photo]
) -> tuple[Rig, list[Photo], LeftOut] | None:
    """Of a file with several reconstructions, the one that has the most of the images."""
    named = cameras_named_after(whole, photos)
    if len(named) < 2:
        return None
    left_out = {p.name: f"{name} has no camera for it." for p in photos}
    part_of = {each: n for n, part in enumerate(reconstructions(whole)) for each in part}
    parts = {image: part_of.get(whole.cameras[camera].name) for image, camera in named.items()}
    largest = Counter(parts.values()).most_common(1)[0][0]
    for image, part in parts.items():
        del left_out[photos[image].name]
        if part != largest:
            left_out[photos[image].name] = f"It is in a separate reconstruction of {name}."
            del named[image]
    placed = [photos[image] for image in named]
    rest = {key: value for key, value in whole.provenance.items() if key != RECONSTRUCTIONS}
    rig = replace(whole.part(list(named.values())), provenance=rest)
    return at_sizes_of(rig, placed, name), placed, left_out


def _from_table(
    path: PathLike, whole: Rig | None, name: str, photos: Sequence[Photo], crs: str | None
) -> tuple[Rig, list[Photo], LeftOut] | None:
    last_resort = whole.crs if whole else None
    listed = read_positions(path, list(map(path_of, photos)), crs, last_resort)
    placed = [photo for n, photo in enumerate(photos) if listed.fix(n)]
    if len(placed) < 2:
        return None
    listed = read_positions(path, list(map(path_of, placed)), crs, last_resort)
    listed = with_unit_of_heights(listed, [photo.tags.altitude for photo in placed])
    if not listed.has_poses:
        return None
    if not (lenses := _lenses(whole, name, placed)):
        progress.note(f"With no --rig for the lenses, only the positions of {path} are used.")
        return None
    absent = {p.name: f"{listed.name} has no row for it." for p in set(photos) - set(placed)}
    rig = with_listed_poses(lenses, listed, [photo.name for photo in placed])
    return rig, placed, dict(sorted(absent.items()))


def _lenses(whole: Rig | None, name: str, photos: Sequence[Photo]) -> Rig | None:
    """A camera for each image. Those with one lens share its error, and the poses have none."""
    cameras, roots = [], {}
    for photo in photos:
        if whole:
            own = camera_for_image(whole, photo, None, name, flag=None).with_poses([None])
            lens, spread = own.cameras[0].lens, own.covariance
        elif by_maker := lens_from_maker(photo):
            lens, spread = by_maker
        else:
            return None
        cameras.append(FrameCamera(photo.name, lens))
        if lens not in roots:
            roots[lens] = root(np.zeros((len(lens.parameters),) * 2) if spread is None else spread)
    rig = Rig(tuple(cameras), whole.units if whole else None)
    if not (total := sum(map(len, roots.values()))):
        return rig
    responses, start = {}, 0
    for lens, errors in roots.items():
        responses[lens] = np.pad(errors.T, ((0, 6), (start, total - start - len(errors))))
        start += len(errors)
    held = np.empty((0, 2), int), np.empty((0, 6, 6))
    shared = tuple(responses[camera.lens] for camera in cameras)
    return replace(rig, block=BlockCovariance(shared, *held, np.arange(len(cameras))))


def _tied(
    given: Rig,
    photos: list[Photo],
    left_out: LeftOut,
    name: str,
    options: BlockOptions,
    known: Known,
) -> tuple[PosedBlock, LeftOut]:
    known = with_rig_on_map(known, given)
    rig = known.cameras
    assert isinstance(rig, Rig)
    features, reasons = found_features(Pixels.of(photos, options.mask, options.pre, options.budget))
    positions = np.array([camera.camera_from_world.position for camera in rig.cameras])
    if not (links := linked(features, positions) if len(features) > 1 else {}):
        raise ReliefError(
            "No two of the images match. They must overlap by more than half, and show a surface "
            "with texture."
        )
    block = PosedBlock(photos, rig, tracks_of(features, links), np.empty((0, 3)))
    if known.original:
        ends = list(max(links, key=lambda pair: len(links[pair].indexes)))
        pair = rig.selected(ends)
        moved = at_heights_of(pair, known.original.selected(ends), block.shared(*ends))
        after, before = (each.cameras[0].camera_from_world.position[2] for each in (moved, pair))
        block = replace(block, rig=(rig := replace(lifted(rig, after - before), earth=FLAT)))
    reasons = _misfits(block, rig, list(links), name) | reasons
    kept = np.array([image not in reasons for image in range(len(photos))])
    left_out |= {photos[image].name: reasons[image] for image in sorted(reasons)}
    ties, rig = block.ties[kept[block.ties.image]], rig.part(np.flatnonzero(kept).tolist())
    ties = replace(ties, image=(np.cumsum(kept) - 1)[ties.image])
    world, frame = cartesian(replace(rig, covariance=None, block=None))
    lenses = list(dict.fromkeys(camera.lens for camera in world.cameras))
    lens_of = np.array([lenses.index(camera.lens) for camera in world.cameras])
    poses = {n: camera.camera_from_world for n, camera in enumerate(world.cameras)}
    model = Model(tuple(map(LensUnknown, lenses)), lens_of, poses, ties, block.points)
    points, agree = model.triangulated(ties, MOST_SIGMAS)
    for caveat in rig.caveats:
        progress.warn(caveat.message, caveat.remedy)
    if rig.covariance is None and not rig.block:
        progress.note("The rig states no uncertainty, so the sigma leaves out most of its error.")
    placed = [photo for photo, fits in zip(photos, kept, strict=True) if fits]
    return PosedBlock(placed, rig, ties[agree], frame.to_map(points) if frame else points), left_out


def _misfits(block: PosedBlock, rig: Rig, links: Sequence[Pair], name: str) -> dict[int, str]:
    """Why each image cannot be used that matches none, or fits too few of those that it matches."""
    bare, errors = replace(rig, covariance=None, block=None), {}
    for pair in links:
        if len(ties := block.shared(*pair)) >= LEAST_TIES:
            cameras = FramePair.of(bare.selected(pair))
            each = np.nan_to_num(cameras.reprojection_errors(ties.left, ties.right), nan=np.inf)
            errors[pair] = float(np.median(each)) / error_scale(cameras)
    own: list[list[float]] = [[] for _ in block.photos]
    for pair, error in errors.items():
        for image in pair:
            own[image].append(error)
    reasons = {
        image: f"It does not fit its pose in {name}: the epipolar error is over {WRONG_ERROR:g} px."
        if each
        else UNMATCHED
        for image, each in enumerate(own)
        if not each or np.mean(np.less(each, WRONG_ERROR)) < 1 / 3
    }
    again = "`relief adjust` finds them from the images."
    if 2 * (len(own) - len(reasons)) <= sum(map(bool, own)) or len(own) - len(reasons) < 2:
        raise MisfitError(
            f"Most of the images do not fit their poses in {name}. Check its names, its angles "
            f"and the lenses; or leave the poses out, so that {again}"
        )
    usual = np.median([error for pair, error in errors.items() if not reasons.keys() & set(pair)])
    if usual > DOUBTFUL_ERROR:
        progress.warn(
            f"The cameras fit poorly: the epipolar error of the tie points is {usual:.1f} px.",
            f"The heights may be out by as much disparity. Leave the poses out, so that {again}",
        )
    return reasons


def _of_satellites(
    whole: SatelliteRig, name: str, photos: Sequence[Photo], options: BlockOptions, crs: Any
) -> tuple[PosedBlock, LeftOut]:
    found, left_out = {}, {}
    for photo in photos:
        try:
            if not (rpc := read_rpc(photo)):
                raise ReliefError("It has no RPC model.")
            found[photo] = whole.index_of(photo, rpc, name)
        except ReliefError as error:
            left_out[photo.name] = str(error)
    if len(found) < 2:
        reasons = " ".join(f"{each}: {why}" for each, why in list(left_out.items())[:2])
        raise ReliefError(f"{name} corrects fewer than two of the images. {reasons}")
    chosen, placed = list(found.values()), list(found)
    cameras = tuple(whole.cameras[index] for index in chosen)
    rig = replace(whole, cameras=cameras, covariance=whole.joint(chosen))
    if crs and not same_crs(crs, rig.crs):
        middle = cameras[0].anchors[:, :3].mean(axis=0)
        rig = replace(rig, crs=world_crs(middle, WGS84, crs)[0])
    pixels = Pixels.of(placed, options.mask, options.pre, options.budget)
    tied = tie_scenes(Scenes(corrected_cameras(placed, rig), pixels))
    if not len(tied.tracks):
        raise ReliefError(f"No two of the satellite images could be tied. {tied.reasons[0]}")
    return PosedBlock(placed, rig, tied.tracks, tied.points), left_out
