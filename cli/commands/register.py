from collections.abc import Iterator

import restore
from cli.command import Command
from restore.registration.options import RegisterOptions


def _rows(result: "restore.Registration") -> Iterator[tuple[str, str]]:
    yield "Model", f"{result.model}, started from {result.method}"
    if result.moving_from_reference is not None:
        for label, row in zip(("Matrix", "", ""), result.moving_from_reference, strict=True):
            yield label, "".join(f"{value:14.6g}" for value in row)
    yield "Residual", f"{result.residual_px:.3f} px over {result.patches} patches"
    yield "Overlap", f"{result.overlap:.0%} of the reference"
    if result.output:
        yield "Wrote", str(result.output)


COMMAND = Command(
    "register", RegisterOptions, lambda **options: restore.register(**options), _rows, required=()
)
