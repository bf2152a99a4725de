"""Real terrain against its reference, beside OpenCV's SGBM on the same rectified pair."""

import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np

import stereo
from benchmarks.harness import DATA, table
from benchmarks.scoring import differences, heights_of, less_coarse, on_reference
from calib.control.ties import find_ties
from calib.orientation.known import posed_cameras
from relief_core.arrays import nmad
from relief_core.raster.geotiff import write_raster
from relief_core.raster.images import open_image
from relief_core.raster.sources import from_array, read_all
from stereo.matching.y_parallax import YParallax
from stereo.surface.dem import grid_dem
from stereo.surface.points import triangulate_points


@dataclass(frozen=True)
class Site:
    """Paths are within the site's folder. `good` and `gross` are errors in metres."""

    folder: str
    images: tuple[str, str]
    reference: str
    good: float
    gross: float
    poses: str | None = None
    crs: str | None = None

    def reconstruct(self, data: Path, output: Path, **options: Any) -> stereo.Reconstruction:
        folder = data / self.folder
        if self.poses:
            known = {"rig": folder / "camera.json", "poses": folder / self.poses, "crs": self.crs}
            options = known | options
        left, right = (folder / image for image in self.images)
        return stereo.reconstruct(left, right, output=output, **{"products": "dem,sigma"} | options)


NGI_IMAGES = "3324c_2015_1004_05_0182_RGB.tif", "3324c_2015_1004_05_0184_RGB.tif"
TUNIU_IMAGES = "100_0005_0140.tif", "100_0005_0142.tif"
SITES = {
    "ngi": Site("terrain/ngi", NGI_IMAGES, "dem.tif", 10, 30, "ngi_xyz_opk.csv"),
    "tuniu": Site("terrain/tuniu", TUNIU_IMAGES, "dsm.tif", 1, 10, "odm_xyz_opk.csv", "EPSG:32651"),
    "tuniu from its tags": Site("terrain/tuniu", TUNIU_IMAGES, "dsm.tif", 1, 10),
    "reunion": Site("satellite/reunion", ("img_01.tif", "img_02.tif"), "s2p_dsm.tif", 1, 10),
}


def on_six_points(site: Site, data: Path, output: Path, wrong_px: float) -> stereo.Reconstruction:
    """With the poses withheld, and control made from them; point P2 is that far out in the left."""
    folder = data / site.folder
    left, right = (open_image(folder / image) for image in site.images)
    cameras = posed_cameras(left, right, folder / "camera.json", folder / str(site.poses), site.crs)
    ties = find_ties(left, right)
    low, high = np.percentile(ties.left, [10, 90], axis=0)
    spots = low + (high - low) * [(x, y) for x in (0, 1) for y in (0, 0.5, 1)]
    chosen = ties[np.linalg.norm(ties.left - spots[:, None], axis=2).argmin(axis=1)]
    points = cameras.points(chosen.left, chosen.right)
    rows = np.hstack([points, cameras.left.project(points), cameras.right.project(points)])
    rows[2, 4] += wrong_px
    lines = [",".join(map(str, (f"P{n}", *row))) for n, row in enumerate(rows)]
    gcp = output / "gcp.csv"
    gcp.write_text("\n".join(["id,x,y,z,left_x,left_y,right_x,right_y", *lines]))
    return site.reconstruct(data, output, poses=None, gcp=gcp, crs=cameras.crs)


def scores(dem: Path, site: Site) -> list[object]:
    errors = differences(dem, DATA / site.folder / site.reference)
    errors = errors[np.isfinite(errors)]
    good, gross = np.sum(np.abs(errors) < site.good), np.mean(np.abs(errors) > site.gross)
    covered = errors.size / np.isfinite(heights_of(DATA / site.folder / site.reference)).sum()
    counts = f"{good:,} in {site.good} m", f"{gross:.2%}", f"{covered:.1%}"
    return [float(np.median(errors)), nmad(errors), *counts]


def write_peer(result: stereo.Reconstruction, path: Path) -> None:
    """Only the matcher differs. SGBM is told our range, and its matches on fill are dropped."""
    made, memory = result._evidence, 2**31
    width = max(made.pair.left.size[0], made.pair.right.size[0])
    least = int(made.disparity.range[0]) - 8
    count = int(made.disparity.range[1] - least) // 16 * 16 + 32
    left, right = (read_all(each)[..., 0] for each in (made.pair.left, made.pair.right))
    low, high = np.nanpercentile(left, [0.1, 99.9])
    pad = count + abs(least)  # SGBM leaves a margin as wide as its range unmatched
    padded = (
        np.pad(
            np.nan_to_num((each - low) * 255 / (high - low)).clip(0, 255).astype(np.uint8),
            ((0, 0), (pad, pad + width - each.shape[1])),
        )
        for each in (left, right)
    )
    matcher = cv2.StereoSGBM_create(least, count, 5, 200, 800, 1, 0, 10, 100, 2, 1)
    found = matcher.compute(*padded)[:, pad : pad + left.shape[1]] / 16
    rows, columns = np.indices(left.shape)
    there = right[rows, np.rint(columns - found).astype(int).clip(0, right.shape[1] - 1)]
    inside = (columns - found >= 0) & (columns - found < right.shape[1]) & np.isfinite(left + there)
    values = from_array(np.where((found >= least) & inside, found, np.nan))
    sigma = from_array(np.ones_like(left))
    disparity = replace(made.disparity, values=values, sigma=sigma, y_parallax=YParallax())
    surface = triangulate_points(made.orientation.cameras, made.pair, disparity, None, None, memory)
    dem = grid_dem(surface, result.dem.crs, None, memory)
    write_raster(path, dem.sources["heights"], transform=dem.transform, crs=dem.crs)


def main(names: list[str]) -> None:
    rows = []
    for name in names or SITES:
        site = SITES[name]
        with tempfile.TemporaryDirectory() as temporary:
            out, reference = Path(temporary), DATA / site.folder / site.reference
            write_peer(site.reconstruct(DATA, out), out / "peer.tif")
            ratios = differences(out / "dem.tif", reference)
            ratios /= on_reference(out / "dem_sigma.tif", reference)
            within = np.mean(np.abs(ratios[np.isfinite(ratios)]) < 1.96)
            rows.append([name, "relief", *scores(out / "dem.tif", site), f"{within:.1%}"])
            rows.append([name, "SGBM", *scores(out / "peer.tif", site), ""])
    for wrong_px in () if names else (0, 15):
        with tempfile.TemporaryDirectory() as temporary:
            on_six_points(SITES["ngi"], DATA, Path(temporary), wrong_px)
            name = f"ngi on six control points, one {wrong_px} px out"
            rows.append([name, "relief", *scores(Path(temporary) / "dem.tif", SITES["ngi"]), ""])
    if not names:
        folder = DATA / "satellite/ventoux"
        images = folder / "left_image.tif", folder / "right_image.tif"
        dem = stereo.reconstruct(*images, geoid=folder / "egm96_crop.tif").dem
        errors = less_coarse(dem, folder / "N44E005.hgt")
        rows.append(["ventoux", "relief", float(np.nanmedian(errors)), nmad(errors), *[""] * 4])
    header = ["pair", "matcher", "median, m", "NMAD, m", "good cells", "gross", "of reference"]
    header += ["in 1.96 sigma"]
    table("The DEM less the reference, on the reference's cells", header, rows)


if __name__ == "__main__":
    main(sys.argv[1:])
