from collections.abc import Iterator
from typing import Any

import restore
from cli.command import Command
from restore.framework.catalogue import listing
from restore.options import RestoreOptions


def _rows(result: "restore.Restoration") -> Iterator[tuple[str, str]]:
    for stage in result.applied:
        told, found = _settings(stage.parameters), _settings(stage.estimated)
        yield stage.name, "; ".join(filter(None, [told, found and f"found {found}"]))
    yield "Wrote", str(result.output)


def _settings(values: dict[str, Any]) -> str:
    return ", ".join(f"{key}={_short(value)}" for key, value in values.items())


def _short(value: Any) -> str:
    """A value in a few characters; --json has it in full."""
    if isinstance(value, list):
        brief = len(value) <= 4 and not any(isinstance(item, list) for item in value)
        return "/".join(map(_short, value)) if brief else "..."
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"
    return str(value).lower() if isinstance(value, bool) else str(value)


COMMAND = Command(
    "restore",
    RestoreOptions,
    lambda **options: restore.apply(**options),
    _rows,
    listing=("List the stages and their parameters.", listing),
)
