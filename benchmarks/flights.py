"""Whole flights from their tags alone: do the DEMs of neighbouring pairs agree within their sigma?

python -m benchmarks.flights [FLIGHT ...]
"""

import re
import sys
from collections import Counter
from dataclasses import dataclass
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
from affine import Affine

import stereo
from benchmarks.harness import DATA, table
from calib.control.gps import NOT_USED
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError

# The flights that have GPS tags, and every how many of their consecutive pairs is run.
FLIGHTS = {"brighton": 1, "caliterra": 1, "seneca": 4}
# Every this many cells of a DEM are kept, each way, so that a flight fits in memory.
STRIDE = 3
# Two DEMs that share fewer of those cells only touch.
LEAST_SHARED = 500


@dataclass(frozen=True, eq=False)
class Surface:
    images: tuple[Path, Path]
    transform: Affine
    heights: Array
    sigma: Array


def reconstructed(images: tuple[Path, Path]) -> Surface | tuple[str, str]:
    """The pair's DEM; or else its outcome and the cause, without names and figures."""
    try:
        result = stereo.reconstruct(*images, quality="fast")
    except ReliefError as error:
        return "refused", _cause(str(error))
    dem = result.dem
    if dem.crs is None:
        causes = [each.message for each in result.warnings if each.remedy == NOT_USED]
        return "not georeferenced", _cause(causes[0])
    centred = Affine.translation(*[(1 - STRIDE) / 2] * 2) * Affine.scale(STRIDE)
    rasters = (each[::STRIDE, ::STRIDE].copy() for each in (dem.heights, dem.sigma))
    return Surface(images, dem.transform * centred, *rasters)


def _cause(message: str) -> str:
    nameless = re.sub(r"\S+\.jpg (and|with) \S+\.jpg", "the images", message, flags=re.IGNORECASE)
    return re.sub(r"\d+(\.\d+)?", "N", nameless.split(". ")[0].rstrip("."))


def differences(first: Surface, second: Surface) -> Array:
    """N x 2, for each cell that both have: the difference in height, and its sigma."""
    rows, columns = np.nonzero(np.isfinite(first.heights))
    at = np.floor((~second.transform * first.transform) * (columns + 0.5, rows + 0.5)).astype(int)
    inside = ((at >= 0) & (at < np.flip(second.heights.shape)[:, None])).all(axis=0)
    own, other = (rows[inside], columns[inside]), (at[1, inside], at[0, inside])
    apart = first.heights[own] - second.heights[other]
    sigma = np.hypot(first.sigma[own], second.sigma[other])
    return np.column_stack([apart, sigma])[np.isfinite(apart)]


def agreement(overlaps: list[Array]) -> list[object]:
    if not overlaps:
        return [0, "", "", ""]
    apart, sigma = np.abs(np.vstack(overlaps)).T
    within = f"{np.mean(apart <= 1.96 * sigma):.1%}"
    return [len(overlaps), within, float(np.median(apart)), float(np.median(sigma))]


def main(names: list[str]) -> None:
    counts, agreements, causes = [], [], Counter[tuple[str, str, str]]()
    for name in names:
        images = sorted((DATA / "blocks" / name / "images").iterdir())
        outcomes = list(map(reconstructed, list(pairwise(images))[:: FLIGHTS[name]]))
        surfaces = [each for each in outcomes if isinstance(each, Surface)]
        failures = [each for each in outcomes if isinstance(each, tuple)]
        causes.update((name, *each) for each in failures)
        refused = sum(outcome == "refused" for outcome, _ in failures)
        sigma = float(np.median([np.nanmedian(each.sigma) for each in surfaces]))
        counts.append([name, len(outcomes), len(surfaces), len(failures) - refused, refused, sigma])
        overlaps = [
            (bool(set(first.images) & set(second.images)), shared)
            for first, second in combinations(surfaces, 2)
            if len(shared := differences(first, second)) >= LEAST_SHARED
        ]
        for label, chosen in [
            ("with a photograph in common", [each for common, each in overlaps if common]),
            ("all that overlap", [each for _, each in overlaps]),
        ]:
            agreements.append([name, label, *agreement(chosen)])
    table(
        "Consecutive pairs at quality fast",
        ["flight", "pairs", "georeferenced", "not georeferenced", "refused", "median sigma, m"],
        counts,
    )
    table(
        "Cells that two DEMs share; their sigmas are combined, and the metres are medians",
        ["flight", "DEMs", "overlaps", "within 1.96 sigma", "difference, m", "sigma, m"],
        agreements,
    )
    rows = [[*key, count] for key, count in sorted(causes.items())]
    table("Causes", ["flight", "outcome", "cause", "pairs"], rows)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(FLIGHTS):
        sys.exit(f"No flight is named {', '.join(unknown)}. Choose from {', '.join(FLIGHTS)}.")
    progress.log.disabled = True  # each pair's warnings would bury the tables
    main(sys.argv[1:] or list(FLIGHTS))
