"""The errors that `compare` states, against the scatter of repeated noisy trials."""

import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from affine import Affine
from scipy.ndimage import gaussian_filter

import stereo
from benchmarks.harness import table
from relief_core.arrays import Array
from relief_core.raster.geotiff import write_raster
from relief_core.raster.sources import from_array

CELL, SHIFT = 2.0, (0.9, -0.5, 0.3)
MOUND_HEIGHT, MOUND_WIDTH = 4.0, 12.0
VOLUME = MOUND_HEIGHT * 2 * np.pi * MOUND_WIDTH**2
FIGURES = ("east", "north", "up", "net", "cut", "fill")


@dataclass(frozen=True)
class Case:
    """`errors` are (standard deviation, smoothing in cells), in each of the two rasters."""

    errors: tuple[tuple[float, float], ...]
    side: int = 96
    align: bool = True
    marked: bool = False
    by_slope: bool = False


CASES = {
    "white": Case(((0.2, 0),)),
    "white, not aligned": Case(((0.2, 0),), align=False),
    "3 cells": Case(((0.2, 3),)),
    "3 cells, not aligned": Case(((0.2, 3),), align=False),
    "white and 6 cells, stable margin": Case(((0.15, 0), (0.05, 6)), marked=True),
    "1 cell, growing with the slope": Case(((0.15, 1),), by_slope=True),
    "1 and 12 cells, 400 a side": Case(((0.2, 1), (0.05, 12)), side=400),
}


def hills(x: Array, y: Array) -> Array:
    random = np.random.default_rng(1)
    lengths, (turns, phases) = np.geomspace(6, 60, 12), random.uniform(0, 2 * np.pi, (2, 12))
    waves = zip(lengths, turns, phases, strict=True)
    return 300 + sum(
        0.12 * n * np.sin((x * np.cos(a) + y * np.sin(a)) / n + p) for n, a, p in waves
    )


def noise(case: Case, random: np.random.Generator) -> Array:
    total = np.zeros((case.side, case.side))
    for sigma, width in case.errors:
        rim = int(4 * width)
        white = random.normal(0, sigma, (case.side + 2 * rim,) * 2)
        smooth = gaussian_filter(white, width) * max(2 * np.sqrt(np.pi) * width, 1)
        total += smooth[rim : rim + case.side, rim : rim + case.side]
    return total


def trials(case: Case, count: int, folder: Path) -> tuple[Array, Array]:
    """Trials x FIGURES: the errors, and the stated sigmas. A mound is the only true change."""
    y, x = (np.indices((case.side,) * 2) + 0.5) * CELL
    east, north, up = SHIFT if case.align else (0, 0, 0)
    distance = np.hypot(*(each - case.side * CELL / 2 for each in (x, y)))
    mound = MOUND_HEIGHT * np.exp(-((distance / MOUND_WIDTH) ** 2) / 2)
    surfaces = {"dem.tif": hills(x - east, -y - north) + up + mound, "ref.tif": hills(x, -y)}
    gain = 0.3 + 3 * np.hypot(*np.gradient(surfaces["ref.tif"], CELL)) if case.by_slope else 1
    stable = distance > 5 * MOUND_WIDTH if case.marked else None
    random, rows = np.random.default_rng(0), []
    for _ in range(count):
        for name, surface in surfaces.items():
            source = from_array(surface + gain * noise(case, random))
            write_raster(
                folder / name, source, transform=Affine.scale(CELL, -CELL), overviews=False
            )
        found = stereo.compare(
            *(folder / name for name in surfaces), align=case.align, stable=stable
        )
        shift = np.subtract(found.shift or (np.nan,) * 3, SHIFT)
        sigmas = *(found.shift_sigma or (np.nan,) * 3), found.net_sigma, found.cut_sigma
        rows.append(
            [
                (*shift, found.net - VOLUME, found.cut, found.fill - VOLUME),
                (*sigmas, found.fill_sigma),
            ]
        )
    return np.array(rows)[:, 0], np.array(rows)[:, 1]


def rms(values: Array) -> Array:
    return np.sqrt(np.mean(values**2, axis=0))


def main() -> None:
    count, rows = int(sys.argv[1]) if sys.argv[1:] else 60, []
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            errors, sigmas = trials(case, count if case.side < 200 else count // 2, Path(folder))
        covered = (np.abs(errors) < 1.96 * sigmas)[:, :4][np.isfinite(errors[:, :4])].mean()
        rows.append((name, *(rms(sigmas) / rms(errors)).tolist(), float(covered)))
    header = ("errors", *FIGURES, "shift and net within 1.96 sigma")
    table("Stated sigma over the RMS error", header, rows)


if __name__ == "__main__":
    main()
