"""`calib.orient`: from image files to a rig file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from calib.cameras.earth import lifted, with_height_datum
from calib.cameras.pair import FramePair
from calib.cameras.rig import Rig
from calib.control.ties import find_ties, given_ties
from calib.formats.files import write_rig
from calib.orientation.frames import orient_pair
from calib.orientation.known import Known, known_rig
from calib.orientation.options import OrientOptions
from calib.orientation.pair import OrientedPair
from calib.orientation.result import Orientation
from relief_core import progress
from relief_core.errors import UsageError
from relief_core.options import takes
from relief_core.output import check_output
from relief_core.raster.pairs import open_pair
from restore.framework.chain import prepare_pair
from restore.masking.masks import with_masks, without_fixed_content


@takes(OrientOptions)
def orient(options: OrientOptions) -> Orientation:
    """Orient two images, files or arrays; write the rig if `output` is given.

    >>> rig = calib.orient("left.jpg", "right.jpg", rig="lens.json", baseline="120mm").rig
    """
    with progress.listening(progress.Journal()) as journal:
        output = None if options.output is None else Path(options.output)
        if output:
            check_output(output, options.overwrite)
        left, right = open_pair(options.left, options.right, options.budget, options.split)
        known = known_rig(left, right, options.rig, options.crs, options.earth)
        rig = known.cameras if isinstance(known.cameras, Rig) else None
        if rig and options.reorient and not rig.posed:
            raise UsageError("--reorient corrects poses, and the rig has none. Leave it out.")
        masked = with_masks((left, right), options.masks, options.budget)
        if options.ties is None:
            prepared = prepare_pair(*without_fixed_content(masked), *options.stages, options.budget)
            ties = find_ties(prepared.left, prepared.right)
        else:
            ties = given_ties(options.ties, masked)
        result = orient_pair(
            left,
            right,
            rig,
            ties,
            gcp=options.gcp,
            baseline=options.baseline,
            crs=known.crs,
            reorient=options.reorient,
            calibrated_sizes=known.calibrated_sizes,
            earth=known.earth,
        )
        result = _in_wanted_datum(result, known)
        if output:
            write_rig(result.rig, output, overwrite=options.overwrite)
    return replace(result, output=output, warnings=journal.warnings, timings=journal.timings)


def _in_wanted_datum(result: Orientation, known: Known) -> Orientation:
    """A rig cannot bend with a geoid, so it is shifted as a whole, by that amid the scene."""
    cameras, ties = FramePair.of(result.rig), result.ties
    heights = OrientedPair(cameras, ties, "oriented", {}).heights(known)
    if not heights or not heights.geoid:
        return result
    middle = np.nanmedian(cameras.points(ties.left, ties.right), axis=0, keepdims=True)
    rig = lifted(result.rig, -float(heights.geoid.heights(cameras.to_map(middle))[0]))
    return replace(result, rig=with_height_datum(rig, heights.datum, heights.crs))
