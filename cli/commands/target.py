from collections.abc import Iterator

import calib
from calib.targets.options import PrintOptions
from cli.command import Command


def _rows(result: "calib.PrintedTarget") -> Iterator[tuple[str, str]]:
    width, height = result.face_mm
    yield "Faces", f"{result.pages} of {width:g} x {height:g} mm, on {result.paper} paper"
    yield "Wrote", str(result.path)
    yield "Next", "Print at 100%, check the rulers, and follow the notes on each sheet."


COMMAND = Command("target", PrintOptions, lambda **options: calib.print_target(**options), _rows)
