"""`adjust`: orient a block, and write the rig with its report."""

from dataclasses import replace
from pathlib import Path

from calib.formats.files import write_rig
from calib.orientation.block.options import AdjustOptions
from calib.orientation.block.photos import open_photos
from calib.orientation.block.result import Block
from calib.orientation.block.run import adjusted_block
from calib.orientation.block.satellites.result import SatelliteBlock
from calib.report.block import block_report
from calib.report.satellites import satellite_report
from relief_core import progress
from relief_core.options import takes
from relief_core.output import atomic_files, check_output
from relief_core.report.page import write_page


@takes(AdjustOptions)
def adjust(options: AdjustOptions) -> Block | SatelliteBlock:
    """Orient many images together, and calibrate their lenses; write the rig if `output` is given.

    Images with RPC models get their pointing corrected. The report goes beside it, ending in .html.

    >>> block = calib.adjust("photos", gcp="gcp_list.txt", output="rig.json")
    """
    with progress.listening(progress.Journal()) as journal:
        output = None if options.output is None else Path(options.output)
        report = output.with_suffix(".html") if output else None
        for path in filter(None, (output, report)):
            check_output(path, options.overwrite)
        block = adjusted_block(options, *open_photos(options.images))
    block = replace(block, output=output, warnings=journal.warnings, timings=journal.timings)
    if output and report:
        block = replace(block, report=report)
        with (
            progress.step("Writing the report"),
            atomic_files(output.parent, [report.name, output.name], options.overwrite) as staging,
        ):
            write_block(block, staging / output.name)
    return block


def write_block(block: Block | SatelliteBlock, path: Path) -> None:
    """The rig, and its report beside it."""
    write_rig(block.rig, path)
    page = block_report(block) if isinstance(block, Block) else satellite_report(block)
    write_page(path.with_suffix(".html"), page)
