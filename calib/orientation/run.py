"""`calib.orient`: from image files to a rig file."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from calib.formats.files import read_rig, write_rig
from calib.orientation.options import OrientOptions
from calib.pairing import rig_for_pair
from calib.rig import Rig
from relief_core import progress
from relief_core.crs import parse_crs
from relief_core.errors import UsageError
from relief_core.images import open_image
from relief_core.options import memory_bytes, takes
from relief_core.output import check_output
from relief_core.tiles import meanwhile

if TYPE_CHECKING:
    from calib.orientation.result import Orientation


@takes(OrientOptions)
def orient(options: OrientOptions) -> "Orientation":
    """Orient two images, files or arrays; write the rig if `output` is given.

    >>> rig = calib.orient("left.jpg", "right.jpg", rig="lens.json", baseline="120mm").rig
    """
    with progress.listening(progress.Journal()) as journal:
        output = None if options.output is None else Path(options.output)
        if output:
            check_output(output, options.overwrite)
        crs = None if options.crs is None else parse_crs(options.crs)
        memory = memory_bytes(options.memory)
        left = open_image(options.left, memory, "the left image")
        right = open_image(options.right, memory, "the right image")
        # Loading the solvers takes as long as decoding two photographs, so both go on at once.
        with meanwhile(lambda: (left.sample, right.sample)):
            from calib.orientation.pair import orient_pair
            from calib.ties import Ties, find_ties, read_ties
            from restore.pair import prepare_pair
        calibrated = rig = None
        if options.rig is not None:
            name = "the rig" if isinstance(options.rig, Rig) else str(options.rig)
            calibrated = read_rig(options.rig, image_sizes=[left.size, right.size])
            rig = rig_for_pair(calibrated, left, right, name)
            if options.reorient and not rig.posed:
                raise UsageError(f"--reorient corrects poses, and {name} has none. Leave it out.")
        if options.ties is None:
            stages = (options.pre, options.pre_left, options.pre_right)
            prepared = prepare_pair(left, right, *stages, memory)
            ties = find_ties(prepared.left, prepared.right)
        else:
            ties = options.ties if isinstance(options.ties, Ties) else read_ties(options.ties)
        result = orient_pair(
            left,
            right,
            rig,
            ties,
            gcp=options.gcp,
            baseline=options.baseline,
            crs=crs,
            reorient=options.reorient,
            calibrated=calibrated,
        )
        if output:
            write_rig(result.rig, output, overwrite=options.overwrite)
    return replace(result, output=output, warnings=journal.warnings, timings=journal.timings)
