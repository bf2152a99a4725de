"""The options of `relief target` and `calib.print_target`."""

import os
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from relief_core.errors import UsageError
from relief_core.options import OneOf, OutputOptions, argument, option, output_path
from relief_core.output import PathLike

PAPERS = {
    "a4": (210.0, 297.0),
    "letter": (215.9, 279.4),
    "legal": (215.9, 355.6),
    "tabloid": (279.4, 431.8),
    "a3": (297.0, 420.0),
    "a2": (420.0, 594.0),
    "a1": (594.0, 841.0),
    "a0": (841.0, 1189.0),
}
"""Width and height in millimetres, smallest first."""


@dataclass(frozen=True)
class PrintOptions(OutputOptions):
    """Draw a calibration target as a true-scale PDF, one face to a page, with check rulers."""

    spec: PathLike = argument(
        "corner:25mm, chessboard:9x6:25mm, charuco:11x8:20mm:15mm:DICT_4X4_50, "
        "charuco-corner:25mm, charuco-cube:10mm, aprilgrid:6x6:20mm:0.3, circles:7x7:20mm, "
        "circles:4x11:16mm:asymmetric, or a file of ChArUco faces.",
        os.fspath,
    )
    _: KW_ONLY
    output: PathLike | None = option(None, "The PDF file to write.", output_path, required=True)
    paper: str = option("a4", "The size of the paper.", OneOf(tuple(PAPERS)))

    def check(self) -> None:
        if Path(str(self.output)).suffix.lower() != ".pdf":
            raise UsageError(f"{self.output} must end in .pdf: only a PDF keeps its true scale.")
