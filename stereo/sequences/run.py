"""`stereo.depth`: from a rig's frames to a depth map for each, on all cores and resumably."""

import json
import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError, UsageError
from relief_core.frames.files import FrameReader
from relief_core.frames.sequence import StereoFrame, StereoSequence, stereo_sequence
from relief_core.jobs.claim import claim
from relief_core.options import takes
from relief_core.output import atomic_files, check_output, json_text
from relief_core.progress import Notice
from relief_core.raster.images import open_image
from relief_core.raster.pairs import open_pair
from relief_core.raster.sources import read_all
from relief_core.staging import sweep
from relief_core.threads import in_parallel, on_one_thread, threads_within
from restore.masking.masks import ImagePair
from stereo.sequences import stored
from stereo.sequences.frame_matcher import FRAMES_CHECKED, FrameMatcher
from stereo.sequences.options import DepthOptions
from stereo.sequences.result import FIGURES, FORMAT, Depth, DepthFrame, write_results

STATE, RESULTS, SUMMARY = ".relief-depth", "results.csv", "summary.json"
# What one frame takes while it is worked on.
FRAME_BYTES, BYTES_PER_PIXEL = 100_000_000, 120
MOST_FAILURES_TOLD = 10


@takes(DepthOptions)
def depth(options: DepthOptions) -> Depth:
    """Make a depth map for each frame. Those that `output` already holds are kept.

    A single pair may be given as arrays, and needs no `output`. For a live loop, use
    `DepthEstimator`.
    """
    start, folder = time.perf_counter(), None if options.output is None else Path(options.output)
    with progress.listening(progress.Journal()) as journal, ExitStack() as stack:
        sequence = _sequence(options)
        frames = sequence.frames[:: options.every]
        if folder is None and len(frames) > 1:
            raise UsageError("The depth maps of a sequence need a folder. Give one as the output.")
        run = _DepthRun(options, folder, FrameMatcher(options))
        run.set_up(frames)
        cameras = run.matcher.cameras
        assert cameras
        run.settings = stored.settings_digest(options, cameras.rig)
        if folder:
            sweep(folder)
            run.check_folder(folder, frames)
            stack.enter_context(claim(folder, STATE, "run"))
        outcomes = tuple(run.outcomes(frames, math.prod(cameras.left.size)))
        if all(each.error for each in outcomes):
            lead = f"None of the {len(frames)} frames gives a depth map. " * (len(frames) > 1)
            raise ReliefError(f"{lead}{outcomes[0].error}")
        seconds, unpaired = time.perf_counter() - start, tuple(sequence.unpaired)
        result = Depth(
            folder,
            outcomes,
            unpaired,
            cameras.left.size,
            cameras.units,
            seconds,
            journal.warnings,
            run.bands,
        )
        if folder:
            with atomic_files(folder, [RESULTS, SUMMARY], overwrite=True) as staging:
                write_results(result, staging / RESULTS)
                (staging / SUMMARY).write_text(json_text(result.summary()), encoding="utf-8")
    return result


def _sequence(options: DepthOptions) -> StereoSequence:
    if isinstance(options.left, Path) and isinstance(options.right, Path | None):
        return stereo_sequence(options.left, options.right)
    if isinstance(options.left, list | tuple):
        raise UsageError(
            "Give a folder, a glob or a video. For arrays in turn, use DepthEstimator."
        )
    return StereoSequence([StereoFrame("depth", options.left, options.right)], [])


@dataclass(frozen=True)
class _Job:
    """A frame to match, with its open `images`; or else one whose `outcome` is known."""

    frame: StereoFrame
    outcome: DepthFrame
    images: ImagePair | None = None
    origin: stored.Origin | None = None


@dataclass(eq=False)
class _DepthRun:
    options: DepthOptions
    folder: Path | None
    matcher: FrameMatcher
    settings: str = ""
    bands: Array | None = None
    """Of a single pair."""

    def set_up(self, frames: Sequence[StereoFrame]) -> None:
        """On the first sound frames, done before or not, so that a resumed run gives the same."""
        reader, errors = FrameReader(self.options.budget), []

        def sound() -> Iterator[ImagePair]:
            for frame in frames:
                try:
                    with progress.listening(progress.Listener(), alone=True):
                        images = open_pair(*self._opened(frame, reader), self.options.budget)
                    yield images
                except UsageError:
                    if frame is frames[0]:  # one image, where a pair is needed
                        raise
                except ReliefError as error:
                    errors.append(str(error))

        candidates = sound()
        first = list(islice(candidates, FRAMES_CHECKED))
        if not first:
            lead = f"None of the {len(frames)} frames can be used. " * (len(frames) > 1)
            raise ReliefError(f"{lead}{errors[0]}")
        usual = Counter(_sizes(images) for images in first).most_common(1)[0][0]
        for images in chain(first, islice(candidates, FRAMES_CHECKED)):
            if _sizes(images) == usual and self.matcher.set_up(images):
                return

    def check_folder(self, folder: Path, frames: Sequence[StereoFrame]) -> None:
        """Refuse, before any work, to replace what is not an earlier state of this result."""
        overwrite = self.options.overwrite
        inputs = {
            each.resolve() for f in frames for each in (f.left, f.right) if isinstance(each, Path)
        }
        for name in (RESULTS, SUMMARY):
            check_output(folder / name, overwrite or _is_ours(folder / SUMMARY))
        for frame in frames:
            path = self._file(frame)
            if path is None or not path.exists():
                continue
            if path.resolve() in inputs:
                raise ReliefError(f"{path} is one of the frames. Choose another folder.")
            record = None if overwrite else stored.read_record(path)
            if record is None:
                check_output(path, overwrite)
                continue
            before, files = record["origin"], (frame.left, frame.right)
            if before.settings != self.settings:
                cause = "with another rig or other options"
            elif before.place != stored.place_digest(
                files
            ) and before.content != stored.content_digest(files):
                cause = "from other images"
            else:
                continue
            raise ReliefError(
                f"{path} was made {cause}. Add --overwrite, or choose another folder."
            )

    def outcomes(self, frames: Sequence[StereoFrame], pixels: int) -> Iterator[DepthFrame]:
        """Frames are opened in order on this thread, as a video needs, and matched on others."""
        reader, single, failures = FrameReader(self.options.budget), len(frames) == 1, 0
        threads = threads_within(self.options.budget, FRAME_BYTES + BYTES_PER_PIXEL * pixels)

        def work(job: _Job) -> DepthFrame:
            with ExitStack() as stack:
                if threads > 1 and not single:
                    stack.enter_context(on_one_thread())
                return self._done(job, single)

        jobs = (self._job(frame, reader) for frame in frames)
        outcomes = in_parallel(work, jobs, "Frames", threads, len(frames))
        for outcome, frame in zip(outcomes, frames, strict=True):
            if outcome.error is None:
                self.matcher.warn_of(
                    outcome.y_parallax_px or 0, outcome.warnings, f"frame {frame.name}"
                )
            elif not single and (failures := failures + 1) <= MOST_FAILURES_TOLD:
                progress.warn(f"Frame {frame.name} gets no depth map: {outcome.error}")
            doubts = (frame.doubt, *outcome.warnings) if frame.doubt else outcome.warnings
            yield replace(outcome, warnings=doubts)

    def _job(self, frame: StereoFrame, reader: FrameReader) -> _Job:
        files, path = (frame.left, frame.right), self._file(frame)
        left, right = (each if isinstance(each, Path) else None for each in files)
        outcome = DepthFrame(frame.name, left, right, "done", path)
        try:
            origin = stored.Origin(
                self.settings, stored.place_digest(files), stored.content_digest(files)
            )
            resumable = path is not None and path.exists() and not self.options.overwrite
            record = stored.read_record(path) if path and resumable else None
            if record and record["origin"].content == origin.content:
                figures = {key: record[key] for key in FIGURES}
                warnings = tuple(Notice(**each) for each in record["warnings"])
                return _Job(frame, replace(outcome, status="kept", warnings=warnings, **figures))
            return _Job(frame, outcome, self._opened(frame, reader), origin)
        except ReliefError as error:
            return _Job(frame, _failed(outcome, error))

    def _done(self, job: _Job, single: bool) -> DepthFrame:
        path = job.outcome.file
        if job.images is None or job.origin is None:
            if single and path:
                self.bands = read_all(open_image(path))
            return job.outcome
        try:
            found = self.matcher.estimate(job.images)
        except ReliefError as error:
            return _failed(job.outcome, error)
        if single:
            self.bands = found.bands
        if path and (cameras := self.matcher.cameras):
            with progress.listening(progress.Listener(), alone=True):
                stored.write_map(path, found, job.origin, cameras.units)
        figures: dict[str, Any] = {key: getattr(found, key) for key in FIGURES}
        return replace(job.outcome, warnings=found.warnings, **figures)

    def _opened(self, frame: StereoFrame, reader: FrameReader) -> ImagePair:
        left = reader.open(frame.left, "the left image")
        right = None if frame.right is None else reader.open(frame.right, "the right image")
        return self.matcher.views(left, right)

    def _file(self, frame: StereoFrame) -> Path | None:
        return self.folder and self.folder / f"{frame.name}.tif"


def _failed(outcome: DepthFrame, error: ReliefError) -> DepthFrame:
    """A depth map that was to be replaced must not pass for this run's."""
    if outcome.file and outcome.file.exists() and stored.read_record(outcome.file):
        outcome.file.unlink()
    return replace(outcome, status="failed", file=None, error=str(error))


def _sizes(images: ImagePair) -> tuple[object, object]:
    return images[0].size, images[1].size


def _is_ours(summary: Path) -> bool:
    with suppress(OSError, ValueError, AttributeError):
        return bool(json.loads(summary.read_bytes()).get("format") == FORMAT)
    return False
