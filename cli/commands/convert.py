from collections.abc import Iterator

import calib
from calib.formats.options import ConvertOptions
from cli.command import Command


def _rows(result: "calib.Conversion") -> Iterator[tuple[str, str]]:
    names = [camera.name for camera in result.rig.cameras]
    shown = ", ".join(names) if len(names) <= 6 else f"{len(names)} cameras"
    yield "Read", f"{shown} ({result.source_format})"
    for file in result.files:
        yield "Wrote", str(file)


COMMAND = Command(
    "convert",
    ConvertOptions,
    lambda **options: calib.convert(**options),
    _rows,
    required=("to", "output"),
)
