"""What `stereo.depth` returns, and its table and summary."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from relief_core.arrays import Array, Size
from relief_core.errors import UsageError
from relief_core.output import plain
from relief_core.progress import Notice
from relief_core.tables.writer import write_table

FORMAT, VERSION = "relief-depth", 1
FIGURES = ("matched_share", "median_depth", "median_sigma", "y_parallax_px")


@dataclass(frozen=True)
class DepthFrame:
    """`status` is "done", "kept" if an earlier run did it, or "failed". `file` is its TIFF."""

    name: str
    left: Path | None
    right: Path | None
    status: str
    file: Path | None = None
    matched_share: float | None = None
    """Of the left image's pixels, the share that has a depth."""
    median_depth: float | None = None
    median_sigma: float | None = None
    y_parallax_px: float | None = None
    warnings: tuple[Notice, ...] = ()
    error: str | None = None


@dataclass(frozen=True, eq=False)
class Depth:
    """Every frame, in order. One that fails raises nothing, unless all do: see `failed`."""

    output: Path | None
    frames: tuple[DepthFrame, ...]
    unpaired: tuple[Path, ...]
    """The files that have no partner."""
    size: Size
    units: str | None
    seconds: float
    warnings: tuple[Notice, ...]
    _bands: Array | None = field(repr=False)

    @property
    def failed(self) -> tuple[DepthFrame, ...]:
        return tuple(frame for frame in self.frames if frame.status == "failed")

    @property
    def depth(self) -> Array:
        """Of a single pair: height x width, along the left camera's axis; NaN where unknown."""
        return self._band(0)

    @property
    def sigma(self) -> Array:
        """Of a single pair: the standard deviation of each depth."""
        return self._band(1)

    def _band(self, index: int) -> Array:
        if self._bands is None:
            raise UsageError("A sequence's depth maps are in its files: see `frames`.")
        return self._bands[..., index]

    def summary(self) -> dict[str, Any]:
        """What `--json` prints and summary.json holds. Figures are medians over the frames."""
        done = [frame for frame in self.frames if frame.status != "failed"]
        counts = {"frames_done": len(done), "frames_failed": len(self.failed)}
        counts["frames_kept"] = sum(frame.status == "kept" for frame in done)
        medians = {key: np.median([getattr(frame, key) for frame in done]) for key in FIGURES}
        rest = ("output", "size", "units", "seconds", "warnings", "unpaired", "frames")
        heading = {"format": FORMAT, "version": VERSION}
        return plain(heading | counts | medians | {key: getattr(self, key) for key in rest})


def write_results(result: Depth, path: Path) -> None:
    rows: list[list[Any]] = [["name", "left", "right", "status", *FIGURES, "warnings", "error"]]
    for frame in result.frames:
        files = [str(each or "") for each in (frame.left, frame.right)]
        figures = [
            value and float(f"{value:.5g}") for value in (getattr(frame, k) for k in FIGURES)
        ]
        doubts = " ".join(warning.message for warning in frame.warnings)
        status = "failed" if frame.error else "done"
        rows.append([frame.name, *files, status, *figures, doubts, frame.error])
    write_table(path, rows)
