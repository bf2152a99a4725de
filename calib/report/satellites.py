"""The page that goes beside the rig of a satellite block."""

from pathlib import Path

import numpy as np

from calib.cameras.frame import pixel_grid
from calib.orientation.block.satellites.result import SatelliteBlock
from relief_core.geodesy.crs import crs_name
from relief_core.geodesy.vertical import in_words
from relief_core.report import page
from relief_core.report.page import Verdict, figures, measured

TIES_DRAWN = 6000
ROLES = {"control": ("^", page.INK), "check": ("s", page.CAUTION), "blunder": ("x", page.BAD)}


def satellite_report(block: SatelliteBlock) -> str:
    summary, units, datum = block.summary(), block.units, block.rig.height_datum
    across, up = (
        figures(each, 2) for each in (block.position_sigma[:2].max(), block.position_sigma[2])
    )
    by = "its control" if block.placed_by == "control" else "the mean pointing of its RPC models"
    text = (
        f"The tie points fit to {block.rig.rms_px:.2f} pixels. The block is placed by {by}, to "
        f"{across} {units} on the map and {up} {units} in height."
    )
    headline = "The images are adjusted" + ", with reservations" * bool(block.warnings)
    placed = len(block.cameras)
    tiles = [
        (
            "Images placed",
            f"{placed} of {placed + len(block.left_out)}",
            f"in {len(block.parts)} part" + "s" * (len(block.parts) > 1),
        ),
        (
            "Reprojection error",
            f"{block.rig.rms_px:.3f} px",
            f"RMS, at {len(block.tie_points):,} tie points",
        ),
        ("Height of the block", f"\u00b1 {up} {units}", "shared by all its pairs"),
    ]
    if (check := block.rms("check")) is not None:
        tiles.append(("Check points", f"{figures(check, 2)} {units}", "RMS"))
    return page.render_page(
        Path(__file__).with_name("satellites.html"),
        "Block adjustment report",
        f"{placed} satellite images",
        Verdict("caution" if block.warnings else "good", headline, text, block.warnings),
        tiles=tiles,
        map=_map(block),
        units=units,
        images=[
            [each["name"], *map(measured, each["shift_px"], each["sigma_px"]), f"{each['ties']:,}"]
            + [figures(each[key], 2) for key in ("rms_px", "drift_px")]
            for each in summary["images"]
        ],
        points=[
            [each.name, each.role, ", ".join(each.wrong_marks), each.marks]
            + [figures(round(value, 3) + 0.0, 2) for value in (*each.residual, each.residual_px)]
            for each in block.points
        ],
        left_out=list(block.left_out.items()),
        facts=[
            ("Map", crs_name(block.rig.crs)),
            ("Heights", in_words(datum) if datum else "in the datum of the control points"),
            ("Sigmas", "One standard deviation"),
        ],
    )


def _map(block: SatelliteBlock) -> str:
    figure, axes = page.chart(10.5, 5.5)
    for camera in block.cameras:
        corners = pixel_grid(camera.size, 2)[[0, 1, 3, 2, 0]]
        outline = camera.locate(corners, float(np.mean(camera.heights)))
        axes.plot(*outline.T[:2], color=page.MUTED, linewidth=0.8)
    step = -(-len(block.tie_points) // TIES_DRAWN)
    ties, views = block.tie_points[::step], np.bincount(block.ties.point)[::step]
    for label, colour, own in (
        ("two images", "#b5c0ca", views == 2),
        ("three or more", page.ACCENT, views > 2),
    ):
        if own.any():
            axes.scatter(
                ties[own, 0], ties[own, 1], s=3, color=colour, linewidths=0, label=f"tie in {label}"
            )
    for role, (marker, colour) in ROLES.items():
        if places := [point.surveyed[:2] for point in block.points if point.role == role]:
            axes.scatter(*np.transpose(places), marker=marker, color=colour, label=role)
    axes.set(aspect="equal", xlabel=f"East ({block.units})", ylabel=f"North ({block.units})")
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.locator_params(nbins=5)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return page.figure_uri(figure)
