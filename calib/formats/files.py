"""Reads a rig from any known format, and writes our own."""

from calib.formats.native import rig_document, rig_from_document
from calib.rig import Rig
from relief_core.documents import read_document
from relief_core.errors import ReliefError
from relief_core.output import PathLike, atomic_file, json_text


def read_rig(path: PathLike | Rig) -> Rig:
    """Read a rig file."""
    if isinstance(path, Rig):
        return path
    document = read_document(path)
    if not isinstance(document, dict):
        raise ReliefError(f"{path} is not a rig file.")
    return rig_from_document(document, str(path))


def write_rig(rig: Rig, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a rig file in relief's own format."""
    with atomic_file(path, overwrite) as file:
        file.write_text(json_text(rig_document(rig)), encoding="utf-8")
