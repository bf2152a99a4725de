"""The entry point. It imports no heavy library: each command does so when it runs."""

import gc
import io
import sys
from importlib import import_module
from typing import Annotated

import typer

from cli.command import add_command

COMMANDS = (
    "demo",
    "target",
    "calibrate",
    "convert",
    "orient",
    "match",
    "measure",
    "reconstruct",
    "restore",
    "register",
    "compare",
    "batch",
    "view",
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
    """Calibrate cameras, and turn a stereo pair into a mesh and a DEM with its error."""


for _name in COMMANDS:
    add_command(app, import_module(f"cli.commands.{_name}").COMMAND)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names in any script, on any console
    # A run makes few cycles, and searching the libraries' objects for them slows every import.
    gc.set_threshold(200_000)
    try:
        app(prog_name="relief")
    finally:
        gc.freeze()  # nor need they be searched on the way out
