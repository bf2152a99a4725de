"""The page that goes beside an adjusted block's rig."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calib.cameras.earth import height_datum_of
from calib.orientation.block.result import Block, BlockLens
from calib.report import block_figures as drawn
from calib.report import block_layout as layout
from calib.report.lenses import lens_rows
from relief_core.arrays import Array
from relief_core.frames.files import natural_order
from relief_core.geodesy.crs import crs_name
from relief_core.report.page import Verdict, figures, measured, render_page

# So many lenses, those with the most images, get a section; a table lists all if there are more.
LENSES_DRAWN = 8
PRIORS = {
    "rig": "The rig that was given",
    "maker": "The maker's calibration, in the tags",
    "tags": "The focal length in the tags",
    "none": "None",
}
PLACED_BY = {
    "control": "Control points place the block.",
    "gps": "The cameras' GPS positions place the block.",
    None: "Nothing places the block: it is in its first camera's frame, and has no scale.",
}
POSITION_ROLES = {"used": "Used", "no altitude": "Altitude not used", "blunder": "Blunder"}


def block_report(block: Block) -> str:
    """The whole page, as HTML that needs no other file."""
    plan = layout.plan_of(block)
    face = layout.face_of(block, plan)
    overlap = layout.overlap_of(block, face)
    seen = overlap.counts[overlap.counts > 0]
    numbered = sorted(enumerate(block.lenses, 1), key=lambda each: -len(each[1].cameras))
    cameras, axes = block.rig.cameras, ("East", "North", "Height") if block.rig.crs else "XYZ"
    return render_page(
        Path(__file__).with_name("block.html"),
        "Block report",
        f"{cameras[0].name} to {cameras[-1].name}",
        _verdict(block),
        tiles=list(_tiles(block)),
        plan=plan,
        face=face,
        camera_map=drawn.camera_map(block, plan),
        overlap_map=drawn.overlap_map(overlap, face),
        link_map=drawn.link_map(block, plan),
        shares=[f"{np.mean(seen >= least):.0%}" for least in (2, 3)],
        links_per_image=layout.LINKS_PER_IMAGE,
        parts_rows=list(_parts(block)),
        points=_points(block, plan),
        positions=_positions(block, plan),
        lenses=[_lens(block, *each) for each in sorted(numbered[:LENSES_DRAWN])],
        other_lenses=[_lens_row(*each) for each in sorted(numbered[LENSES_DRAWN:])],
        left_out=list(block.left_out.items()),
        image_rows=list(_images(block)),
        lengths=[f"{axis} ({block.rig.units or 'units'})" for axis in axes],
        facts=list(_facts(block)),
    )


def _verdict(block: Block) -> Verdict:
    placed, units = len(block.rig.cameras), block.rig.units or "units"
    text = f"The RMS reprojection error is {figures(block.rig.rms_px, 2)} pixels. "
    text += PLACED_BY[block.placed_by]
    if (check := block.rms("check")) is not None:
        text += f" The check points are off by {figures(check, 2)} {units} RMS."
    elif block.placed_by:
        text += " No check point tests its accuracy."
    headline = f"All {placed:,} images are oriented"
    if block.left_out:
        headline = f"{placed:,} of {placed + len(block.left_out):,} images are oriented"
    if len(block.parts) > 1:
        headline += f", in {len(block.parts)} parts"
    elif block.warnings:
        headline += ", with reservations"
    doubtful = block.warnings or block.left_out or len(block.parts) > 1
    return Verdict("caution" if doubtful else "good", headline, text, block.warnings)


def _tiles(block: Block) -> Iterator[tuple[str, str, str]]:
    placed, units = len(block.rig.cameras), block.rig.units or "units"
    ties = f"RMS; {len(block.tie_points):,} tie points"
    overlap = f"a tie point is in {len(block.ties) / len(block.tie_points):.1f} on average"
    yield "Images placed", f"{placed:,} of {placed + len(block.left_out):,}", overlap
    yield "Reprojection error", f"{figures(block.rig.rms_px, 2)} px", ties
    if block.placed_by and (sigma := block.position_sigma).any():
        plan, height = figures(np.hypot(*sigma[:2]), 2), figures(sigma[2], 2)
        yield "Camera position", f"± {plan} {units}", f"in plan; ± {height} {units} in height"
    for role, count in sorted(Counter(each.role for each in block.points).items(), reverse=True):
        if role != "blunder":
            rms = f"{figures(block.rms(role), 2)} {units}"
            yield f"{role.capitalize()} points", rms, f"RMS of {count}"


def _parts(block: Block) -> Iterator[list[Any]]:
    for number, part in enumerate(block.parts if len(block.parts) > 1 else (), 1):
        first, last = (block.rig.cameras[index].name for index in (min(part), max(part)))
        yield [f"Part {number}", first, last, len(part)]


def _points(block: Block, plan: layout.Plane) -> dict[str, Any] | None:
    if not (points := sorted(block.points, key=lambda point: natural_order(point.name))):
        return None
    residuals, roles = np.array([p.residual for p in points]), [p.role for p in points]
    # Where the images put them: a mistyped one may be surveyed on another continent.
    places = np.array([point.surveyed for point in points]) + np.nan_to_num(residuals)
    names = labels = [point.name for point in points]
    if not all(map(_fits_a_map, names)):
        labels = [str(number) for number in range(1, len(points) + 1)]
        names = [f"{label}: {name}" for label, name in zip(labels, names, strict=True)]
    rows = [
        [
            name,
            p.role.capitalize(),
            ", ".join(p.wrong_marks),
            p.marks,
            *map(_length, p.residual),
            figures(p.residual_px, 2),
        ]
        for name, p in zip(names, points, strict=True)
    ]
    kinds = {role: residuals[np.array(roles) == role] for role in ("control", "check")}
    return {
        "map": block.placed_by
        and drawn.residual_arrows(block, plan, places, residuals, roles, labels),
        "rows": rows,
        "totals": [row for role, own in kinds.items() for row in _totals(f"{role} points", own)],
    }


def _fits_a_map(name: str) -> bool:
    """Whether it is short, and in the Latin, Greek or Cyrillic that the figures' font has."""
    return len(name) <= 16 and name.isprintable() and all(ord(letter) < 0x460 for letter in name)


def _positions(block: Block, plan: layout.Plane) -> dict[str, Any] | None:
    places = dict(zip((c.name for c in block.rig.cameras), layout.centres(block), strict=True))
    if not block.placed_by or not (given := [p for p in block.positions if p.image in places]):
        return None
    residuals, roles = np.array([p.residual for p in given]), [p.role for p in given]
    used = residuals.copy()
    used[np.array(roles) == "no altitude", 2] = np.nan
    at = np.array([places[each.image] for each in given])
    return {
        "map": drawn.residual_arrows(block, plan, at, residuals, roles),
        "totals": list(_totals("positions", used[np.array(roles) != "blunder"])),
        "aside": [
            [each.image, POSITION_ROLES[each.role], *map(_length, each.residual)]
            for each in sorted(given, key=lambda each: each.role)
            if each.role != "used"
        ],
    }


def _totals(what: str, residuals: Array) -> Iterator[list[str]]:
    if len(residuals):
        known = np.ma.masked_invalid(residuals)
        mean, rms = known.mean(axis=0), np.ma.sqrt((known**2).mean(axis=0))
        yield [f"Mean of the {what}", *map(_length, mean.filled(np.nan))]
        yield [f"RMS of the {what}", *map(_length, rms.filled(np.nan))]


def _length(value: float) -> str:
    """To a thousandth of the unit, so that a column's points line up."""
    return f"{value:z.3f}".replace("-", "\u2212") if np.isfinite(value) else figures(None)


def _lens(block: Block, number: int, each: BlockLens) -> dict[str, Any]:
    pattern = layout.pattern_of(block, each)
    return {
        "number": number,
        "own": each,
        "prior": PRIORS[each.source],
        "rows": list(lens_rows([each.lens], [each.sigma])),
        "pattern": pattern,
        "map": pattern and drawn.pattern_map(pattern, each.lens.size),
    }


def _lens_row(number: int, each: BlockLens) -> Sequence[Any]:
    focal = measured(each.lens.fx, each.sigma.get("fx"))
    return f"{number}: {each.name}", PRIORS[each.source], len(each.cameras), focal


def _images(block: Block) -> Iterator[list[Any]]:
    """The worst fit first."""
    known = np.isfinite(block.tie_residuals).all(axis=1)
    cameras, image = block.rig.cameras, block.ties.image[known]
    ties = np.bincount(image, minlength=len(cameras))
    squares = np.bincount(image, (block.tie_residuals[known] ** 2).sum(axis=1), len(cameras))
    rms = np.sqrt(squares / np.where(ties, ties, np.nan))
    lens = {index: number for number, each in enumerate(block.lenses, 1) for index in each.cameras}
    part = {index: number for number, each in enumerate(block.parts, 1) for index in each}
    for index in np.argsort(-rms).tolist():
        yield [cameras[index].name, lens[index], part[index], ties[index], figures(rms[index], 2)]


def _facts(block: Block) -> Iterator[tuple[str, str]]:
    rig = block.rig
    if rig.crs:
        yield "Coordinates", crs_name(rig.crs)
        yield "Height datum", height_datum_of(rig) or "Not known"
    elif block.placed_by:
        yield "Coordinates", "Those that were given, with no CRS"
    else:
        yield "Coordinates", "The first camera: x right, y down, z ahead"
    yield "Sigmas", "One standard deviation; that of the position is the median camera's"
    if block.output:
        yield "Rig file", block.output.name
