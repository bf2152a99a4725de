"""Finds out whether a surveyed field's frame is left-handed, and starts the cameras in it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.calibration.holding import Held
from calib.calibration.sighting import Sighting, shape_of
from calib.calibration.start import Start, placed_by, start_camera
from calib.calibration.statistics import CAP, capped_squares
from relief_core.errors import ReliefError
from relief_core.progress import Notice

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


def start_field(
    cameras: Sequence[Sequence[Sighting]], held: Held, names: Sequence[str]
) -> tuple[list[Start], bool]:
    """Every camera's start, and whether Y had to be negated.

    A mirrored field fits no real camera, unless it is flat, and then it does no harm.
    """
    direct = [start_camera(own, lens) for own, lens in zip(cameras, held.lenses, strict=True)]
    reach = shape_of(np.vstack([each.detection.points for own in cameras for each in own]))[1]
    if reach[2] < 1e-6 * reach[0] or all(map(_plainly_direct, direct)):
        return direct, False
    mirrored = [
        start_camera([_mirrored(each) for each in own], lens)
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


def _plainly_direct(start: Start) -> bool:
    sighting = max(start.sightings, key=len)
    if sighting.misfit > CLOSE * np.hypot(*sighting.detection.pixels.std(axis=0)):
        return False
    return PLAIN * sighting.misfit < placed_by(start.lens.lens, _mirrored(sighting)).misfit < np.inf


def _mirrored(sighting: Sighting) -> Sighting:
    points = sighting.detection.points * (1, -1, 1)
    return replace(sighting, detection=replace(sighting.detection, points=points))
