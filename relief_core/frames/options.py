"""The options of every command that reads the two views of a pair."""

from typing import Any

from relief_core.errors import UsageError
from relief_core.options import OneOf, argument, input_file, option

SPLITS = ("side-by-side", "top-bottom")


def right_argument(help: str = "The right image.") -> Any:
    help += " Not needed with --split, or for an MPO photograph."
    return argument(help, input_file, metavar="[RIGHT]", required=False)


def split_option() -> Any:
    return option(None, "Both views are in one image, the left one first.", OneOf(SPLITS))


def check_split(right: Any, split: str | None) -> None:
    if split and right is not None:
        raise UsageError("--split is for both views in one image. Give no second one.")
