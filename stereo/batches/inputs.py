"""The files that a job reads: where they are, and whether they have changed."""

import glob
import hashlib
import os
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from calib.formats.files import companions
from relief_core.options import Option, input_file, output_path
from relief_core.raster.rpc_files import is_rpc_file, side_names
from relief_core.raster.video import frame_of
from restore.framework.syntax import files_named, rebased, stage_option

# These options take a file or else a word, such as EPSG:32633 or corner:25mm.
FILE_OR_WORD = ("crs", "target")


def located(option: Option, value: Any, folder: Path, pattern: bool) -> tuple[Any, list[Path]]:
    """One value of an option with its paths made absolute, and those paths."""
    if option.parse is stage_option:
        text = rebased(stage_option(value), folder)
        return text, list(files_named(text))
    if option.name in FILE_OR_WORD:
        is_path = bool(re.fullmatch(r"[^=\[\"]+\.[A-Za-z]{2,4}", str(value).strip()))
        if not is_path and not os.path.isfile(folder / str(value)):  # noqa: PTH113
            return value, []
    elif option.parse not in (input_file, output_path):
        return value, []
    written = str(output_path(value)).strip()
    path = _spelled(written, folder)
    if pattern and not os.path.exists(path) and re.search(r"[*?\[]", written):  # noqa: PTH110
        path = Path(glob.escape(str(folder))) / os.path.expanduser(written)  # noqa: PTH111
    return str(path), [path]


def _spelled(written: str, folder: Path) -> Path:
    """The file as this system spells it: a job file may come from Windows or a Mac."""
    forms = [written, written.replace("\\", "/")]
    forms += [unicodedata.normalize(kind, forms[1]) for kind in ("NFC", "NFD")]
    paths = [folder / os.path.expanduser(form) for form in forms]  # noqa: PTH111
    stem, suffix = os.path.splitext(paths[1])  # noqa: PTH122
    paths += [Path(stem + suffix.lower()), Path(stem + suffix.upper())]
    return next(filter(os.path.exists, paths), paths[0])


def _is_model(xml: Path) -> bool:
    return xml.name.lower().startswith("dim_") or is_rpc_file(xml)


class Inputs:
    """Finds and fingerprints files, looking at each folder and each file once."""

    def __init__(self) -> None:
        self._listings: dict[Path, dict[str, Path]] = {}
        self._digests: dict[tuple[str, tuple[int, ...]], str] = {}

    def files_of(self, path: Path) -> list[Path]:
        """What a command reads when it is given this file, folder or pattern; empty if absent."""
        if os.path.isdir(path):  # noqa: PTH112
            return list(self._listing(path).values())
        if frame := frame_of(path):
            return [frame[0]]
        if not os.path.exists(path):  # noqa: PTH110
            found = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
            return [Path(each) for each in found if Path(each).is_file()]
        listing = self._listing(path.parent)
        names = [*side_names(path), *(f"{base}.prj".lower() for base in (path.stem, path.name))]
        beside = [listing[name] for name in names if name in listing]
        # Other programs leave XML beside images too, and no job depends on that.
        beside = [file for file in beside if file.suffix.lower() != ".xml" or _is_model(file)]
        return list(dict.fromkeys([path, *beside, *companions(path)]))

    def fingerprint(self, file: Path, known: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """`known` is an earlier fingerprint, whose digest serves if the file is untouched."""
        status = file.stat()
        stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
        key = (str(file), tuple(stamp))
        if known and (known.get("path"), known.get("stamp")) == (str(file), stamp):
            self._digests[key] = known["sha256"]
        if key not in self._digests and file.is_file():
            with file.open("rb") as stream:
                self._digests[key] = hashlib.file_digest(stream, "sha256").hexdigest()
        return {"path": str(file), "stamp": stamp, "sha256": self._digests.get(key, "")}

    def _listing(self, folder: Path) -> dict[str, Path]:
        if folder not in self._listings:
            try:
                files = sorted(file for file in folder.iterdir() if file.is_file())
            except OSError:
                files = []
            self._listings[folder] = {f.name.lower(): f for f in files if f.name[0] != "."}
        return self._listings[folder]
