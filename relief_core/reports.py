"""Asks for the HTML page of a result.

Pages are presentation, so they are made in `cli`; yet the API and batch workers write them too.
The distribution therefore registers one renderer for each kind of result, as an entry point.
"""

from importlib.metadata import entry_points
from pathlib import Path

from relief_core.errors import ReliefError


def write_report(kind: str, result: object, path: Path) -> None:
    """Write the page that the renderer of this `kind` makes of `result`."""
    for renderer in entry_points(group="relief.reports", name=kind):
        path.write_text(renderer.load()(result), encoding="utf-8", errors="replace")
        return
    raise ReliefError(f"Cannot make {path.name}: relief is not installed. Run `pip install .`.")
