"""Reads every camera's views: finds the target in photographs, or takes measured points."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calib.calibration import surveyed
from calib.calibration.inputs import TABLE_SUFFIXES, CameraInput, Shot
from calib.calibration.naming import tie_views
from calib.calibration.options import CalibrateOptions
from calib.calibration.sighting import Sighting, measured_detection
from calib.targets.target import Target, TargetNotFound
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError, UsageError
from relief_core.options import DEFAULT_MEMORY, memory_bytes
from relief_core.raster.images import colour, open_image
from relief_core.raster.sources import grey, overview
from relief_core.threads import in_parallel, threads_within

# The report shows a lone photograph large, and each of many small.
LARGE_PICTURE, SMALL_PICTURE = 1100, 520
# What looking for a target takes, beside the image itself.
BYTES_PER_PIXEL = 40


@dataclass(frozen=True, eq=False)
class Readings:
    """`target` is None for a surveyed field, whose points carry their own names."""

    sightings: list[Sighting]
    target: Target | None
    units: str | None


def read_views(cameras: Sequence[CameraInput], options: CalibrateOptions) -> Readings:
    moments = tie_views([[shot.name for shot in camera.shots] for camera in cameras])
    nothing = measured_detection((), np.empty((0, 3)), np.empty((0, 2)))
    sizes = options.size * len(cameras) if len(options.size) == 1 else options.size
    jobs = [
        (shot, Sighting(index, view, shot.name, sizes[index] if sizes else (0, 0), nothing))
        for index, camera in enumerate(cameras)
        for shot, view in zip(camera.shots, moments[index], strict=True)
    ]
    kinds = {shot.is_image: shot.name for shot, _ in jobs}
    if len(kinds) > 1:
        raise UsageError(
            f"{kinds[True]} is a photograph and {kinds[False]} is not. Give photographs for "
            "every camera, or measured points for every camera."
        )
    return _photographs(jobs, options) if True in kinds else _measured(jobs, options)


def _measured(jobs: Sequence[tuple[Shot, Sighting]], options: CalibrateOptions) -> Readings:
    if not options.size:
        raise UsageError("Measured points do not tell the image's size. Add --size WIDTHxHEIGHT.")
    if options.pre:
        raise UsageError("--pre works on photographs, and the cameras give measured points.")
    target = options.target if hasattr(options.target, "relabellings") else None
    field = None if target or options.target is None else surveyed.read_field(options.target)
    views = [surveyed.read_measured(shot, field, each.size, options.v_up) for shot, each in jobs]
    found, units = surveyed.in_one_unit(views, target.units if target else options.units)
    sightings = [replace(each, detection=d) for (_, each), d in zip(jobs, found, strict=True)]
    return Readings(sightings, target, units)


def _photographs(jobs: Sequence[tuple[Shot, Sighting]], options: CalibrateOptions) -> Readings:
    from restore.framework.chain import prepare_image

    target, memory = _pattern(options), memory_bytes(DEFAULT_MEMORY)
    longest = LARGE_PICTURE if len(jobs) <= 4 else SMALL_PICTURE

    def look(job: tuple[Shot, Sighting]) -> Sighting:
        shot, sighting = job
        image = open_image(shot.content, name=shot.name)
        if options.size and image.size != sighting.size:
            raise ReliefError(f"{shot.name} is {_shown(image.size)}, not {_shown(sighting.size)}.")
        source = prepare_image(image, options.pre, memory).source
        picture = _as_bytes(overview(grey(colour(image)), longest)[0])
        sighting = replace(sighting, size=image.size, picture=picture)
        try:
            return replace(sighting, detection=target.detect(source))
        except TargetNotFound as error:
            return replace(sighting, left_out=str(error))

    width, height = open_image(jobs[0][0].content, name=jobs[0][0].name).size
    threads = threads_within(memory, BYTES_PER_PIXEL * width * height)
    sightings = list(in_parallel(look, jobs, "Finding the target", threads))
    return Readings(_of_one_size(sightings), target, target.units)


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


def _of_one_size(sightings: list[Sighting]) -> list[Sighting]:
    """A stray picture without the target may have any size; it is given its camera's."""
    sizes: dict[int, Size] = {}
    for camera in {each.camera for each in sightings}:
        found = [each for each in sightings if each.camera == camera and not each.left_out]
        for sizes[camera], _ in Counter(each.size for each in found).most_common(1):
            if odd := next((each for each in found if each.size != sizes[camera]), None):
                turned = odd.size[::-1] == sizes[camera]
                raise ReliefError(
                    f"{odd.name} is {_shown(odd.size)}, but its camera's other photographs are "
                    f"{_shown(sizes[camera])}. "
                    + ("It seems to have been rotated; use" if turned else "Leave it out, or use")
                    + " the original file."
                )
    return [replace(each, size=sizes.get(each.camera, each.size)) for each in sightings]


def _shown(size: Size) -> str:
    return f"{size[0]} x {size[1]}"


def _as_bytes(pixels: Array) -> Array:
    """Brightened, so that a dark photograph shows too."""
    values = np.nan_to_num(pixels[..., 0])
    return np.clip(values * 255 / max(np.percentile(values, 99), 32), 0, 255).astype(np.uint8)
