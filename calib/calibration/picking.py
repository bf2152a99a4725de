"""Picks the frames of a recording to calibrate from: still, sharp, and unlike each other.

A rolling shutter, motion blur and a late camera all do harm in proportion to the motion, and a
hundred frames of one pose tell no more than one, though they would shrink the sigmas.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from calib.calibration.inputs import Shot
from calib.calibration.observations import ObservedView, ObservedViews
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.frames.files import FrameReader
from relief_core.raster.sources import grey, overview

# Motion is measured at up to this many places in a recording, on copies of this size.
MOST_MEASURED, SMALL_SIDE = 900, 400
# Motion under this many pixels a frame is noise, or as good as none.
STILL_PX = 0.5
# A frame is kept if its motion and its blur are within these factors of the lower quartile's.
MOTION_RATIO, BLUR_RATIO = 2.0, 1.35
LEAST_PICKED, MOST_PICKED = 6, 30
# Two frames are one pose if the target moved by less than this share of the image's diagonal.
SAME_POSE = 0.015


def unsteadiness(shots: Sequence[Shot]) -> Array:
    """For each of a camera's frames, its motion in pixels over its relative sharpness.

    The motion is the normal flow, sum |dI/dt| |grad I| / sum |grad I|^2, towards whichever
    neighbouring frame gives more. It is infinite at frames that were not measured.
    """
    stride, reader = -(-len(shots) // MOST_MEASURED), FrameReader()
    wanted = [n for n in range(len(shots)) if n % (3 * stride if stride > 1 else 1) < 3]
    motions, sharpness = np.full((len(shots) + 1,), np.nan), np.zeros(len(shots))
    before = np.empty(0), -2
    with progress.step("Measuring motion", len(wanted)) as step:
        for index in wanted:
            step.advance()
            try:
                small, factor = overview(grey(reader.open(shots[index].content)), SMALL_SIDE)
            except ReliefError:
                continue
            now = cv2.GaussianBlur(np.nan_to_num(small[..., 0]), (0, 0), 1.0)
            slope = np.hypot(*np.gradient(now))
            sharpness[index] = np.sum(slope**2)
            if before[1] == index - 1 and before[0].shape == now.shape and sharpness[index]:
                motions[index] = factor * np.sum(np.abs(now - before[0]) * slope) / sharpness[index]
            before = now, index
    around = np.fmax(motions[:-1], motions[1:])
    with np.errstate(all="ignore"):
        scores = (around + STILL_PX) * np.sqrt(sharpness.max() / sharpness)
    return np.nan_to_num(scores, nan=np.inf, posinf=np.inf)


def steadiest(scores: dict[int, float], parts: int) -> set[int]:
    """The frame of least score in each of so many equal parts of a recording."""
    frames = np.array(list(scores))
    groups = np.array_split(frames, min(parts, len(frames)))
    return {min(group.tolist(), key=scores.__getitem__) for group in groups}


def picked(views: ObservedViews, scores: dict[int, float]) -> set[int]:
    """The frames to use, among those in which the target was found."""
    frames: dict[int, list[ObservedView]] = {}
    for each in views:
        if not each.left_out:
            frames.setdefault(each.frame, []).append(each)
    if not frames:
        return set()
    blurs = [(each.camera, each.detection.blur) for own in frames.values() for each in own]
    sharp = {c: np.quantile([b for own, b in blurs if own == c], 0.25) for c, _ in blurs}
    still = np.quantile([scores[frame] for frame in frames], 0.25, method="lower")

    def fault(frame: int) -> float:
        blur = max(each.detection.blur / sharp[each.camera] for each in frames[frame])
        motion = scores[frame] / still if np.isfinite(still) else 1
        return float(np.fmax(blur / BLUR_RATIO, motion / MOTION_RATIO))

    # Frames that several cameras share come first, since only they give the extrinsics.
    ranked = sorted(frames, key=lambda frame: (len(frames[frame]) < 2, fault(frame)))
    chosen = _varied([frame for frame in ranked if fault(frame) <= 1], frames, [], MOST_PICKED)
    shared = [frame for frame in ranked if len(frames[frame]) >= min(len(sharp), 2)]
    for frame in shared:
        if len({*chosen} & {*shared}) < LEAST_PICKED:
            chosen = _varied([frame], frames, chosen, len(chosen) + 1)
    return set(chosen)


def _varied(
    ranked: Sequence[int], frames: dict[int, list[ObservedView]], chosen: list[int], most: int
) -> list[int]:
    """Farthest-point sampling: add the frame least like those chosen, until there are `most`."""
    chosen = list(chosen)
    gaps = {n: min((_gap(frames[n], frames[c]) for c in chosen), default=1.0) for n in ranked}
    while gaps and len(chosen) < most:
        best = max(gaps, key=lambda frame: gaps[frame] * len(frames[frame]))
        if gaps[best] < SAME_POSE:
            break
        chosen.append(best)
        gaps = {n: min(gap, _gap(frames[n], frames[best])) for n, gap in gaps.items() if n != best}
    return chosen


def _gap(first: ObservedViews, second: ObservedViews) -> float:
    """How far the target's points moved between two frames, over the image's diagonal."""
    gaps = []
    for a, b in ((a, b) for a in first for b in second if a.camera == b.camera):
        _, rows, others = np.intersect1d(a.detection.ids, b.detection.ids, return_indices=True)
        if len(rows):
            moved = a.detection.pixels[rows] - b.detection.pixels[others]
            gaps.append(np.sqrt(2 * np.mean(moved**2)) / np.hypot(*a.size))
    return float(max(gaps, default=1.0))
