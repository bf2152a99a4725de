"""The cells that `--fill` gives, against a reference, beside those of GDAL's FillNodata."""

import tempfile
from pathlib import Path

import numpy as np
from rasterio.fill import fillnodata

from benchmarks.harness import DATA, table
from benchmarks.scoring import less_coarse
from benchmarks.terrain import SITES, Site
from relief_core.arrays import Array


def filled_errors(site: Site, data: Path, output: Path) -> tuple[Array, Array, Array]:
    """At each filled cell that the reference has: our error, our local sigma, and GDAL's error.

    The median error of the measured cells is the datum's, and is taken out.
    """
    dem = site.reconstruct(data, output, fill=True).dem
    errors = less_coarse(dem, data / site.folder / site.reference)
    errors -= np.nanmedian(errors[~dem.filled])
    measured = np.isfinite(dem.heights) & ~dem.filled
    peer = fillnodata(dem.heights.copy(), measured, max(dem.size)) - dem.heights + errors
    cells = dem.filled & np.isfinite(errors)
    return np.abs(errors[cells]), dem.local_sigma[cells], np.abs(peer[cells])


def main() -> None:
    rows = []
    for name in ("ngi", "tuniu", "reunion"):
        site = SITES[name]
        with tempfile.TemporaryDirectory() as temporary:
            errors, sigma, peer = filled_errors(site, DATA, Path(temporary))
        medians = (float(np.median(each)) for each in (errors, peer, sigma))
        rows.append([name, f"{len(errors):,}", *medians, f"{np.mean(errors < 1.96 * sigma):.1%}"])
    header = ["pair", "cells", "median error, m", "GDAL's", "median local sigma", "in 1.96 of it"]
    table("Filled cells less the reference", header, rows)


if __name__ == "__main__":
    main()
