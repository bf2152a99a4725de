"""What each command prints when it ends: rows of a label and a text."""

from typing import Any

import calib
import restore
import sample_data
import stereo
from cli.command import Rows


def of_demo(result: "sample_data.Demo | sample_data.SurveyDemo") -> Rows:
    if isinstance(result, sample_data.SurveyDemo):
        output = result.survey.output
        yield from of_survey(result.survey)
    else:
        output = result.reconstruction.output
        errors = " and ".join(f"{error:+.3%}" for error in result.focal_errors)
        yield "Lenses", f"calibrated from a corner target; focal lengths out by {errors}"
        yield from of_reconstruct(result.reconstruction)
    heights = f"bias {result.bias:+.3f} m, NMAD {result.nmad:.3f} m, RMSE {result.rmse:.3f} m"
    yield "Error against truth", f"{heights}; {result.within_sigma:.0%} within 1.96 sigma"
    yield "Next", f"open {output}/report.html in a browser"


def of_target(result: "calib.PrintedTarget") -> Rows:
    width, height = result.face_mm
    yield "Faces", f"{result.pages} of {width:g} x {height:g} mm, on {result.paper} paper"
    yield "Wrote", str(result.path)
    yield "Next", "Print at 100%, check the rulers, and follow the notes on each sheet."


def of_calibrate(result: "calib.Calibration") -> Rows:
    from relief_core.report.page import measured

    summary = result.summary()
    units, cameras = f" {summary['units'] or 'units'}", summary["cameras"]
    for camera in cameras:
        used = sum(not view["left_out"] for view in camera["views"])
        focal = measured(camera["fx"], camera.get("sigma", {}).get("fx"))
        lens = f"{camera['model']}, focal length {focal} px"
        error = f"RMS reprojection error {camera['rms_px']:.3f} px"
        points = f"{camera['points']} points in {used} of {len(camera['views'])} views"
        yield camera["name"], f"{lens}, {error} on {points}"
        box = "x {0} to {2}, y {1} to {3}".format(*camera["calibrated_px"])
        yield "", f"calibrated over {camera['coverage']:.0%} of the frame, within {box}"
    for camera in cameras[1:]:
        length = measured(camera["baseline"], camera["baseline_sigma"])
        pair = f"from {cameras[0]['name']} to {camera['name']}"
        yield "Baseline", f"{length}{units} {pair}, rotated {camera['turn_deg']:.2f} degrees"
    if result.faces:
        turn, shift = (max(getattr(f, key) for f in result.faces) for key in ("turn_deg", "shift"))
        yield "Faces", f"refined; off by up to {turn:.2f} degrees and {shift:.3g}{units}"
    if result.point_error:
        yield "Points", f"refined; the print is true to about {result.point_error:.2g}{units}"
    if "position" in cameras[0]:
        yield "World", f"the {summary['world']}" + ", with Y negated" * summary["left_handed"]
    yield "Wrote", f"{result.output} and {result.report}"


def of_convert(result: "calib.Conversion") -> Rows:
    names = [camera.name for camera in result.rig.cameras]
    shown = ", ".join(names) if len(names) <= 6 else f"{len(names)} cameras"
    yield "Read", f"{shown or 'a model'} ({result.source_format})"
    for file in result.files:
        yield "Wrote", str(file)


UNITS: dict[str | None, str] = {"unscaled": "baselines (unscaled)"}
SOURCES = {
    "control": "control points",
    "gps": "GPS tags",
    "baseline": "--baseline",
    "rig": "the rig",
}


def of_orient(result: "calib.Orientation") -> Rows:
    from relief_core.geodesy.crs import crs_name

    rig, units = result.rig, f" {result.rig.units or ''}".rstrip() if result.scaled_by else ""
    yield "Tie points", f"{len(result.ties)} of {result.ties_found}, RMS {rig.rms_px:.2f} px"
    if not result.calibrated:
        lens = rig.cameras[0].lens
        yield "Lens", f"from EXIF, refined: f {lens.fx:.0f} px, k1 {lens.distortion[0]:.3f}"
    source = f"from {SOURCES[result.scaled_by]}" if result.scaled_by else "unscaled"
    yield "Baseline", f"{result.baseline:.5g}{units}, {source}"
    if result.placed_by:
        where = f", in {crs_name(rig.crs)}" if rig.crs else ""
        roll = f"; roll from the {result.levelled_by}" if result.levelled_by else ""
        yield "Georeferenced", f"by {SOURCES[result.placed_by]}{where}{roll}"
    else:
        yield "Georeferenced", "no; in the frame of the left camera"
    yield from _surveyed(result, units)
    yield "Sigma", f"{result.surface_sigma:.2g}{units} at the scene, from the cameras alone"
    yield "Wrote", str(result.output)


def _surveyed(result: Any, units: str) -> Rows:
    for role in ("control", "check", "blunder"):
        for point in (point for point in result.points if point.role == role):
            offsets = " ".join(f"{value:+9.3f}" for value in point.residual) + units
            yield f"{role.capitalize()} {point.name}", f"{offsets}  {point.residual_px:.1f} px"
        if role != "blunder" and (rms := result.rms(role)) is not None:
            yield f"{role.capitalize()} RMS", f"{rms:.3g}{units}"


def _of_satellites(result: "calib.SatelliteBlock") -> Rows:
    from relief_core.geodesy.crs import crs_name

    rig, units = result.rig, f" {result.units}"
    parts = f", in {len(result.parts)} parts" if len(result.parts) > 1 else ""
    yield "Placed", f"{len(rig.cameras)} of {len(rig.cameras) + len(result.left_out)} images{parts}"
    ties = f"{len(result.tie_points):,} with {len(result.ties):,} observations"
    yield "Tie points", f"{ties}, RMS reprojection error {rig.rms_px:.2f} px"
    for camera in rig.cameras:
        yield "Pointing", "{}: moved by {:+.2f}, {:+.2f} px".format(camera.name, *camera.shift)
    source = SOURCES["control"] if result.placed_by == "control" else "the RPC models"
    yield "Georeferenced", f"by {source}, in {crs_name(rig.crs)}"
    yield from _surveyed(result, units)
    sigma = ", ".join(f"{value:.2g}" for value in result.position_sigma)
    yield "Sigma", f"{sigma}{units} in x, y and z for the whole block"
    yield "Wrote", f"{result.output} and {result.report}"


def of_adjust(result: "calib.Block | calib.SatelliteBlock") -> Rows:
    from relief_core.geodesy.crs import crs_name
    from relief_core.report.page import measured

    if isinstance(result, calib.SatelliteBlock):
        yield from _of_satellites(result)
        return
    rig, units = result.rig, f" {result.rig.units or ''}".rstrip() if result.placed_by else ""
    parts = f", in {len(result.parts)} parts" if len(result.parts) > 1 else ""
    yield "Placed", f"{len(rig.cameras)} of {len(rig.cameras) + len(result.left_out)} images{parts}"
    ties = f"{len(result.tie_points):,} with {len(result.ties):,} observations"
    yield "Tie points", f"{ties}, RMS reprojection error {rig.rms_px:.2f} px"
    for each in result.lenses:
        focal = (
            measured(each.lens.fx, each.sigma["fx"]) + " px" + " (prior)" * each.focal_from_prior
        )
        yield (
            "Lens",
            f"{each.name}: f {focal}, k1 {each.lens.distortion[0]:.3f}, {len(each.cameras)} images",
        )
    if result.placed_by:
        where = f", in {crs_name(rig.crs)}" if rig.crs else ""
        yield "Georeferenced", f"by {SOURCES[result.placed_by]}{where}"
    else:
        yield "Georeferenced", "no; in the frame of the first camera"
    if used := [each.residual[:2] for each in result.positions if each.role != "blunder"]:
        rms = (sum(east**2 + north**2 for east, north in used) / len(used)) ** 0.5
        yield (
            "GPS positions",
            f"{len(used)} of {len(result.positions)} used, RMS {rms:.2g}{units} across",
        )
    yield from _surveyed(result, units)
    sigma = ", ".join(f"{value:.2g}" for value in result.position_sigma)
    yield "Sigma", f"{sigma}{units} in x, y and z for the median camera"
    yield "Wrote", " and ".join(str(path) for path in (result.output, result.report) if path)


def of_rectify(result: "stereo.Rectified") -> Rows:
    figures = result.summary()
    yield (
        "Pinhole",
        "{} x {} px, focal length {:.2f} px".format(*figures["size"], figures["focal_px"]),
    )
    if "baseline" in figures:
        product, offset = figures["focal_px"] * figures["baseline"], figures["disparity_offset_px"]
        disparity = f"(disparity {offset:+g})" if offset else "disparity"
        yield "Depth", f"{product:.6g} / {disparity}, in {_units(figures['units'])}"
    if result.y_parallax_px is not None:
        yield (
            "Y-parallax",
            f"{result.y_parallax_px:.2f} px RMS remains, over {result.ties:,} tie points",
        )
    yield "Wrote", f"{result.files[0].parent}: {', '.join(file.name for file in result.files)}"


def of_depth(result: "stereo.Depth") -> Rows:
    figures, units = result.summary(), _units(result.units)
    kept = f" ({figures['frames_kept']} kept from before)" if figures["frames_kept"] else ""
    done = f"{figures['frames_done']} of {len(result.frames)}{kept}"
    yield "Frames", f"{done}, in {result.seconds:.1f} s"
    yield "Matched", f"{figures['matched_share']:.0%} of the left image"
    yield (
        "Median depth",
        f"{figures['median_depth']:.4g} {units}, sigma {figures['median_sigma']:.2g}",
    )
    yield "Y-parallax", f"{figures['y_parallax_px']:.2f} px RMS, removed"
    yield from _failures([(frame.name, frame.error) for frame in result.failed])
    yield "Wrote", f"{result.output}: a TIFF for each frame, results.csv and summary.json"


def _units(units: str | None) -> str:
    return UNITS.get(units, units or "the rig's units")


def of_match(result: "stereo.Match") -> Rows:
    figures = result.summary()
    parallax, fractions = figures["vertical_parallax_px"], figures["fraction_histogram"]
    yield "Disparity", "{:.1f} to {:.1f} px".format(*result.range)
    yield "Matched", f"{result.matched_share:.1%}, and {figures['interpolated_share']:.1%} filled"
    yield "Median sigma", f"{figures['median_sigma_px']:.3f} px"
    yield "Vertical parallax", "{rms:.2f} px RMS removed, {maximum:.2f} at most".format(**parallax)
    tenths = [a + b for a, b in zip(fractions[::2], fractions[1::2], strict=True)]
    shares = " ".join(f"{100 * count / max(sum(tenths), 1):.0f}" for count in tenths)
    yield "Fractions", f"{shares} % in each tenth of a pixel"
    yield "Wrote", f"{result.output} and {result.sigma_output}"


# More points than this are left to the file, if there is one.
LISTED = 20


def of_measure(result: "stereo.Measurement") -> Rows:
    units = _units(result.units)
    if len(result.points) <= LISTED or not result.output:
        for point in result.points:
            digits = 4 if point.sigma < 0.01 else 3
            place = "  ".join(f"{value:.{digits}f}" for value in point.position)
            quality = f"sigma {point.sigma:.2g}, ZNCC {point.score:.2f}"
            yield point.id, point.reason or f"{place}  {quality}"
    yield "Measured", f"{result.measured} of {len(result.points)} points, in {units}"
    if result.output:
        yield "Wrote", str(result.output)


def of_reconstruct(result: "stereo.Reconstruction") -> Rows:
    summary = result.summary()
    cameras, matching, surface = summary["cameras"], summary["matching"], summary["surface"]
    error = cameras["median_miss_px"]
    fit = f", with an epipolar error of {error:.2f} px" if cameras["ties"] else ""
    yield "Cameras", f"{cameras['method']}; {cameras['ties']:,} tie points{fit}"
    guessed = surface["interpolated_points"]
    measured = (
        f"{surface['points'] - guessed:,} points, {matching['matched_share']:.0%} of the view"
    )
    yield "Matched", f"{measured}; {guessed:,} more interpolated"
    yield from _of_surface(result, summary)


def of_survey(result: "stereo.Survey") -> Rows:
    summary, units = result.summary(), UNITS.get(result.units, result.units or "units")
    placed, failed = len(result.rig.cameras), sum(bool(pair.error) for pair in result.pairs)
    images = f"{placed} of {placed + len(result.left_out)} images"
    placed_by = summary["cameras"]["details"].get("placed_by")
    source = f", georeferenced by {SOURCES.get(placed_by, 'their RPC models')}" if placed_by else ""
    yield "Cameras", f"{summary['cameras']['method']}; {images}{source}"
    tally = summary["fusion"]["cells_by_count"]
    confirmed = f"two or more agree on {1 - tally[0] / sum(tally):.0%} of the heights"
    yield "Pairs", f"{len(result.pairs) - failed} matched, {failed} failed; {confirmed}"
    for role in ("control", "check"):
        if (rms := summary["checks"][f"{role}_rms"]) is not None:
            yield f"{role.title()} points", f"the DEM is {rms:.2g} {units} RMS from them"
    yield from _of_surface(result, summary)


def _of_surface(result: "stereo.Reconstruction | stereo.Survey", summary: dict[str, Any]) -> Rows:
    from relief_core.geodesy.crs import crs_name

    dem, units = result.dem, UNITS.get(result.units, result.units or "units")
    place = f", in {crs_name(dem.crs)}" if dem.crs else ""
    yield "DEM", f"{dem.size[0]} x {dem.size[1]} cells of {dem.cell_size:g} {units}{place}"
    if dem.filled_cells:
        yield "Filled", f"{dem.filled_cells:,} cells, {dem.filled_cells / dem.cells:.1%} of the DEM"
    low, high = dem.height_range
    yield "Heights", f"{low:.5g} to {high:.5g} {units}, {summary['heights']}"
    parts = "matching {median_matching_sigma:.2g}, cameras {median_camera_sigma:.2g}"
    level = parts.format(**summary["surface"])
    yield "Median sigma", f"{dem.median_sigma:.2g} {units} (on level ground: {level})"
    yield "Local sigma", f"{dem.median_local_sigma:.2g} {units}, for slopes and volumes"
    if result.warnings:
        yield "Warnings", f"{len(result.warnings)}, shown above and kept in summary.json"
    yield "Wrote", f"{result.output}: {', '.join([*summary['products'], 'summary.json'])}"


def of_restore(result: "restore.Restoration") -> Rows:
    for stage in result.applied:
        told, found = _settings(stage.parameters), _settings(stage.estimated)
        page = f", page {stage.page}" if hasattr(stage, "page") else ""
        yield stage.name + page, "; ".join(filter(None, [told, found and f"found {found}"]))
    yield "Wrote", str(result.output)


def _settings(values: dict[str, Any]) -> str:
    return ", ".join(f"{key}={_short(value)}" for key, value in values.items())


def _short(value: Any) -> str:
    """A value in a few characters; --json has it in full."""
    if isinstance(value, list):
        brief = len(value) <= 4 and not any(isinstance(item, list | dict) for item in value)
        return "/".join(map(_short, value)) if brief else "..."
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"
    return str(value).lower() if isinstance(value, bool) else str(value)


def of_register(result: "restore.Registration") -> Rows:
    yield "Model", f"{result.model}, started from {result.method}"
    if result.moving_from_reference is not None:
        for label, row in zip(("Matrix", "", ""), result.moving_from_reference, strict=True):
            yield label, "".join(f"{value:14.6g}" for value in row)
    yield "Residual", f"{result.residual_px:.3f} px over {result.patches} patches"
    yield "Overlap", f"{result.overlap:.0%} of the reference"
    if result.output:
        yield "Wrote", str(result.output)


def of_compare(result: "stereo.Comparison") -> Rows:
    unit = f" {result.units}" if result.units else ""
    square, cube = (unit and unit + power for power in "²³")
    if result.shift and result.shift_sigma:
        parts = zip(result.shift, result.shift_sigma, ("east", "north", "up"), strict=True)
        shown = (f"{v:+.3f} ± {s:.3f} {way}".replace("inf", "unknown") for v, s, way in parts)
        yield "Shift", f"{', '.join(shown)}{unit and f', in{unit}'}; removed"
    yield "Bias", f"{result.bias:+.3f}{unit} (median; mean {result.mean:+.3f})"
    yield "NMAD", f"{result.nmad:.3f}{unit}"
    yield "RMSE", f"{result.rmse:.3f}{unit}"
    yield "LE90", f"{result.le90:.3f}{unit}"
    area = f"{_amount(result.area)}{square}"
    yield "Coverage", f"{result.coverage:.1%}: {result.cells:,} cells, {area}"
    noise = f", of which about {_amount(result.noise_volume)} is noise"
    yield "Cut", f"{_amount(result.cut)} ± {_amount(result.cut_sigma)}{cube}{noise}"
    yield "Fill", f"{_amount(result.fill)} ± {_amount(result.fill_sigma)}{cube}{noise}"
    offset = "" if result.shift else "; an offset between the rasters counts as change"
    yield "Net", f"{_amount(result.net)} ± {_amount(result.net_sigma)}{cube}{offset}"
    if result.output:
        yield "Wrote", str(result.output)


def _amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


MOST_FAILURES_SHOWN = 10


def _failures(failed: list[tuple[str, str | None]]) -> Rows:
    for name, error in failed[:MOST_FAILURES_SHOWN]:
        yield "Failed", f"{name}: {error}"
    if (more := len(failed) - MOST_FAILURES_SHOWN) > 0:
        yield "Failed", f"{more} more"


def of_batch(result: "stereo.Batch") -> Rows:
    counts = result.counts
    if result.dry_run:
        for job in result.jobs:
            plan = {"done": "finished, kept", "failed": f"cannot start: {job.error}"}
            inputs = ", ".join(path.name for path in job.inputs)
            yield job.name, plan.get(job.status, f"{job.command} {inputs} ({job.reason})")
        yield "Plan", "{pending} to run, {done} kept, {failed} cannot start".format(**counts)
        return
    kept = f" ({counts['kept']} kept from before)" if counts["kept"] else ""
    yield "Done", f"{counts['done']} of {len(result.jobs)} jobs{kept}, in {result.seconds:.1f} s"
    yield from _failures([(job.name, job.error) for job in result.failed])
    yield "Report", str(result.output / "index.html")
