"""The options of `relief restore` and `restore.apply`."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from relief_core.errors import UsageError
from relief_core.options import RasterOptions, argument, input_file, option, output_path
from relief_core.output import PathLike
from restore.framework.syntax import stage_option


@dataclass(frozen=True)
class RestoreOptions(RasterOptions):
    """Denoise, deblur or equalize an image, keeping its type, georeferencing and camera tags."""

    image: Any = argument("The image to restore.", input_file)
    stages: str | Sequence[str] = option(
        (),
        "NAME or NAME:KEY=VALUE,KEY=VALUE; repeat for more, run in order. --list shows them all.",
        stage_option,
        metavar="STAGE",
        many=True,
        flag="--stage",
    )
    _: KW_ONLY
    output: PathLike | None = option(None, "The image to write: TIFF, PNG or JPEG.", output_path)

    def check(self) -> None:
        if not self.stages:
            raise UsageError("No stage is given. Try --stage auto, or see relief restore --list.")
