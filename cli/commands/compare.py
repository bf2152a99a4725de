from collections.abc import Iterator

import stereo
from cli.command import Command
from stereo.comparison.options import CompareOptions


def _rows(result: "stereo.Comparison") -> Iterator[tuple[str, str]]:
    unit = f" {result.units}" if result.units else ""
    square, cube = (unit and unit + power for power in "²³")
    if result.shift:
        east, north, up = result.shift
        yield "Shift", f"{east:+.3f} east, {north:+.3f} north, {up:+.3f}{unit} up; removed"
    yield "Bias", f"{result.bias:+.3f}{unit} (median; mean {result.mean:+.3f})"
    yield "NMAD", f"{result.nmad:.3f}{unit}"
    yield "RMSE", f"{result.rmse:.3f}{unit}"
    yield "LE90", f"{result.le90:.3f}{unit}"
    yield (
        "Coverage",
        f"{result.coverage:.1%}: {result.cells:,} cells, {_amount(result.area)}{square}",
    )
    yield "Cut", f"{_amount(result.cut)}{cube}"
    yield "Fill", f"{_amount(result.fill)}{cube}"
    if result.output:
        yield "Wrote", str(result.output)


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


COMMAND = Command(
    "compare", CompareOptions, lambda **options: stereo.compare(**options), _rows, required=()
)
