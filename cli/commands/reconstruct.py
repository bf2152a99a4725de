from collections.abc import Iterator

import stereo
from cli.command import Command
from stereo.options import ReconstructOptions


def rows(result: "stereo.Reconstruction") -> Iterator[tuple[str, str]]:
    from relief_core.geodesy.crs import crs_name

    summary, dem = result.summary(), result.dem
    cameras, matching, surface = summary["cameras"], summary["matching"], summary["surface"]
    units = {None: "units", "unscaled": "bases (unscaled)"}.get(result.units, result.units)
    fit = (
        f", with an epipolar error of {cameras['median_miss_px']:.2f} px" if cameras["ties"] else ""
    )
    yield "Cameras", f"{cameras['method']}; {cameras['ties']:,} tie points{fit}"
    yield "Matched", f"{surface['points']:,} points, {matching['matched_share']:.0%} of the view"
    place = f", in {crs_name(dem.crs)}" if dem.crs else ""
    yield "DEM", f"{dem.size[0]} x {dem.size[1]} cells of {dem.cell_size:g} {units}{place}"
    low, high = dem.height_range
    yield "Heights", f"{low:.5g} to {high:.5g} {units}, {summary['heights']}"
    parts = "matching {median_matching_sigma:.2g}, cameras {median_camera_sigma:.2g}"
    yield (
        "Median sigma",
        f"{dem.median_sigma:.2g} {units} (on level ground: {parts.format(**surface)})",
    )
    if result.warnings:
        yield "Warnings", f"{len(result.warnings)}, shown above and kept in summary.json"
    yield "Wrote", f"{result.output}: {', '.join([*summary['products'], 'summary.json'])}"


COMMAND = Command(
    "reconstruct", ReconstructOptions, lambda **options: stereo.reconstruct(**options), rows
)
