"""A rig from one format to another."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from calib.cameras.assignment import reconstructions
from calib.cameras.earth import cartesian
from calib.cameras.rig import Rig
from calib.formats import colmap, kalibr, opencv, ros_writing
from calib.formats.files import read_any
from calib.formats.foreign import Document, Files
from calib.formats.native import rig_document
from calib.formats.options import ConvertOptions
from calib.formats.rpc import holds_rpc, model_in, rpb_text
from relief_core import progress
from relief_core.arrays import Size
from relief_core.documents.text import read_text
from relief_core.errors import ReliefError
from relief_core.options import takes
from relief_core.output import atomic_files, attributes, json_text
from relief_core.progress import Notice

WRITERS: dict[str, Callable[[Rig, Path], Files]] = {
    "opencv": opencv.write,
    "ros": ros_writing.write,
    "kalibr": kalibr.write,
    "colmap": colmap.write,
    "relief": lambda rig, _: {"": json_text(rig_document(rig))},
}


@dataclass(frozen=True)
class Conversion:
    """What `convert` read and wrote. `warnings` tell what the new format could not hold.

    For an RPC model, `rig` has no cameras.
    """

    rig: Rig
    source_format: str
    target_format: str
    files: tuple[Path, ...]
    warnings: tuple[Notice, ...]

    def summary(self) -> dict[str, Any]:
        shown = attributes(self, "source_format", "target_format", "files", "warnings")
        return {"cameras": [camera.name for camera in self.rig.cameras]} | shown


@takes(ConvertOptions)
def convert(options: ConvertOptions) -> Conversion:
    """Write a rig, or the rig in a file of any known format, in the format `to`.

    >>> calib.convert("rig.json", to="opencv", output="stereo.yml")
    """
    output = cast(Path, options.output)
    with progress.listening(progress.Journal()) as journal:
        if options.to == "rpb":
            kind, rig, texts = "rpc", Rig(()), _rpb(options.rig)
        else:
            kind, rig = _read(options.rig, cast(Size | None, options.size))
            texts = WRITERS[options.to](rig if options.to == "relief" else _flattened(rig), output)
        if (count := len(reconstructions(rig))) > 1:
            progress.warn(
                f"The cameras are of {count} separate reconstructions, whose poses do not fit "
                "each other.",
                "Use cameras together only if they are of the same one.",
            )
        if options.to != "relief":
            _tell_what_stays_behind(rig)
        folder = output
        if "" in texts:
            folder, texts = output.parent, {output.name: texts[""]}
        with atomic_files(folder, list(texts), options.overwrite) as staging:
            for name, text in texts.items():
                (staging / name).write_text(text, encoding="utf-8", errors="replace")
    files = tuple(folder / name for name in texts)
    return Conversion(rig, kind, options.to, files, journal.warnings)


def _rpb(given: Any) -> Files:
    text = read_text(given) if isinstance(given, Path) else ""
    if not holds_rpc(text):
        raise ReliefError("--to rpb is for a satellite image's RPC file, and this is none.")
    return {"": rpb_text(model_in(text, str(given)))}


def _read(given: Any, size: Size | None) -> tuple[str, Rig]:
    def size_of(index: int, camera: Document) -> Size:
        if size is None:
            raise ReliefError(f"{given} does not state the size of its images. Add --size WxH.")
        return size

    sizes = [size] if size else []
    kind, rig = ("relief", given) if isinstance(given, Rig) else read_any(given, size_of, sizes)
    for camera in rig.cameras:
        if size and camera.size != size:
            raise ReliefError(
                f'Camera "{camera.name}" was calibrated at {camera.size[0]} x {camera.size[1]}. '
                "Leave out --size, which is for files that state none."
            )
    return kind, rig


def _flattened(rig: Rig) -> Rig:
    """Other formats know only a Cartesian world."""
    flat, frame = cartesian(rig)
    if frame:
        east, north = frame.origin
        progress.warn(
            f"The poses are written in a Cartesian frame that touches the map at {east:.0f}, "
            f"{north:.0f}.",
            "Away from there it parts from the map, by the Earth's curvature and the grid scale.",
        )
    return flat


def _tell_what_stays_behind(rig: Rig) -> None:
    caveats = rig.provenance.get("caveats")
    for caveat in caveats if isinstance(caveats, list) else []:
        if isinstance(caveat, dict) and caveat.get("message"):
            progress.warn(str(caveat["message"]), str(caveat.get("remedy", "")))
    if rig.covariance is not None or rig.block:
        progress.note("Only relief's own format holds the uncertainty; keep the original too.")
