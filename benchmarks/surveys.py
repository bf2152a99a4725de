"""`survey` against the truth, on real blocks, and how its time and memory grow.

Run with `python -m benchmarks.surveys [village] [growth] [brighton copr seneca marseille]`, on
Linux; with no word, all of them.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np

import stereo
from benchmarks.harness import DATA, RELIEF, Run, run_tree, table
from calib.cameras.frame import Rays
from relief_core.arrays import Array
from relief_core.threads import in_parallel
from sample_data.flights import Flight, flight, wide_body
from sample_data.scores import height_errors

CORES = sorted(os.sched_getaffinity(0))[:2]
SEEDS = 3
# A shared host is slower at times, so the runs take turns, and the fastest of each counts.
ROUNDS = 2
# Evenness is judged on means over this many cells a side.
PATCH = 48
REAL = {
    "brighton": (["blocks/brighton/images"], "terrain/brighton/model_grid_25cm.tif"),
    "copr": (["blocks/copr/images", "--gcp", "blocks/copr/gcp_list.txt"], None),
    "seneca": (["blocks/seneca/images"], None),
    "marseille": (["satellite/marseille/img_*.tif"], "satellite/marseille/s2p_dsm.tif"),
}


def photographed(flown: Flight, folder: Path) -> Path:
    pixels = list(in_parallel(flown.photograph, range(len(flown.cameras)), "Rendering"))
    flown.write_images(folder, pixels)
    return folder


def unevenness(flown: Flight, dem: stereo.Dem, truth: Array) -> Array:
    """Of the mosaic's brightness against the ground's: the 99th percentile, and the greatest."""
    x, y = dem.centres()
    above = flown.frame.from_map(np.column_stack([x.ravel(), y.ravel(), truth.ravel() + 50]))
    ground = flown.terrain(Rays(above, np.broadcast_to([0, 0, -1.0], above.shape)))
    found, true, share = (
        cv2.blur(np.where(np.abs(dem.heights - truth) < 1, each, 0.0), (PATCH, PATCH))
        for each in (dem.ortho.mean(axis=2), ground.mean(axis=1).reshape(x.shape), 1)
    )
    ratios = found[share > 0.7] / true[share > 0.7]
    return np.percentile(np.abs(ratios / np.median(ratios) - 1), [99, 100])


def coverage(flown: Flight, dem: stereo.Dem, margin: int = 150) -> float:
    """Of the ground that two cameras see."""
    columns, rows = np.meshgrid(*(np.arange(-margin, side + margin, 5) for side in dem.size))
    x = dem.transform.c + dem.cell_size * (columns + 0.5)
    y = dem.transform.f - dem.cell_size * (rows + 0.5)
    known = np.pad(np.isfinite(dem.heights), margin)[rows + margin, columns + margin]
    return float(known[flown.views(x, y) >= 2].mean())


def village(folder: Path) -> None:
    rows = []
    for seed in range(SEEDS):
        flown, by_hand = (
            flight(buildings=40, exposure=0.2, vignetting=0.3, mark_sigma=sigma, seed=seed)
            for sigma in (0.1, 0.5)
        )
        photos, gsd = photographed(flown, folder / f"village{seed}"), flown.terrain.gsd
        for cameras, given in {
            "true": {"rig": flown.rig},
            "marks of 0.1 px": {"gcp": flown.write_control(folder / "fine.csv", 0.01)},
            "marks of 0.5 px": {"gcp": by_hand.write_control(folder / "rough.csv", 0.01)},
        }.items():
            dem = stereo.survey(photos, **given).dem
            truth = flown.heights(*dem.centres())
            errors = height_errors(dem, truth)
            wrong = np.sum(np.abs(dem.heights - truth) > 1) / dem.cells
            shares = coverage(flown, dem), wrong, errors["within_sigma"]
            rows.append(
                [seed, cameras, errors["nmad"] / gsd, errors["bias"] / gsd]
                + [100 * each for each in (*shares, *unevenness(flown, dem, truth))]
            )
    header = ["seed", "cameras", "NMAD, px", "bias, px", "covered, %", "over 1 m, %"]
    table("A village in three strips", [*header, "in 1.96 sigma, %", "uneven, %", "at worst"], rows)


def surveyed(given: list[object], output: Path, cores: list[int]) -> tuple[Run, dict]:
    command = [*RELIEF, "survey", *given, "-o", output, "--overwrite", "--quiet"]
    return run_tree(command, cores)[0], json.loads((output / "summary.json").read_text())


def growth(folder: Path) -> None:
    """The run sizes its workers by the cores that it is given."""
    small, large = (
        photographed(flight(*shape, bodies=[wide_body((960, 720))]), folder / f"{shape[0]}")
        for shape in ((3, 6), (6, 12))
    )
    first, *_ = sorted(small.iterdir())
    surveyed([first, first.with_stem("IMG_0002")], folder / "out", CORES)  # compiles
    cases = (small, CORES), (large, CORES), (large, CORES[:1])
    rounds = [
        [(len(cores), *surveyed([photos], folder / "out", cores)) for photos, cores in cases]
        for _ in range(ROUNDS)
    ]
    runs = [min(tries, key=lambda each: each[1].seconds) for tries in zip(*rounds, strict=True)]
    rows = []
    for workers, run, told in runs:
        counts = len(told["inputs"]["images"]), workers, len(told["pairs"])
        rows.append([*counts, run.seconds, run.seconds / runs[0][1].seconds, run.peak_bytes / 1e9])
    header = ["images", "cores and workers", "pairs", "seconds", "over the first", "GB in all"]
    table("Rendered flights of 960 x 720, from photographs to every product", header, rows)


def real(names: list[str], folder: Path) -> None:
    rows = []
    for name in names:
        given, reference = REAL[name]
        run, told = surveyed([w if w[0] == "-" else DATA / w for w in given], folder / name, CORES)
        failed = sum(pair["status"] == "failed" for pair in told["pairs"])
        area = told["dem"]["cells"] * told["dem"]["cell_size"] ** 2
        best = max(pair["cells"] or 0 for pair in told["pairs"]) / told["dem"]["cells"]
        nmad = stereo.compare(folder / name, DATA / reference).nmad if reference else ""
        rows.append([name, len(told["pairs"]), failed, f"{area:,.0f}", 1 / best, nmad])
        rows[-1] += [run.cpu_seconds, run.peak_bytes / 1e9]
    header = ["block", "pairs", "failed", "m²", "over its largest pair", "NMAD, m", "CPU seconds"]
    table("Real blocks", [*header, "GB in all"], rows)


def main(*words: str) -> None:
    words = words or ("village", "growth", *REAL)
    with tempfile.TemporaryDirectory() as name:
        for part in (village, growth):
            if part.__name__ in words:
                part(Path(name))
        if names := [word for word in words if word in REAL]:
            real(names, Path(name))


if __name__ == "__main__":
    main(*sys.argv[1:])
