"""`stereo.match`: from the files of a rectified pair to a disparity raster."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.images import Image, open_image
from relief_core.options import memory_bytes, takes
from relief_core.output import atomic_files, check_output, plain
from relief_core.progress import Notice
from relief_core.rasters import write_raster
from relief_core.sources import Source, grey, read_all
from relief_core.tiles import Window, for_each, threads_within
from stereo.matching.borders import without_black_border
from stereo.matching.dense import match_rectified
from stereo.matching.disparity import Disparity
from stereo.matching.failures import MatchError
from stereo.matching.options import MatchOptions, disparity_range

# Below this share of matched pixels, the result is probably not what the user hoped for.
LOW_SHARE = 0.15
# Parallax beyond this many pixels means that the pair was badly rectified.
LARGE_PARALLAX = 3.0
# What decoding one image holds at a time.
DECODING_BYTES = 100_000_000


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
        return self._found.vertical(np.reshape(points_left, (-1, 2)))

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        files = {"output": self.output, "sigma_output": self.sigma_output}
        return plain(files | self._found.summary() | self._run | {"warnings": self.warnings})


@takes(MatchOptions)
def match(options: MatchOptions) -> Match:
    """Match a rectified pair, given as paths or arrays. Without `output`, nothing is written."""
    memory = memory_bytes(options.memory)
    outputs = _outputs(options)
    with progress.listening(progress.Journal()) as journal:
        left = open_image(options.left, memory, "the left image")
        right = open_image(options.right, memory, "the right image")
        if left.size[1] != right.size[1]:
            raise ReliefError(
                f"{left.name} has {left.size[1]} rows and {right.name} has {right.size[1]}, so "
                "they are not a rectified pair. Use relief reconstruct for unrectified images."
            )
        threads = threads_within(memory // 2, DECODING_BYTES)
        for_each(lambda image: image.read(Window(0, 0, 1, 1)), (left, right), "Reading", threads)
        sources, stages = _prepared(left, right, options, memory)
        try:
            found = match_rectified(
                *(without_black_border(_matchable(each), memory) for each in sources),
                quality=options.quality,
                search=None if options.range is None else disparity_range(options.range),
                fill=options.fill,
                memory=memory,
            )
        except MatchError as error:
            raise ReliefError(f"Cannot match {left.name} with {right.name}. {error}") from error
        _warn_of_doubts(found)
        if outputs:
            _write(found, left, outputs, options.overwrite)
    run = {"quality": options.quality, "stages": stages, "timings": journal.timings}
    output, sigma_output = outputs or (None, None)
    return Match(
        output, sigma_output, found.range, found.matched_share, journal.warnings, found, run
    )


def _outputs(options: MatchOptions) -> tuple[Path, Path] | None:
    if options.output is None:
        return None
    output = Path(options.output)
    check_output(output, options.overwrite)
    sigma = output.with_stem(f"{output.stem}_sigma")
    check_output(sigma, options.overwrite)
    inputs = [each for each in (options.left, options.right) if isinstance(each, Path)]
    for path in (output, sigma):
        if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
            raise ReliefError(f"{path} is one of the images to match. Choose another output.")
    return output, sigma


def _prepared(
    left: Image, right: Image, options: MatchOptions, memory: int
) -> tuple[tuple[Source, Source], dict[str, Any]]:
    if not (options.pre or options.pre_left or options.pre_right):
        return (left, right), {"left": (), "right": ()}
    from restore.pair import prepare_pair

    pair = prepare_pair(left, right, options.pre, options.pre_left, options.pre_right, memory)
    return (pair.left, pair.right), pair.applied


def _matchable(source: Source) -> Source:
    return source if source.bands == 3 else grey(source)


def _warn_of_doubts(found: Disparity) -> None:
    if found.matched_share < LOW_SHARE:
        progress.warn(
            f"Only {found.matched_share:.0%} of the left image was matched.",
            "Check that the images overlap and are rectified.",
        )
    if found.vertical.maximum > LARGE_PARALLAX:
        progress.warn(
            f"The rows of the pair are up to {found.vertical.maximum:.1f} pixels apart. That was "
            "removed, but the same fault may have shifted the disparities.",
            "Check the calibration that the pair was rectified with.",
        )


def _write(found: Disparity, left: Image, outputs: tuple[Path, Path], overwrite: bool) -> None:
    output, sigma = outputs
    with atomic_files(output.parent, [sigma.name, output.name], overwrite) as staging:
        for path, source in ((output, found.values), (sigma, found.sigma)):
            # Measured floats hardly compress, and trying would take longer than a fast match.
            write_raster(
                staging / path.name,
                source,
                transform=left.transform,
                crs=left.crs,
                overviews=False,
                compress=False,
            )
