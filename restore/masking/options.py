"""The options of every command that takes masks."""

from dataclasses import dataclass
from typing import Any

from relief_core.options import RasterOptions, input_file, option


@dataclass(frozen=True, kw_only=True)
class MaskOptions(RasterOptions):
    """The options of a command that matches the images of a pair."""

    mask: Any = option(
        None,
        "A mask for both images: of their size, and 0 where they are left out.",
        input_file,
    )
    mask_left: Any = option(None, "A mask for the left image alone.", input_file)
    mask_right: Any = option(None, "A mask for the right image alone.", input_file)

    @property
    def masks(self) -> tuple[list[Any], list[Any]]:
        """Those of the left image, and those of the right."""
        left, right = (
            [each for each in (self.mask, own) if each is not None]
            for own in (self.mask_left, self.mask_right)
        )
        return left, right
