"""The whole of `reconstruct`, with its products, beside its own matching step."""

import json
import tempfile
from pathlib import Path

import cv2
import numpy as np

from benchmarks.harness import DATA, RELIEF, Run, run, table
from benchmarks.scoring import differences
from relief_core.arrays import nmad

FOLDER = DATA / "terrain/brighton"
VARIANTS = {
    "the usual products, in 2GB": (),
    "with OBJ, GLB and STL": ("--products", "all"),
    "a mesh of 200,000 faces": ("--max-faces", "200000"),
}


def _row(name: str, done: Run) -> list[object]:
    matching = json.loads(done.stdout)["timings"]["Matching"]
    return [name, done.seconds, matching, done.seconds / matching, done.peak_bytes / 1e9]


def _enlarged(image: Path, folder: Path) -> Path:
    pixels = cv2.resize(cv2.imread(str(image)), (9248, 5202), interpolation=cv2.INTER_CUBIC)
    cv2.imwrite(str(folder / image.name), pixels)
    return folder / image.name


def main() -> None:
    rows, images = [], (FOLDER / "DJI_0033.JPG", FOLDER / "DJI_0034.JPG")
    with tempfile.TemporaryDirectory() as out:
        command = (*RELIEF, "reconstruct", *images, "-o", out, "--overwrite", "--json", "--quiet")
        for name, options in VARIANTS.items():
            done = run(*command, *options, repeats=1 if options else 2)
            rows.append(_row(name, done))
            if not options:
                steps = list(json.loads(done.stdout)["timings"].items())
                errors = differences(Path(out) / "dem.tif", FOLDER / "model_grid_25cm.tif")
        large = [_enlarged(image, Path(out)) for image in images]
        rig = ("--rig", Path(out) / "rig.json", "--memory", "1GB")
        done = run(
            *RELIEF, "reconstruct", *large, *rig, "-o", Path(out) / "large", "--json", "--quiet"
        )
        rows.append(_row("enlarged to 48 MP, in 1GB", done))
    header = ["run", "whole process, s", "matching, s", "ratio", "peak, GB"]
    table("brighton, from its two photographs alone", header, rows)
    table("The steps of the first run", ["step", "seconds"], steps)
    figures = [float(np.nanmedian(errors)), nmad(errors), int(np.isfinite(errors).sum())]
    table("Its DEM less the reference", ["median, m", "NMAD, m", "cells"], [figures])


if __name__ == "__main__":
    main()
