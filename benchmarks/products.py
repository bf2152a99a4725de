"""The whole of `reconstruct`, with its products, beside its own matching step."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import DATA, RELIEF, run, table
from benchmarks.scoring import differences
from relief_core.arrays import nmad

FOLDER = DATA / "terrain/brighton"
VARIANTS = {
    "the usual products": (),
    "the same in 1GB": ("--memory", "1GB"),
    "with OBJ, GLB and STL": ("--products", "all"),
    "a mesh of 200,000 faces": ("--max-faces", "200000"),
}


def main() -> None:
    rows, images = [], (FOLDER / "DJI_0033.JPG", FOLDER / "DJI_0034.JPG")
    with tempfile.TemporaryDirectory() as out:
        command = (*RELIEF, "reconstruct", *images, "-o", out, "--overwrite", "--json", "--quiet")
        for name, options in VARIANTS.items():
            done = run(*command, *options, repeats=1 if options else 2)
            timings = json.loads(done.stdout)["timings"]
            ratio, peak = done.seconds / timings["Matching"], done.peak_bytes / 1e9
            rows.append([name, done.seconds, timings["Matching"], ratio, peak])
            if not options:
                steps = list(timings.items())
                errors = differences(Path(out) / "dem.tif", FOLDER / "model_grid_25cm.tif")
    header = ["run", "whole process, s", "matching, s", "ratio", "peak, GB"]
    table("brighton, from its two photographs alone", header, rows)
    table("The steps of the first run", ["step", "seconds"], steps)
    figures = [float(np.nanmedian(errors)), nmad(errors), int(np.isfinite(errors).sum())]
    table("Its DEM less the reference", ["median, m", "NMAD, m", "cells"], [figures])


if __name__ == "__main__":
    main()
