"""The options of `relief batch` and `stereo.batch`."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from relief_core.errors import UsageError
from relief_core.frames.options import check_split, split_option
from relief_core.options import (
    Options,
    argument,
    count,
    input_file,
    option,
    output_path,
    positive,
    switch,
)
from relief_core.output import PathLike

SECONDS_IN = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600}


def _seconds(value: Any) -> float:
    found = re.fullmatch(r"([\d.]+)\s*(s|m|min|h|)", str(value).strip().lower())
    if not found:
        raise ValueError("give a time such as 90s, 20min or 2h.")
    return positive(found[1]) * SECONDS_IN[found[2]]


def _settings(value: Any) -> dict[str, Any]:
    if isinstance(value, Mapping):
        return dict(value)
    key, equals, text = str(value).partition("=")
    if not equals:
        raise ValueError("give OPTION=VALUE, such as quality=fast.")
    return {key: text}


@dataclass(frozen=True)
class BatchOptions(Options):
    """Run many jobs, each into a folder of its own. Run it again to resume."""

    jobs: PathLike | Sequence[Mapping[str, Any]] | None = argument(
        "A CSV or TOML file of jobs. Not needed with --left and --right.",
        input_file,
        required=False,
    )
    _: KW_ONLY
    output: PathLike | None = option(
        None, "The folder to write to.", output_path, metavar="DIR", required=True
    )
    left: PathLike | None = option(
        None,
        "The left images of a sequence: a pattern in quotes, a folder or a video.",
        os.fspath,
        metavar="GLOB",
    )
    right: PathLike | None = option(None, "Its right images.", os.fspath, metavar="GLOB")
    split: str | None = split_option()
    rig: PathLike | None = option(None, "The rig of every job that names none.", output_path)
    defaults: Mapping[str, Any] | Sequence[str] = option(
        (),
        "An option of every job that does not give it; repeat for more.",
        _settings,
        metavar="OPTION=VALUE",
        many=True,
        flag="--set",
    )
    workers: int | None = option(
        None,
        "How many jobs run at once. By default, as cores and memory allow.",
        count,
        metavar="N",
    )
    timeout: float | str | None = option(
        None, "Stop a job that takes longer: 90s, 20min or 2h.", _seconds, metavar="TIME"
    )
    scheduler: str | None = option(
        None, "Run on the Dask cluster of this scheduler.", metavar="ADDRESS"
    )
    dry_run: bool = option(False, "Check the jobs and show the plan; write nothing.", switch)
    overwrite: bool = option(False, "Redo finished jobs too.", switch)

    def check(self) -> None:
        check_split(self.right, self.split)
        if self.left is None and self.right is not None:
            raise UsageError("--left and --right go together. Give both.")
        if self.jobs is None and self.left is None:
            raise UsageError("Give a file of jobs, or a sequence with --left and --right.")
        if self.scheduler and self.workers:
            raise UsageError("--workers is for this machine; a cluster has its own. Leave it out.")
