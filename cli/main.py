"""The entry point. It imports no heavy library: each command does so when it runs."""

import gc
import io
import os
import sys
from typing import Annotated

import typer

import calib
import restore
import sample_data
import stereo
from calib.calibration.options import CalibrateOptions
from calib.formats.options import ConvertOptions
from calib.orientation.block.options import AdjustOptions
from calib.orientation.options import OrientOptions
from calib.targets.options import PrintOptions
from cli import rows
from cli.command import Command, add_command
from restore.framework.catalogue import listing
from restore.options import RestoreOptions
from restore.registration.options import RegisterOptions
from sample_data.options import DemoOptions
from stereo.batches.options import BatchOptions
from stereo.comparison.options import CompareOptions
from stereo.matching.options import MatchOptions
from stereo.measuring.options import MeasureOptions
from stereo.options import ReconstructOptions, ViewOptions
from stereo.rectification.options import RectifyOptions
from stereo.sequences.options import DepthOptions
from stereo.surveys.options import SurveyOptions

COMMANDS = (
    Command(
        "demo",
        DemoOptions,
        lambda: sample_data.demo,
        rows.of_demo,
        required=(),
        kernels=("calib", "restore", "stereo"),
    ),
    Command("target", PrintOptions, lambda: calib.print_target, rows.of_target),
    Command(
        "calibrate",
        CalibrateOptions,
        lambda: calib.calibrate,
        rows.of_calibrate,
        required=("camera", "output"),
    ),
    Command(
        "convert", ConvertOptions, lambda: calib.convert, rows.of_convert, required=("to", "output")
    ),
    Command(
        "rectify",
        RectifyOptions,
        lambda: stereo.rectify,
        rows.of_rectify,
        required=("rig", "output"),
    ),
    Command(
        "depth",
        DepthOptions,
        lambda: stereo.depth,
        rows.of_depth,
        required=("rig", "output"),
        status=lambda result: int(bool(result.failed)),
        kernels=("restore", "stereo.matching"),
    ),
    Command("orient", OrientOptions, lambda: calib.orient, rows.of_orient),
    Command("adjust", AdjustOptions, lambda: calib.adjust, rows.of_adjust),
    Command(
        "match", MatchOptions, lambda: stereo.match, rows.of_match, kernels=("stereo.matching",)
    ),
    Command(
        "measure",
        MeasureOptions,
        lambda: stereo.measure,
        rows.of_measure,
        required=("points",),
        status=lambda result: 0 if result.measured else 1,
    ),
    Command(
        "reconstruct",
        ReconstructOptions,
        lambda: stereo.reconstruct,
        rows.of_reconstruct,
        kernels=("restore", "stereo"),
    ),
    Command("survey", SurveyOptions, lambda: stereo.survey, rows.of_survey),
    Command(
        "restore",
        RestoreOptions,
        lambda: restore.apply,
        rows.of_restore,
        listing=("List the stages and their parameters.", listing),
    ),
    Command("register", RegisterOptions, lambda: restore.register, rows.of_register, required=()),
    Command("compare", CompareOptions, lambda: stereo.compare, rows.of_compare, required=()),
    Command(
        "batch",
        BatchOptions,
        lambda: stereo.batch,
        rows.of_batch,
        status=lambda result: int(
            bool(result.failed or (result.counts["pending"] and not result.dry_run))
        ),
    ),
    Command("view", ViewOptions, lambda: stereo.view, lambda _: (), required=()),
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"relief {version('relief-stereo')}")
        raise typer.Exit


@app.callback()
def _relief(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    """Calibrate cameras, and turn a pair or a flight into a mesh and a DEM with its error."""


for _command in COMMANDS:
    add_command(app, _command)


def _words() -> list[str]:
    """Left to find them itself, Typer on Windows expands "left/*.png" to many, quotes or none."""
    if sys.platform == "win32":  # whose shells leave ~ to the program
        return [os.path.expanduser(word) for word in sys.argv[1:]]  # noqa: PTH111
    return sys.argv[1:]


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names in any script, on any console
    # A run makes few cycles, and searching the libraries' objects for them slows every import.
    gc.set_threshold(200_000)
    try:
        app(_words(), prog_name="relief")
    finally:
        gc.freeze()  # nor need they be searched on the way out
