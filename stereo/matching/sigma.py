"""The sigma of a disparity, from the evidence of noise, roughness and ambiguity around it.

    V = Σ_k exp(c_k) Π_j e_j^(a_kj),    1 / sigma² = 1 / V + 1 / ceiling²

V is a sum of power laws in the pieces of evidence e. `python -m benchmarks.sigma_fit` fits c and a
to real and rendered scenes, and writes them to the TABLE. Fit them again when the matcher changes.
"""

import json
from functools import cache
from pathlib import Path

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from stereo.matching.refine import IDLE_WEIGHT, Fit
from stereo.matching.simd import LANES, item, load, store
from stereo.matching.windows import known, mean, spread

TABLE = Path(__file__).with_name("sigma.json")
# The least and the most that each piece of evidence counts as, so that no power runs away.
RANGES = {
    "margin": (3, 100),
    "margin around": (3, 100),
    "left-right difference": (0.1, 3),
    "step": (0.02, 20),
    "relief": (0.1, 40),
    "scatter": (0.01, 1),
    "gaps": (0.03, 1),
    "weight": (0.01, 100),
    "bend": (5e-5, 10),
    "curvature": (0.001, 0.5),
    "decorrelation": (0.001, 1),
    "texture": (0.01, 100),
    "change of light": (0.01, 3),
    "search's pixel": (1, 2),
    # Where the rectification left the rows a little out, it left the columns so too.
    "y-parallax": (0.025, 0.08),
}
# Lengths, in cells, over which evidence is pooled.
NEAR, AROUND, WIDE = 3, 9, 15
# The ceiling is this many pixels, and this share of the relief around, which a match may be on the
# wrong side of.
LEAST_CEILING, RELIEF_SHARE = 2.0, 0.25


def evidence(
    fit: Fit, searched: Array, margins: Array, discord: Array, pixel: int, y_parallax: float
) -> Array:
    """[RANGES, y, x]: the logarithm of each piece of evidence, for each cell.

    `searched`, `margins` and `discord` are the cells of the search, whose pixel is so many.
    """
    surface, moments = fit.surface, fit.moments
    aa, bb, ab = (mean(each, WIDE) for each in moments.products)

    def size(values: Array, most: float, side: int) -> Array:
        return mean(np.minimum(np.abs(cv2.patchNaNs(values, 0)), np.float32(most)), side)

    pieces = {
        "margin": mean(cv2.patchNaNs(margins, 0), NEAR),
        "margin around": mean(margins, 2 * WIDE + 1),
        "left-right difference": mean(discord, NEAR),
        "step": spread(surface, NEAR, NEAR),
        "relief": spread(surface, WIDE, WIDE),
        "scatter": size(surface - searched, 1, NEAR),
        "gaps": 1 - mean(known(surface), AROUND),
        "weight": fit.weight - np.float32(IDLE_WEIGHT),
        "bend": fit.bend,
        "curvature": size(cv2.Laplacian(surface, -1), 0.5, AROUND),
        "decorrelation": 1 - ab / np.sqrt(np.abs(aa * bb) + np.float32(1e-12)),
        "texture": aa,
        "change of light": np.abs(cv2.Sobel(np.subtract(*moments.means), -1, 1, 0, ksize=1)),
        "search's pixel": np.float32(pixel),
        "y-parallax": np.float32(y_parallax),
    }
    logs = np.empty((len(RANGES), *surface.shape), np.float32)
    for plane, (name, (least, most)) in zip(logs, RANGES.items(), strict=True):
        np.log(np.clip(pieces[name], least, most, out=plane), out=plane)
    return logs


def stated_sigma(logs: Array) -> Array:
    """In pixels, for each cell of `evidence`."""
    assert logs[0].size % LANES == 0
    terms = np.empty((_table().shape[1], *logs.shape[1:]), np.float32)
    _exponents(logs, _table(), terms)
    return 1 / np.sqrt(1 / np.exp(terms, out=terms).sum(axis=0) + 1 / np.square(ceiling(logs)))


def ceiling(logs: Array) -> Array:
    return LEAST_CEILING + RELIEF_SHARE * np.exp(logs[[*RANGES].index("relief")])


@cache
def _table() -> Array:
    """[piece of evidence or constant, term]."""
    rows = json.loads(TABLE.read_text("utf-8"))
    return np.array([rows[name] for name in (*RANGES, "constant")], np.float32)


@kernel
def _exponents(logs: Array, table: Array, terms: Array) -> None:
    pieces, count, cells = len(logs), len(terms), logs.shape[1] * logs.shape[2]
    for at in range(0, cells, LANES):
        for term in range(count):
            total = item(table, pieces * count + term)
            for piece in range(pieces):
                total += load(logs, piece * cells + at) * item(table, piece * count + term)
            store(terms, term * cells + at, total)
