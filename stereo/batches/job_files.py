"""Reads jobs into entries that know where each of their values stands.

They come from a CSV or TOML file, or from a pattern for each camera of a sequence.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any

from relief_core import limits, progress
from relief_core.documents.sizes import skeleton
from relief_core.documents.structured import parse_document, syntax_of
from relief_core.documents.text import read_text
from relief_core.errors import ReliefError, UsageError, nearest
from relief_core.frames.files import IMAGE_SUFFIXES
from relief_core.frames.sequence import StereoFrame
from relief_core.progress import Notice
from relief_core.tables.cells import (
    EITHER_WAY,
    LINES_TO_JUDGE_BY,
    Row,
    decimal_marks,
    numeral,
    read_rows,
)
from relief_core.tables.headings import heading_parts
from relief_core.tables.sifting import data_rows, may_be_named, tell_left_out
from stereo.batches.commands import COMMANDS, spelling

FORMAT, VERSION = "relief-jobs", 1
DOCUMENT_SUFFIXES = (".toml", ".json", ".yaml", ".yml")
SYNONYMS = dict.fromkeys(("job", "jobname", "pair", "id"), "name")
SYNONYMS |= {
    form.format(side): side
    for side in ("left", "right")
    for form in ("{}image", "image{}", "{}file", "{}path", "{}photo")
}


@dataclass(frozen=True)
class Setting:
    """One value as it was given. A path in it starts at `folder`.

    `unit` is that of its heading, and `marks` the decimal marks that its table uses.
    """

    key: str
    value: Any
    where: str
    folder: Path
    unit: str | None = None
    marks: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Entry:
    """A job before it is checked."""

    where: str
    settings: list[Setting]
    doubt: Notice | None = None
    """About whether its two images belong together."""


@dataclass(frozen=True)
class JobFile:
    entries: list[Entry] = field(default_factory=list)
    defaults: list[Setting] = field(default_factory=list)


def read_jobs(jobs: Any) -> JobFile:
    """The jobs of a file, or of a list of mappings."""
    if not isinstance(jobs, Path):
        return _from_document({"jobs": jobs}, "the list of jobs", Path.cwd())
    folder = jobs.absolute().parent
    if jobs.suffix.lower() in DOCUMENT_SUFFIXES:
        text = read_text(jobs)
        if (syntax := syntax_of(jobs, text)) == "TOML":
            check_count(_jobs_in_toml(text), str(jobs))
        return _from_document(parse_document(text, syntax, str(jobs)), str(jobs), folder)
    return JobFile(_from_table(jobs, folder))


def _jobs_in_toml(text: str) -> int:
    """By their headings, or else as a list of inline tables; in a tenth of the time of parsing."""
    bare = skeleton(text[: limits.CHARACTERS["TOML"]], "TOML")
    headings = re.findall(rb"(?im)^\[(?:\[jobs?\]|jobs?\.[^.\]\n]++)\]", bare)
    return len(headings or re.findall(rb'[\[,]["\n]*+\{', bare))


def settings_of(values: Mapping[str, Any], where: str, folder: Path) -> list[Setting]:
    places = {key: f'{where}, "{key}"' for key in values}
    keys = {key: _key_of(str(key), place) for key, place in places.items()}
    given = {key: value for key, value in values.items() if keys[key] and value not in (None, "")}
    return [Setting(keys[key], value, places[key], folder) for key, value in given.items()]


@cache
def _known() -> dict[str, str]:
    """The usual name of every column, by its spelling."""
    columns = (pair for command in COMMANDS.values() for pair in command.columns.items())
    usual = {key: key if key in ("left", "right") else each.name for key, each in columns}
    return {"name": "name", "command": "command"} | usual


def _recognised(heading: str) -> str:
    words = (spelling(heading), heading_parts(heading[:100])[0])
    keys = (word if word in _known() else SYNONYMS.get(word, "") for word in words)
    return next(filter(None, keys), "")


def _key_of(heading: str, where: str) -> str:
    """The spelling of a column; empty for one of the user's own. A near miss is an error."""
    if key := _recognised(heading):
        return key
    if spelling(heading) == "overwrite":
        raise UsageError(f"{where}: a job cannot decide this. Give --overwrite to the batch.")
    if close := get_close_matches(spelling(heading), _known(), 1, 0.75):
        raise UsageError(f'{where}: there is no such option. Did you mean "{_known()[close[0]]}"?')
    progress.warn(f'"{heading[:60]}" is no option of any job, and is passed over.')
    return ""


def _from_document(document: Any, name: str, folder: Path) -> JobFile:
    if isinstance(document, list):
        document = {"jobs": document}
    top = {str(k).lower(): v for k, v in document.items()} if isinstance(document, dict) else {}
    if not top or top.pop("format", FORMAT) != FORMAT or "cameras" in top:
        raise UsageError(f"{name} is not a file of jobs. It needs a [[job]] table for each.")
    if str(version := top.pop("version", VERSION)) != str(VERSION):
        raise ReliefError(
            f"{name} is a job file of version {version}, and this relief reads version {VERSION}. "
            "Upgrade relief."
        )
    tables = [table for key in ("job", "jobs") for table in _tables(top.pop(key, []), name)]
    check_count(len(tables), name)
    shared = top.pop("defaults", None) or top.pop("default", {})
    if not isinstance(shared, dict):
        raise UsageError(f"{name}: the defaults must be one table, [defaults].")
    for key, value in top.items():
        if isinstance(value, dict) or (isinstance(value, list) and dict in map(type, value)):
            raise UsageError(
                f'{name}: "{key}" is out of place. {nearest(key, ["defaults", "job"])}'
            )
    places = [f"{name}, job {number}" for number in range(1, len(tables) + 1)]
    entries = [Entry(p, settings_of(t, p, folder)) for p, t in zip(places, tables, strict=True)]
    return JobFile(entries, settings_of(top | shared, f"{name}, defaults", folder))


def _tables(listed: Any, name: str) -> list[Mapping[str, Any]]:
    if isinstance(listed, Mapping):  # [job.NAME] tables, or a single [job]
        named = all(isinstance(each, Mapping) for each in listed.values())
        listed = [{"name": key, **each} for key, each in listed.items()] if named else [listed]
    tables = list(listed) if isinstance(listed, Iterable) else [listed]
    if not all(isinstance(each, Mapping) for each in tables):
        raise UsageError(f"{name}: each job must be a table of options.")
    return tables


def check_count(count: int, name: str) -> None:
    if count > limits.JOBS:
        raise UsageError(f"{name} has more jobs than the limit of {limits.JOBS:,}. Split it.")


def _from_table(path: Path, folder: Path) -> list[Entry]:
    def known_in(cells: list[str]) -> int:
        return len(set(map(_recognised, cells)) - {""})

    rows, separator = read_rows(path, known_in, limits.JOBS)
    candidates = [row for row in rows[:LINES_TO_JUDGE_BY] if known_in(row.cells) > 1]
    candidates = candidates or [row for row in rows[:1] if row.cells == ["image"]]
    header = max(candidates, key=lambda row: (not row.comment, known_in(row.cells)), default=None)
    start = header.line if header else 0
    width = len(header.cells) if header else max((len(row.cells) for row in rows), default=0)

    def is_job(row: Row) -> bool:
        names_file = any(re.search(r"\w\.[A-Za-z]\w{1,3}$", cell) for cell in row.cells)
        whole = len(row.cells) == width > 2 and may_be_named(row) and known_in(row.cells) < 2
        return (names_file or whole) and min(2, width) <= len(row.cells) <= width

    above = [row for row in rows if row.line < start and not row.comment and is_job(row)]
    tell_left_out(str(path), above, "above the header", "If that is a job, put the header first.")
    data = data_rows(str(path), [row for row in rows if row.line > start], is_job, named=True)
    headings = header.cells if header else _usual_headings(path, data)
    data = [row for row in data if row.cells != headings and re.search(r"\w", "".join(row.cells))]
    check_count(len(data), str(path))
    keys = [h and _key_of(h, f'{path}, row {start}, column "{h}"') for h in headings]
    units = [
        heading_parts(h)[1] if k != spelling(h) else None
        for h, k in zip(headings, keys, strict=True)
    ]
    places = [n for n, key in enumerate(keys) if key not in ("", "name", "roi", "size")]
    cells = (row.cells[n] for row in data for n in places if n < len(row.cells))
    marks = frozenset(decimal_marks(filter(None, map(numeral, cells))))
    entries = []
    for row in data:
        where = f"{path}, row {row.line}"
        if len(row.cells) > len(headings):
            raise UsageError(
                f"{where} has {len(row.cells)} values under {len(headings)} headings. "
                "Put a value that holds the separator in quotes."
            )
        settings = [
            Setting(key, cell, f'{where}, column "{heading}"', folder, unit, marks)
            for key, heading, unit, cell in zip(keys, headings, units, row.cells, strict=False)
            if key and cell
        ]
        entries.append(Entry(where, [_ungrouped(each, separator) for each in settings]))
    return entries


def _ungrouped(setting: Setting, separator: str) -> Setting:
    """Settle a value such as 20.000 or 1.200 mm, whose mark may be a decimal or a thousands mark.

    The table's other numbers decide. Failing those, a count has no decimals.
    """
    found = re.fullmatch(rf"({EITHER_WAY.pattern})( ?[A-Za-z]*)", setting.value)
    if not found or setting.key == "name":
        return setting
    mark = found[1][-4]
    digits = found[1].replace(mark, "")
    count = not found[2] and _is_count(setting.key, digits)
    if mark not in setting.marks and (setting.marks or count):
        progress.note(f"{setting.where}: {found[1]} is taken as {digits}.")
        return replace(setting, value=digits + found[2])
    if mark == "." and (count or (separator == ";" and not setting.marks)):
        doubt = f"{setting.where}: {found[1]} is taken as {float(found[1]):g}."
        progress.warn(doubt, f"If the point marks thousands, write {digits}.")
    return setting


def _is_count(key: str, digits: str) -> bool:
    """Whether the option takes this whole number, and no fraction."""
    option = next((c.columns[key] for c in COMMANDS.values() if key in c.columns), None)

    def takes(text: str) -> bool:
        try:
            return option is not None and option.parse(text) is not None
        except (ValueError, TypeError):
            return False

    return takes(digits) and not takes(digits + ".5")


def _usual_headings(path: Path, data: list[Row]) -> list[str]:
    """With no header, the rows are a name (or none), two images, and perhaps a rig."""
    kinds = {tuple(c.lower().endswith(IMAGE_SUFFIXES) for c in row.cells[:3]) for row in data}
    if kinds == {(False, True, True)}:
        return ["name", "left", "right", "rig"]
    if kinds and kinds <= {(True, True), (True, True, False)}:
        return ["left", "right", "rig"]
    raise UsageError(f"{path} is not a table of jobs. It needs a header such as name, left, right.")


def sequence_entries(frames: Sequence[StereoFrame]) -> list[Entry]:
    check_count(len(frames), "--left")
    entries = []
    for frame in frames:
        where, values = (
            str(frame.left),
            {"name": frame.name, "left": frame.left, "right": frame.right},
        )
        entries.append(Entry(where, settings_of(values, where, Path.cwd()), frame.doubt))
    return entries
