"""Finds the target in every camera's photographs, or in the best frames of its recording."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from calib.calibration import picking
from calib.calibration.inputs import TABLE_SUFFIXES, CameraInput, Shot
from calib.calibration.observations import ObservedView
from calib.calibration.options import CalibrateOptions
from calib.targets.photo import check_size
from calib.targets.target import Detection, Target, TargetNotFound
from relief_core import progress
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError, UsageError
from relief_core.frames.files import FrameReader
from relief_core.frames.options import SPLITS
from relief_core.options import DEFAULT_MEMORY, memory_bytes
from relief_core.raster.images import Image, colour
from relief_core.raster.sources import grey, overview
from relief_core.raster.stereo_files import both_views
from relief_core.threads import in_parallel, threads_within
from restore.framework.chain import prepare_image

# The report shows a lone photograph large, and each of many small.
LARGE_PICTURE, SMALL_PICTURE = 1100, 520
# What looking for a target takes, beside the image itself.
BYTES_PER_PIXEL = 40
# A recording is cut into so many parts, and the target sought in one frame of each; and into the
# second number if fewer than this many frames come of that.
PARTS, ENOUGH_PICKED = (60, 240), 10
# No one sensor is this many times as wide as it is high.
WIDEST_FRAME = 2.3
# In two views of one frame, the points' shifts vary by less than this share of their spread.
ALIKE = 0.3

Job = tuple[Shot, ObservedView]


def find_target(
    cameras: Sequence[CameraInput], jobs: Sequence[Job], options: CalibrateOptions
) -> tuple[list[ObservedView], Target]:
    target = _pattern(options)
    if any(camera.is_recording for camera in cameras):
        views = _from_recording(cameras, jobs, target, options)
    else:
        views = _detected(jobs, target, options, strict=True)
    if len(cameras) == 1:
        _refuse_two_views(jobs, views, target)
    return _of_one_size(views), target


def _detected(
    jobs: Sequence[Job], target: Target, options: CalibrateOptions, strict: bool
) -> list[ObservedView]:
    """Unless `strict`, an image that cannot be read is passed over."""
    memory, reader = memory_bytes(DEFAULT_MEMORY), FrameReader()
    longest = LARGE_PICTURE if len(jobs) <= 4 else SMALL_PICTURE
    # The two views of one frame are read together, and each video from its start to its end.
    ordered = sorted(jobs, key=lambda job: job[1].frame)

    def opened() -> Iterator[tuple[Image | ReliefError, ObservedView]]:
        for shot, observed in ordered:
            try:
                image = reader.open(shot.content, shot.name)
                if shot.side is not None:
                    image = both_views(image, options.split)[shot.side]
                yield image, observed
            except ReliefError as error:
                yield error, observed

    def look(job: tuple[Image | ReliefError, ObservedView]) -> ObservedView:
        image, observed = job
        if isinstance(image, Image):
            check_size(*image.size)  # before seconds go into its picture
        try:
            if isinstance(image, ReliefError):
                raise image
            picture = _as_bytes(overview(grey(colour(image)), longest)[0])
        except ReliefError as error:
            if strict:
                raise
            return replace(observed, left_out=str(error))
        assert isinstance(image, Image)
        if options.size and image.size != observed.size:
            raise ReliefError(f"{image.name} is {_shown(image.size)}, not {_shown(observed.size)}.")
        observed = replace(observed, size=image.size, picture=picture)
        try:
            found = target.detect(prepare_image(image, options.pre, memory))
            return replace(observed, detection=found)
        except TargetNotFound as error:
            return replace(observed, left_out=str(error))

    sizes = (image.size for image, _ in opened() if isinstance(image, Image))
    threads = threads_within(memory, BYTES_PER_PIXEL * int(np.prod(next(sizes, (1, 1)))))
    views = in_parallel(look, opened(), "Finding the target", threads, len(jobs))
    return sorted(views, key=lambda each: each.camera)


def _from_recording(
    cameras: Sequence[CameraInput], jobs: Sequence[Job], target: Target, options: CalibrateOptions
) -> list[ObservedView]:
    """A frame is as unsteady as the worst of its views. Those that are not picked are dropped."""
    measured: dict[int, float] = {}
    for camera in cameras:
        if not camera.shots[0].side:
            contents = (id(shot.content) for shot in camera.shots)
            measured |= dict(zip(contents, picking.unsteadiness(camera.shots), strict=True))
    scores: dict[int, float] = {}
    for shot, observed in jobs:
        scores[observed.frame] = max(scores.get(observed.frame, 0), measured[id(shot.content)])
    views: list[ObservedView] = []
    for parts in PARTS:
        fresh = picking.steadiest(scores, parts) - {each.frame for each in views}
        views += _detected([job for job in jobs if job[1].frame in fresh], target, options, False)
        chosen = picking.picked(views, scores)
        found = {each.frame for each in views if not each.left_out}
        if len(chosen) >= ENOUGH_PICKED or 2 * len(found) > parts or len(scores) <= parts:
            break
    kept = [each for each in views if each.frame in chosen and not each.left_out]
    # A camera that never found the target keeps its views, which say why.
    kept += [each for each in views if all(each.camera != other.camera for other in kept)]
    if chosen:
        progress.note(f"Picked {len(chosen)} sharp, still and varied frames of {len(scores)}.")
    return sorted(kept, key=lambda each: (each.camera, each.frame))


def _refuse_two_views(jobs: Sequence[Job], views: Sequence[ObservedView], target: Target) -> None:
    """Frames in which the target was mostly missed, or that are very wide, may hold a pair."""
    missed = 2 * sum(bool(each.left_out) for each in views) > len(views)
    width, height = views[0].size
    splits = SPLITS if missed else SPLITS[:1] if width > WIDEST_FRAME * height else ()
    tried = {each.frame for each in views[:: len(views) // 3 + 1] if each.picture is not None}
    for shot in (shot for shot, observed in jobs if observed.frame in tried):
        for split in splits:
            try:
                halves = both_views(FrameReader().open(shot.content, shot.name), split)
                first, second = (target.detect(half) for half in halves)
            except ReliefError:
                continue
            if any(_is_shifted(first, way) for way in target.relabellings(second, first)):
                raise ReliefError(
                    f"{shot.name} shows the target in each half, so it seems to hold both views "
                    f"of a stereo pair. Add --split {split}."
                )


def _is_shifted(first: Detection, second: Detection) -> bool:
    _, rows, others = np.intersect1d(first.ids, second.ids, return_indices=True)
    if 2 * len(rows) < min(len(first.ids), len(second.ids)):
        return False
    shifts = first.pixels[rows] - second.pixels[others]
    return bool(np.hypot(*shifts.std(axis=0)) < ALIKE * np.hypot(*first.pixels[rows].std(axis=0)))


def _pattern(options: CalibrateOptions) -> Target:
    from calib.targets.spec import parse_target

    given = options.target
    if given is None:
        raise UsageError("Say what the photographs show, such as --target corner:25mm.")
    if options.units or options.v_up:
        flag = "--units" if options.units else "--v-up"
        raise UsageError(f"{flag} is for tables of points, and the cameras give photographs.")
    if hasattr(given, "detect"):
        return given
    if not isinstance(given, str | os.PathLike) or Path(given).suffix.lower() in TABLE_SUFFIXES:
        raise UsageError(
            "Surveyed points cannot be found in photographs. Give each camera a table of id, u, "
            "v, or name a pattern such as corner:25mm as --target."
        )
    return parse_target(given)


def _of_one_size(observations: list[ObservedView]) -> list[ObservedView]:
    """A stray picture without the target may have any size; it is given its camera's."""
    sizes: dict[int, Size] = {}
    for camera in {each.camera for each in observations}:
        found = [each for each in observations if each.camera == camera and not each.left_out]
        for sizes[camera], _ in Counter(each.size for each in found).most_common(1):
            if odd := next((each for each in found if each.size != sizes[camera]), None):
                turned = odd.size[::-1] == sizes[camera]
                raise ReliefError(
                    f"{odd.name} is {_shown(odd.size)}, but its camera's other photographs are "
                    f"{_shown(sizes[camera])}. "
                    + ("It seems to have been rotated; use" if turned else "Leave it out, or use")
                    + " the original file."
                )
    return [replace(each, size=sizes.get(each.camera, each.size)) for each in observations]


def _shown(size: Size) -> str:
    return f"{size[0]} x {size[1]}"


def _as_bytes(pixels: Array) -> Array:
    """Brightened, so that a dark photograph shows too."""
    values = np.nan_to_num(pixels[..., 0])
    return np.clip(values * 255 / max(np.percentile(values, 99), 32), 0, 255).astype(np.uint8)
