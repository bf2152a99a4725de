from collections.abc import Iterator

import sample_data
from cli.command import Command
from cli.commands import reconstruct
from sample_data.options import DemoOptions


def _rows(result: "sample_data.Demo") -> Iterator[tuple[str, str]]:
    errors = " and ".join(f"{error:+.3%}" for error in result.focal_errors)
    yield "Lenses", f"calibrated from a corner target; focal lengths out by {errors}"
    yield from reconstruct.rows(result.reconstruction)
    heights = f"bias {result.bias:+.3f} m, NMAD {result.nmad:.3f} m, RMSE {result.rmse:.3f} m"
    yield "Error against truth", f"{heights}; {result.within_sigma:.0%} within 1.96 sigma"
    yield "Next", f"open {result.reconstruction.output}/report.html in a browser"


COMMAND = Command("demo", DemoOptions, lambda **options: sample_data.demo(**options), _rows, ())
