"""`calib.orient`: from image files to a rig file."""

from dataclasses import replace
from pathlib import Path

from calib.cameras.rig import Rig
from calib.control.ties import find_ties, given_ties
from calib.formats.files import write_rig
from calib.orientation.frames import orient_pair
from calib.orientation.known import known_rig
from calib.orientation.options import OrientOptions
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
        known = known_rig(left, right, options.rig, options.crs)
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
        )
        if output:
            write_rig(result.rig, output, overwrite=options.overwrite)
    return replace(result, output=output, warnings=journal.warnings, timings=journal.timings)
