from collections.abc import Iterator

import stereo
from cli.command import Command
from stereo.measuring.options import MeasureOptions

# More points than this are left to the file, if there is one.
LISTED = 20


def _rows(result: "stereo.Measurement") -> Iterator[tuple[str, str]]:
    units = {None: "the rig's units", "unscaled": "bases (unscaled)"}.get(
        result.units, result.units
    )
    if len(result.points) <= LISTED or not result.output:
        for point in result.points:
            place = "  ".join(
                f"{value:.{4 if point.sigma < 0.01 else 3}f}" for value in point.position
            )
            yield (
                point.id,
                point.reason or f"{place}  sigma {point.sigma:.2g}, score {point.score:.2f}",
            )
    yield "Measured", f"{result.measured} of {len(result.points)} points, in {units}"
    if result.output:
        yield "Wrote", str(result.output)


COMMAND = Command(
    "measure",
    MeasureOptions,
    lambda **options: stereo.measure(**options),
    _rows,
    required=("points",),
    status=lambda result: 0 if result.measured else 1,
)
