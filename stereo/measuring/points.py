"""The points that the user asks for, what is found for each, and the table of that."""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from relief_core.arrays import Array
from relief_core.errors import UsageError
from relief_core.tables.reader import ID, U, V, read_table

IN_IMAGES = ("id", "u", "v", "right_u", "right_v", "score")
HEADER = (*IN_IMAGES, "X", "Y", "Z", "sigma", "sigma_X", "sigma_Y", "sigma_Z", "reason")


@dataclass(frozen=True, eq=False)
class MeasuredPoint:
    """If there is a `reason`, the point was not measured, and what follows the score is NaN."""

    id: str
    left: Array
    score: float
    right: Array
    position: Array
    covariance: Array
    """3 x 3, of the position: from the match and the cameras together."""
    reason: str | None

    @property
    def sigma(self) -> float:
        """The root mean square distance of the position from the truth."""
        return math.sqrt(np.trace(self.covariance))

    def row(self) -> dict[str, Any]:
        sigmas = self.sigma, *np.sqrt(np.diag(self.covariance))
        cells = self.id, *self.left, *self.right, self.score, *self.position, *sigmas, self.reason
        return dict(zip(HEADER, cells, strict=True))


def read_points(given: Any) -> tuple[list[str], Array]:
    """Names and N x 2 pixels, from a table or an array. Points without names are numbered."""
    if isinstance(given, Path):
        u = replace(U, synonyms=("leftu", "leftx", "uleft", "xleft", "ul", "xl", *U.synonyms))
        v = replace(V, synonyms=("leftv", "lefty", "vleft", "yleft", "vl", "yl", *V.synonyms))
        table = read_table(
            given, [replace(ID, required=False), u, v], [["id", "u", "v"], ["u", "v"]]
        )
        names, pixels = table.text("id") if "id" in table else [], table.numbers("u", "v")
    else:
        try:
            names, pixels = [], np.array(given, np.float64, ndmin=2)
        except (ValueError, TypeError):
            names, pixels = [], np.empty(0)
        if pixels.shape[1:] != (2,) or not len(pixels):
            raise UsageError("The points must be a table's path, or N x 2 pixels.")
    names += [""] * (len(pixels) - len(names))
    return [name or str(number) for number, name in enumerate(names, 1)], pixels


def write_points(path: Path, points: Sequence[MeasuredPoint]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(HEADER)
        for point in points:
            # Lengths keep three digits of their sigma, whatever the unit.
            places = max(3, 2 - math.floor(math.log10(point.sigma))) if point.sigma > 0 else 3
            cells = point.row().items()
            writer.writerow(
                _cell(value, 3 if name in IN_IMAGES else places) for name, value in cells
            )


def _cell(value: Any, places: int) -> str:
    if isinstance(value, float):
        return f"{value:.{places}f}" if math.isfinite(value) else ""
    return value or ""
