"""Turns a set of options and an API function into a Typer command."""

import inspect
import sys
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from cli import terminal
from cli.precompile import shared_compiling
from relief_core.errors import ReliefError, UsageError
from relief_core.options import OneOf, Option, Options, input_file, output_path, switch
from relief_core.output import json_text

Rows = Iterable[tuple[str, str]]

SHARED_FLAGS = {
    "json": "Print the result as one JSON object, and nothing else, on standard output.",
    "quiet": "Print only warnings and errors.",
    "debug": "Show the traceback of a failure.",
}
INTERRUPTED = 130


@dataclass(frozen=True)
class Command:
    """`function` gives the API's function, which is slow to import. Its result has `summary()`.

    `rows` gives the closing summary as (label, text), and `status` the exit status.
    `listing` is the help and the text of a `--list` flag, which prints it and exits.
    `kernels` are the packages whose kernels it is sure to need, for `shared_compiling`.
    """

    name: str
    options: type[Options]
    function: Callable[[], Callable[..., Any]]
    rows: Callable[[Any], Rows]
    required: tuple[str, ...] = ("output",)
    status: Callable[[Any], int] = lambda _: 0
    listing: tuple[str, Callable[[], str]] | None = None
    kernels: tuple[str, ...] = ()


def add_command(app: typer.Typer, command: Command) -> None:
    declared = command.options.declared()

    def call(json: bool, quiet: bool, debug: bool, **given: Any) -> None:
        values = {o.name: given[o.name] for o in declared if given[o.name] not in (None, [])}
        raise typer.Exit(_execute(command, values, json, quiet, debug))

    parameters = [_parameter(each, each.name in command.required) for each in declared]
    for name, help in SHARED_FLAGS.items():
        parameters.append(_keyword(name, bool, typer.Option(f"--{name}", help=help), False))
    if command.listing:
        parameters.append(_list_flag(*command.listing))
    setattr(call, "__signature__", inspect.Signature(parameters))  # noqa: B010
    call.__annotations__ = {each.name: each.annotation for each in parameters}
    app.command(command.name, help=inspect.getdoc(command.options))(call)


def _execute(command: Command, values: dict[str, Any], json: bool, quiet: bool, debug: bool) -> int:
    try:
        with (
            terminal.showing_progress(quiet),
            redirect_stdout(sys.stderr),
            shared_compiling(command.kernels),
        ):
            result = command.function()(**values)
    except (Exception, KeyboardInterrupt) as error:
        if debug:
            raise
        message, status = _failure(error)
        terminal.show_error(message)
        if json:
            sys.stdout.write(json_text({"error": message, "status": status}))
        return status
    if json:
        sys.stdout.write(json_text(result.summary()))
    elif not quiet:
        terminal.show_rows(command.rows(result))
    return command.status(result)


def _failure(error: BaseException) -> tuple[str, int]:
    if isinstance(error, ReliefError):
        return str(error), 2 if isinstance(error, UsageError) else 1
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted.", INTERRUPTED
    if isinstance(error, MemoryError):
        return "Out of memory. Give a smaller --memory, or close other programs.", 1
    cause = f"{type(error).__name__}: {error}"
    return f"relief failed unexpectedly ({cause}). Run again with --debug to see where.", 1


def _parameter(option: Option, required: bool) -> inspect.Parameter:
    """Values stay text here: the option's own parser reads them, as for the API and a batch."""
    if option.positional:
        info = typer.Argument(help=option.help, metavar=option.metavar or option.flag)
        if not option.required:
            return _keyword(option.name, str | None, info, None)
        return _keyword(option.name, list[str] if option.many else str, info)
    flags = [option.flag, "-o"] if option.name == "output" else [option.flag]
    if option.parse is switch:
        return _keyword(option.name, bool, typer.Option(*flags, help=option.help), False)
    shown = False if option.default in (None, ()) or option.many else str(option.default)
    info = typer.Option(*flags, help=option.help, metavar=_metavar(option), show_default=shown)
    kind = list[str] | None if option.many else str | None
    return _keyword(option.name, kind, info, inspect.Parameter.empty if required else None)


def _metavar(option: Option) -> str | None:
    if option.metavar is None and isinstance(option.parse, OneOf):
        return "|".join(option.parse.words)
    return option.metavar or ("PATH" if option.parse in (input_file, output_path) else None)


def _list_flag(help: str, text: Callable[[], str]) -> inspect.Parameter:
    def show(asked: bool) -> None:
        if asked:
            print(text())
            raise typer.Exit

    flag = typer.Option("--list", help=help, callback=show, is_eager=True)
    return _keyword("listing", bool, flag, False)


def _keyword(
    name: str, kind: Any, info: Any, default: Any = inspect.Parameter.empty
) -> inspect.Parameter:
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, info]
    )
