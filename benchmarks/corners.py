"""Stereo pairs of damaged corners: how many are calibrated, refused, and wrong.

    python -m benchmarks.corners [PAIRS]

Every pair is detected and labelled as a calibration would, and every fifth is calibrated in full.
Wrong is a result whose labels are off by a square, or whose faces are swapped or mirrored.
"""

import sys
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

import calib
from benchmarks.harness import table
from calib.calibration.observations import measured_detection
from calib.calibration.precision import baseline
from relief_core.errors import ReliefError
from sample_data.corner_pairs import DAMAGES, SQUARE, CornerPair, corner_pair

# The detector's constants were chosen on seeds below this one.
FIRST_SEED = 20_000
PAIRS = 338
CALIBRATED_EVERY = 5
OUTCOMES = ("right", "refused", "wrong")


@dataclass(frozen=True)
class Outcome:
    """The baseline's error is over its true length, and over its stated sigma."""

    verdict: str
    error: float = np.nan
    sigmas: float = np.nan


def _labelled(pair: CornerPair) -> Outcome:
    return Outcome("right" if pair.is_right(pair.labelled()) else "wrong")


def _calibrated(pair: CornerPair) -> Outcome:
    result = calib.calibrate(target=f"corner:{SQUARE}mm", camera=[v.image for v in pair.views])
    found = []
    for view in result.views:
        nodes = np.array([each.split(":")[1].split(",") for each in view.ids], float)
        found.append(measured_detection(view.ids, SQUARE * nodes, view.pixels))
    length, sigma = baseline(result.rig, 0, 1)
    off = abs(length - pair.baseline)
    return Outcome("right" if pair.is_right(found) else "wrong", off / pair.baseline, off / sigma)


def _tried(seed: int, shared_end: bool, in_full: bool) -> tuple[CornerPair, Outcome]:
    pair = corner_pair(seed, shared_end)
    try:
        outcome = _calibrated(pair) if in_full else _labelled(pair)
    except ReliefError as error:
        outcome = Outcome("refused")
        if shared_end:
            print(f"seed {seed}, {', '.join(pair.kinds)}: {error}", flush=True)
    if outcome.verdict == "wrong":
        print(f"seed {seed}, {shared_end=}, {', '.join(pair.kinds)}: wrong", flush=True)
    return pair, outcome


def damaged_corners(count: int) -> None:
    tallies: dict[str, Counter[str]] = defaultdict(Counter)
    errors = []
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        in_full = seed % CALIBRATED_EVERY == 0
        pair, outcome = _tried(seed, True, in_full)
        for name in (*pair.kinds, "all", *["calibrated in full"] * in_full):
            tallies[name][outcome.verdict] += 1
        errors.append((100 * outcome.error, outcome.sigmas))
    for seed in range(FIRST_SEED, FIRST_SEED + count // 3):
        tallies["no sure end in common"][_tried(seed, False, False)[1].verdict] += 1
    names = (*DAMAGES, "all", "calibrated in full", "no sure end in common")
    rows = [[name, *(tallies[name][each] for each in OUTCOMES)] for name in names]
    table("Pairs of 640 x 480", ["damage", *OUTCOMES], rows)
    levels = np.nanpercentile(errors, (50, 95, 100), axis=0).T.tolist()
    rows = [["% of its length", *levels[0]], ["stated sigmas", *levels[1]]]
    table("Error of the baseline", ["in", "median", "95%", "worst"], rows)


if __name__ == "__main__":
    damaged_corners(int(sys.argv[1]) if len(sys.argv) > 1 else PAIRS)
