"""`stereo.match`: from the files of a rectified pair to a disparity raster."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.options import span, takes
from relief_core.output import atomic_files, check_output, plain
from relief_core.progress import Notice
from relief_core.raster.geotiff import write_raster
from relief_core.raster.images import Image
from relief_core.raster.pairs import open_pair
from relief_core.raster.sources import Source, grey, read_all
from relief_core.threads import for_each, meanwhile
from restore.framework.chain import prepare_pair
from restore.masking.masks import with_masks, without_fixed_content
from stereo.matching.disparity import Disparity, MatchError
from stereo.matching.options import MatchOptions

# Below this share of matched pixels, the result is probably not what the user hoped for.
LOW_SHARE = 0.15
# Parallax beyond this many pixels means that the pair was badly rectified.
LARGE_PARALLAX = 3.0
# In a rectified pair a whole background may have no disparity, so only small things are overlays.
MOST_OVERLAID = 0.1


@dataclass(frozen=True, eq=False)
class Match:
    """The disparity of a pair, on the left image's grid. Each array is read when first used."""

    output: Path | None
    sigma_output: Path | None
    range: tuple[float, float]
    """The least and the greatest disparity."""
    matched_share: float
    """Of the left image's valid pixels, the share that was measured."""
    warnings: tuple[Notice, ...]
    _found: Disparity = field(repr=False)
    _run: dict[str, Any] = field(repr=False)

    @cached_property
    def disparity(self) -> Array:
        """Height x width, float32: x_right = x_left - disparity. NaN where unknown."""
        return read_all(self._found.values)[..., 0]

    @cached_property
    def sigma(self) -> Array:
        """The standard deviation of each disparity, in pixels."""
        return read_all(self._found.sigma)[..., 0]

    @cached_property
    def interpolated(self) -> Array:
        """True where the disparity fills a gap and was not measured."""
        return read_all(self._found.interpolated)[..., 0] > 0

    def vertical_parallax(self, points_left: Array) -> Array:
        """y_right - y_left at N x 2 points (x, y) of the left image."""
        return self._found.y_parallax(np.reshape(points_left, (-1, 2)))

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        files = {"output": self.output, "sigma_output": self.sigma_output}
        return plain(files | self._found.summary() | self._run | {"warnings": self.warnings})


@takes(MatchOptions)
def match(options: MatchOptions) -> Match:
    """Match a rectified pair, given as paths or arrays. Without `output`, nothing is written."""
    memory = options.budget
    outputs = _outputs(options)
    with progress.listening(progress.Journal()) as journal:
        with meanwhile(_load_matcher):
            left, right = open_pair(options.left, options.right, memory, options.split)
        from stereo.matching.dense import match_rectified

        if left.size[1] != right.size[1]:
            raise ReliefError(
                f"{left.name} has {left.size[1]} rows and {right.name} has {right.size[1]}, so "
                "they are not a rectified pair. Use relief reconstruct for unrectified images."
            )
        masked = with_masks((left, right), options.masks, memory)
        pair = prepare_pair(*without_fixed_content(masked, MOST_OVERLAID), *options.stages, memory)
        try:
            found = match_rectified(
                _matchable(pair.left),
                _matchable(pair.right),
                quality=options.quality,
                search=None if options.range is None else span(options.range),
                fill=options.fill,
                memory=memory,
            )
        except MatchError as error:
            raise ReliefError(f"Cannot match {left.name} with {right.name}. {error}") from error
        _warn_of_doubts(found)
        if outputs:
            _write(found, left, outputs, options.overwrite)
    run = {"quality": options.quality, "stages": pair.applied, "timings": journal.timings}
    output, sigma_output = outputs or (None, None)
    return Match(
        output, sigma_output, found.range, found.matched_share, journal.warnings, found, run
    )


def _load_matcher() -> None:
    """Numba takes as long to start as a large pair takes to decode."""
    from relief_core.jit import start

    start()


def _outputs(options: MatchOptions) -> tuple[Path, Path] | None:
    if options.output is None:
        return None
    output = Path(options.output)
    check_output(output, options.overwrite)
    sigma = output.with_stem(f"{output.stem}_sigma")
    check_output(sigma, options.overwrite)
    for path in (output, sigma):
        if path.exists() and any(each.exists() and path.samefile(each) for each in options.inputs):
            raise ReliefError(f"{path} is one of the images to match. Choose another output.")
    return output, sigma


def _matchable(source: Source) -> Source:
    return source if source.bands == 3 else grey(source)


def _warn_of_doubts(found: Disparity) -> None:
    if found.matched_share < LOW_SHARE:
        progress.warn(
            f"Only {found.matched_share:.0%} of the left image was matched.",
            "Check that the images overlap and are rectified.",
        )
    if found.y_parallax.maximum > LARGE_PARALLAX:
        progress.warn(
            f"The rows of the pair are up to {found.y_parallax.maximum:.1f} pixels apart.",
            "That was removed, but the same fault may have shifted the disparities. Check the "
            "calibration that the pair was rectified with.",
        )


def _write(found: Disparity, left: Image, outputs: tuple[Path, Path], overwrite: bool) -> None:
    output, sigma = outputs
    with atomic_files(output.parent, [sigma.name, output.name], overwrite) as staging:

        def write(job: tuple[Path, Source]) -> None:
            # Measured floats hardly compress, and trying would take longer than a fast match.
            write_raster(
                staging / job[0].name,
                job[1],
                transform=left.transform,
                crs=left.crs,
                overviews=False,
                compress=False,
            )

        for_each(write, [(output, found.values), (sigma, found.sigma)], "Writing")
