"""The share of a DEM's errors that lie within 1.96 times its stated sigma, on rendered scenes."""

import itertools

import numpy as np

import stereo
from benchmarks.harness import table
from sample_data.pairs import aerial_pair

TEXTURES = ((35, 0.5), (20, 3.0), (8, 1.5))
BASES, RELIEFS = (0.1, 0.25, 0.45), (20, 80)


def main() -> None:
    rows, seeds = [], itertools.count(200)
    for (contrast, noise), relief in itertools.product(TEXTURES, RELIEFS):
        rows.append([contrast, noise, relief])
        for base in BASES:
            scene = {"contrast": contrast, "noise": noise, "relief": relief, "base": base}
            pair = aerial_pair((520, 390), colour=False, seed=next(seeds), **scene)
            dem = stereo.reconstruct(pair.left, pair.right, rig=pair.rig).dem
            ratios = np.abs(dem.heights - pair.terrain.heights(*dem.centres())) / dem.sigma
            rows[-1].append(f"{np.mean(ratios[np.isfinite(ratios)] < 1.96):.1%}")
    header = ["contrast", "noise", "relief, m", *(f"base {base}" for base in BASES)]
    table("Errors within 1.96 sigma, with exact cameras 500 m up", header, rows)


if __name__ == "__main__":
    main()
