"""Rendered pairs that mislead a matcher: how much of each DEM is confidently wrong."""

import sys

import numpy as np

import stereo
from benchmarks.harness import table
from relief_core import ReliefError
from sample_data.hostile.pairs import KINDS, hostile_pair

# The tests use other seeds.
SEEDS = range(100, 108)


def row(kind: str) -> list[object]:
    scores, refused = [], 0
    for seed in SEEDS:
        pair = hostile_pair(kind, seed)
        try:
            dem = stereo.reconstruct(pair.left, pair.right, rig=pair.rig).dem
        except ReliefError:
            refused += 1
        else:
            scores.append((pair.wrong_share(dem), pair.covered_share(dem)))
    wrong, covered = np.reshape(scores, (-1, 2)).T
    return [kind, refused, f"{wrong.max(initial=0):.2%}", f"{covered.min(initial=1):.0%}"]


if __name__ == "__main__":
    table(
        f"The worst of {len(SEEDS)} pairs of each kind",
        ["kind", "refused", "wrong by 3 px and 4 sigma", "sound ground covered"],
        map(row, sys.argv[1:] or KINDS),
    )
