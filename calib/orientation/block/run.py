"""From the images of a block to its adjusted cameras."""

import numpy as np
from threadpoolctl import threadpool_limits

from calib.control.naming import path_of
from calib.control.positions import read_positions, with_unit_of_heights
from calib.control.stations import Stations, read_stations
from calib.control.survey import Survey, surveys
from calib.control.table import read_listed
from calib.orientation.block.assembly import assembled
from calib.orientation.block.lenses import block_lenses
from calib.orientation.block.marks import mark_readings
from calib.orientation.block.options import BlockOptions
from calib.orientation.block.photos import Photo, Pixels
from calib.orientation.block.placing import placed
from calib.orientation.block.result import Block
from calib.orientation.block.satellites.result import SatelliteBlock
from calib.orientation.block.satellites.run import adjust_satellites
from calib.orientation.block.satellites.scenes import rpc_models
from calib.orientation.block.splitting import with_lenses_split
from calib.orientation.block.tying import tied_parts
from calib.orientation.block.verdict import some
from calib.orientation.block.weighing import weighed
from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import parse_crs


def adjusted_block(
    options: BlockOptions, photos: list[Photo], broken: dict[str, str]
) -> Block | SatelliteBlock:
    """Images that have RPC models get their pointing corrected, unless a rig gives them lenses."""
    # The matrices are small, and one thread gives the same digits on every machine.
    with threadpool_limits(1):
        if options.rig is None and (models := rpc_models(photos)):
            block = adjust_satellites(photos, models, broken, options)
            tell_of(block.left_out)
            return block
        return _of_frames(options, photos, broken)


def _of_frames(options: BlockOptions, photos: list[Photo], broken: dict[str, str]) -> Block:
    """Every table is read, and can be refused, before any pixel is."""
    if len(photos) < 2:
        raise ReliefError(f"Fewer than two images can be read. {next(iter(broken.values()))}")
    crs = None if options.crs is None else parse_crs(options.crs)
    lenses = block_lenses(photos, options.rig)
    listed = None if options.gcp is None else read_listed(options.gcp, photos)
    readings = surveys(listed, crs) if listed else []
    stations = _stations(options, photos, crs, readings)
    marks = mark_readings(listed, photos, lenses, lenses.calibrated_sizes) if listed else []
    pixels = Pixels.of(photos, options.mask, options.pre, options.budget)
    places = stations.points if stations else np.full((len(photos), 3), np.nan)
    parts, reasons = tied_parts(pixels, lenses, places)
    if not parts:
        raise ReliefError(
            "No two of the images can be oriented. They must overlap by more than half, be "
            "taken from different places, and show a surface with texture."
        )
    with progress.step("Adjusting"):
        parts, lenses = with_lenses_split(parts, lenses, [photo.name for photo in photos])
        start = placed(parts, photos, stations, readings, marks)
        fit = weighed(start.model, np.array(start.offset), start.positions, start.control)
    for part in (part for part in parts if not (part.posed & start.model.posed).any()):
        reason = f"It is in a separate part of {len(part.poses)} images, which no tie point "
        reasons |= dict.fromkeys(part.poses, reason + "joins to the rest and nothing places.")
    left_out = broken | {photos[image].name: reasons[image] for image in sorted(reasons)}
    tell_of(left_out)
    return assembled(start, fit, photos, lenses, left_out, crs)


def _stations(
    options: BlockOptions, photos: list[Photo], crs: str | None, readings: list[Survey]
) -> Stations | None:
    """The control's map serves the positions too."""
    table, wanted = None, (readings and readings[0].crs) or crs
    if options.positions is not None:
        table = read_positions(options.positions, list(map(path_of, photos)), crs, wanted)
        table = with_unit_of_heights(table, [photo.tags.altitude for photo in photos])
        absent = [photo.name for n, photo in enumerate(photos) if not table.fix(n)]
        if len(absent) == len(photos):
            table.required_fix(0, "any of the images")
        if absent:
            remedy = "Those images are placed by their tie points alone."
            progress.warn(f"{table.name} has no row for {some(absent)}.", remedy)
    stations = read_stations(photos, table, wanted)
    if crs and not stations and not readings:
        progress.warn("--crs is not used: nothing puts the block on the map.", "Give --gcp.")
    return stations


def tell_of(left_out: dict[str, str]) -> None:
    by_reason: dict[str, list[str]] = {}
    for name, reason in left_out.items():
        by_reason.setdefault(reason, []).append(name)
    for reason, names in by_reason.items():
        if len(names) > 1 and reason.startswith("It "):
            reason = "Each" + reason.removeprefix("It")
        progress.warn(f"{some(names)} {'is' if len(names) == 1 else 'are'} left out.", reason)
