"""The commands that a job may be. Their options are taken from their own declarations."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import calib
import restore
import stereo
from calib.calibration.options import CalibrateOptions
from calib.orientation.options import OrientOptions
from relief_core.options import Option, Options
from restore.options import RestoreOptions
from restore.registration.options import RegisterOptions
from stereo.matching.options import MatchOptions
from stereo.options import ReconstructOptions
from stereo.rectification.options import RectifyOptions
from stereo.sequences.options import DepthOptions

DEFAULT_COMMAND = "reconstruct"


@dataclass(frozen=True)
class JobCommand:
    """`output` is the file written in the job's folder; empty if the folder itself is the output.

    `figures` are the entries of the result's summary that results.csv shows, by column.
    `left` and `right` are the options that those two columns stand for, and `patterns` those that
    may be globs.
    """

    function: Callable[[], Callable[..., Any]]
    """Gives the API's function, which is slow to import."""
    options: type[Options]
    output: str
    figures: Mapping[str, str]
    left: str = "left"
    right: str = "right"
    patterns: tuple[str, ...] = ()

    @cached_property
    def columns(self) -> dict[str, Option]:
        """Each option, by every `spelling` that it has."""
        declared = {each.name: each for each in self.options.declared()}
        del declared["overwrite"]
        sides = {side: getattr(self, side) for side in ("left", "right")}
        found = {side: declared[name] for side, name in sides.items() if name in declared}
        return found | {spelling(w): o for o in declared.values() for w in (o.flag, o.name)}


def spelling(word: str) -> str:
    """What `cell_size`, `Cell size` and `--cell-size` have in common."""
    return re.sub(r"[\W_]", "", word.lower())


COMMANDS = {
    "reconstruct": JobCommand(
        lambda: stereo.reconstruct,
        ReconstructOptions,
        "",
        {
            "matched_share": "matching.matched_share",
            "cell_size": "dem.cell_size",
            "median_sigma": "dem.median_sigma",
            "units": "units",
        },
    ),
    "calibrate": JobCommand(
        lambda: calib.calibrate,
        CalibrateOptions,
        "rig.json",
        {"rms_px": "rms_px"},
        left="camera",
        right="camera",
        patterns=("camera",),
    ),
    "orient": JobCommand(
        lambda: calib.orient,
        OrientOptions,
        "rig.json",
        {"rms_px": "rms_px", "ties": "ties", "baseline": "baseline", "units": "units"},
    ),
    "match": JobCommand(
        lambda: stereo.match,
        MatchOptions,
        "disparity.tif",
        {"matched_share": "matched_share", "median_sigma_px": "median_sigma_px"},
    ),
    "depth": JobCommand(
        lambda: stereo.depth,
        DepthOptions,
        "",
        {
            name: name
            for name in ("frames_done", "frames_failed", "matched_share", "median_sigma", "units")
        },
        patterns=("left", "right"),
    ),
    "rectify": JobCommand(
        lambda: stereo.rectify, RectifyOptions, "", {"y_parallax_px": "y_parallax_px"}
    ),
    "restore": JobCommand(lambda: restore.apply, RestoreOptions, "restored.tif", {}, left="image"),
    "register": JobCommand(
        lambda: restore.register,
        RegisterOptions,
        "registered.tif",
        {"residual_px": "residual_px", "overlap": "overlap"},
        left="reference",
        right="moving",
    ),
}
