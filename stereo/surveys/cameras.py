"""A survey's cameras: given or adjusted, and kept so that a run that resumes need not find them."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from calib.block_pipeline import write_block
from calib.cameras.rig import FLAT, Rig
from calib.cameras.satellite_rig import SatelliteRig
from calib.control.geoid import wanted_heights
from calib.control.survey import Survey, surveys
from calib.control.table import read_listed
from calib.formats.files import read_rig, write_rig
from calib.formats.native import rig_document
from calib.formats.satellite_rig import satellite_rig_in
from calib.orientation.block.given import given_block
from calib.orientation.block.photos import Photo, masks_of
from calib.orientation.block.posed import PosedBlock
from calib.orientation.block.run import adjusted_block, tell_of
from calib.orientation.block.tracks import Tracks
from calib.orientation.known import Known
from relief_core import progress
from relief_core.geodesy.crs import is_on_earth, parse_crs
from relief_core.geodesy.vertical import datum_of
from relief_core.output import plain
from relief_core.progress import Notice
from restore.framework.syntax import files_named
from stereo.batches.inputs import Inputs
from stereo.products.folder import RIG
from stereo.surveys.options import SurveyOptions
from stereo.surveys.workspace import digest, finishing, record_in

RIG_REPORT, TIES = "rig.html", "ties.npz"
POINT_KEYS = ("name", "role", "surveyed")
TOLD_ELSEWHERE = ("units", "crs", "left_out", "output", "report", "warnings", "timings")


@dataclass(frozen=True, eq=False)
class Cameras:
    block: PosedBlock
    method: str
    """"adjusted" or "given"."""
    left_out: dict[str, str]
    details: dict[str, Any]
    """What `adjust` tells of the block."""
    points: list[dict[str, Any]]
    """The name, role and `surveyed` place of each control and check point."""
    folder: Path
    """It has the RIG, and any RIG_REPORT. Its name tells the inputs from any others."""


def survey_cameras(
    options: SurveyOptions, known: Known, photos: list[Photo], broken: dict[str, str], root: Path
) -> Cameras:
    """Always read back from the files, so that a run gives the same whether it resumed or not."""
    folder = root / f"cameras-{_signature(options, photos)}"
    if record := record_in(folder):
        progress.note("The cameras are those that an earlier run found.")
        for notice in record["notices"]:
            progress.tell(Notice(**notice))
    else:
        with finishing(folder) as record, progress.listening(progress.Journal()) as journal:
            record |= _found(options, known, photos, broken, folder, journal)
            record["notices"] = [n for n in journal.notices if n.message != progress.COMPILING]
    rig = satellite_rig_in(folder / RIG) or read_rig(folder / RIG)
    with np.load(folder / TIES) as file:
        ties, points = Tracks(*(file[f"arr_{n}"] for n in range(4))), file["points"]
    by_name = {photo.name: photo for photo in photos}
    block = PosedBlock([by_name[name] for name in record["images"]], rig, ties, points)
    method, left_out, details = record["method"], record["left_out"], record["details"]
    return Cameras(block, method, left_out, details, record["points"], folder)


def _found(
    options: SurveyOptions,
    known: Known,
    photos: list[Photo],
    broken: dict[str, str],
    folder: Path,
    journal: progress.Journal,
) -> dict[str, Any]:
    listed = None if options.gcp is None else read_listed(options.gcp, photos)
    posed = options.positions is None and (listed is None or listed.check.all())
    if posed and (given := given_block(options, options.poses, known, photos)):
        block, left_out = given[0], broken | given[1]
        tell_of(left_out)
        write_rig(block.rig, folder / RIG)
        points = _check_points(surveys(listed, block.rig.crs)[0], block.rig) if listed else []
        names, ties, places = [photo.name for photo in block.photos], block.ties, block.points
        record = {"method": "given", "left_out": left_out, "details": {}, "points": points}
    else:
        lenses = None if satellite_rig_in(options.rig) else options.rig
        if not posed and (options.poses is not None or options.rig is not None):
            progress.note("With control or --positions, the block is adjusted afresh.")
        if known.earth == FLAT:
            progress.warn("--earth flat is not applied: a block is adjusted on the curved Earth.")
        positions = options.positions if options.poses is None else options.poses
        changed = replace(options, crs=known.crs, rig=lenses, positions=positions, poses=None)
        adjusted = adjusted_block(changed, photos, broken)
        with progress.step("Reporting the cameras"):
            told = replace(adjusted, warnings=journal.warnings, timings=journal.timings)
            write_block(told, folder / RIG)
        names = [camera.name for camera in adjusted.rig.cameras]
        ties, places, details = adjusted.ties, adjusted.tie_points, adjusted.summary()
        points = [{key: each[key] for key in POINT_KEYS} for each in details["points"]]
        details = {key: value for key, value in details.items() if key not in TOLD_ELSEWHERE}
        record = {"method": "adjusted", "left_out": adjusted.left_out, "details": details}
        record["points"] = points
    np.savez(folder / TIES, *astuple(ties), points=places)
    return plain(record | {"images": names})


def _check_points(survey: Survey, rig: Rig | SatelliteRig) -> list[dict[str, Any]]:
    """In the rig's datum, where both state theirs and a geoid leads from one to the other."""
    points, datum = survey.points.copy(), rig.height_datum or datum_of(rig.crs)
    if rig.crs and is_on_earth(rig.crs) and survey.height_datum and datum:
        with progress.listening(progress.Listener(), alone=True):
            way = wanted_heights(rig.crs, survey.height_datum, points[0], None, usual=datum)
        points[:, 2] -= way.geoid.heights(points) if way.geoid else 0
    named = zip(survey.names, points, strict=True)
    return [{"name": name, "role": "check", "surveyed": place} for name, place in named]


def _signature(options: SurveyOptions, photos: Sequence[Photo]) -> str:
    """Files count by their names, sizes and times, with those that lie beside them."""
    inputs = Inputs()

    def told(given: Any) -> Any:
        if isinstance(given, Rig):
            return rig_document(given)
        if not isinstance(given, Path):
            return given
        states = [(file.name, file.stat()) for file in inputs.files_of(given)]
        return [given.name, *((name, each.st_size, each.st_mtime_ns) for name, each in states)]

    files = [options.rig, options.poses, options.gcp, options.positions, options.geoid]
    files += [file for stage in options.pre for file in files_named(stage)]
    files += [photo.given for photo in photos]
    files += {id(m): m for m in masks_of(photos, options.mask, options.budget)}.values()
    settings = options.earth, options.pre, options.crs and parse_crs(options.crs)
    return digest(version("relief-stereo"), settings, list(map(told, files)))
