"""Finds the stages in `restore.stages`, and describes them from their own source."""

import inspect
import pkgutil
import re
import sys
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, get_type_hints

import restore.stages
from restore.framework.parameters import Parameter, declared

LIST_WIDTH = 100


@dataclass(frozen=True)
class Stage:
    name: str
    summary: str
    parameters: tuple[Parameter, ...]
    function: Callable[..., Any]


@cache
def stage_names() -> tuple[str, ...]:
    modules = pkgutil.iter_modules(restore.stages.__path__)
    return tuple(sorted(module.name.replace("_", "-") for module in modules))


@cache
def stage_named(name: str) -> Stage:
    """Import one stage. Its docstring is a summary, a blank line, and `parameter: help` lines."""
    identifier = name.replace("-", "_")
    function = getattr(import_module(f"restore.stages.{identifier}"), identifier)
    summary, _, rest = (inspect.getdoc(function) or "").partition("\n\n")
    helps = dict(re.findall(r"^(\w+): (.*(?:\n +.*)*)", rest, re.MULTILINE))
    types = get_type_hints(function, include_extras=True)
    parameters = tuple(
        declared(each.name, types[each.name], each.default, _one_line(helps.get(each.name, "")))
        for each in list(inspect.signature(function).parameters.values())[1:]
    )
    return Stage(name, _one_line(summary), parameters, function)


def listing() -> str:
    """The text of `relief restore --list`."""
    lines = ["Name a stage as NAME or NAME:KEY=VALUE,KEY=VALUE. Defaults are shown."]
    for stage in map(stage_named, stage_names()):
        lines += ["", stage.name, _wrapped(stage.summary, 2, 2)]
        lines += [_wrapped(f"{_usage(p)}  {_meaning(p)}", 4, 8) for p in stage.parameters]
    return "\n".join(lines)


def markdown_table() -> str:
    """The table of stages in docs/stages.md."""
    rows = ["| stage | parameter and default | meaning |", "|---|---|---|"]
    for stage in map(stage_named, stage_names()):
        rows.append(f"| **`{stage.name}`** | | {stage.summary} |")
        rows += [f"| | `{_usage(p)}` | {_meaning(p)} |" for p in stage.parameters]
    return "\n".join(rows)


def _usage(parameter: Parameter) -> str:
    default = parameter.default
    if default is None:
        return parameter.key
    return f"{parameter.key}={f'{default:g}' if type(default) is float else str(default).lower()}"


def _meaning(parameter: Parameter) -> str:
    terms = filter(None, [parameter.accepts, *(f"with {only}" for only in parameter.only)])
    return f"{parameter.help} ({'; '.join(terms)})".removesuffix(" ()")


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _wrapped(text: str, first: int, later: int) -> str:
    return textwrap.fill(
        text, LIST_WIDTH, initial_indent=" " * first, subsequent_indent=" " * later
    )


if __name__ == "__main__":  # python -m restore.framework.catalogue docs/stages.md
    page = Path(sys.argv[1])
    old = re.compile(r"^\| stage \| parameter and default .*(\n\|.*)*", re.MULTILINE)
    text = old.sub(lambda _: markdown_table(), page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")
