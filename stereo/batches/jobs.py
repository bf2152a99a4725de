"""Checks every entry of a job file, and makes jobs of them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from relief_core import progress
from relief_core.errors import UsageError, nearest
from relief_core.options import DEFAULT_MEMORY, Option, memory_bytes
from relief_core.output import plain
from relief_core.progress import Notice
from relief_core.tables.cells import numeral, value_of
from stereo.batches.commands import COMMANDS, DEFAULT_COMMAND, JobCommand
from stereo.batches.folder import OWN_NAMES
from stereo.batches.inputs import located
from stereo.batches.job_files import Entry, Setting

MOST_FAULTS_SHOWN = 20
LONGEST_NAME_BYTES = 200
# What some system forbids in a file's name, so that a batch can be copied anywhere.
_UNSAFE = re.compile(r'[\0-\x1f\x7f/\\:*?"<>|]|^\.|\.$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)', re.I)


@dataclass(frozen=True)
class Job:
    """A checked job. `options` are the command's keywords, as plain data with absolute paths.

    `paths` holds what it reads, each with where it was named. `signature` is what decides its
    result apart from the content of those files, and does not change when they are moved.
    """

    name: str
    command: str
    options: dict[str, Any]
    output: str
    paths: list[tuple[Path, str]]
    signature: dict[str, Any]
    memory: int
    doubt: Notice | None = None


def checked_jobs(entries: Sequence[Entry], defaults: Sequence[Sequence[Setting]]) -> list[Job]:
    """`defaults` come in layers, the weakest first. Every fault is told at once."""
    jobs = []
    faults: dict[str, None] = {}
    named: dict[str, str] = {}
    for entry in entries:
        try:
            job = _job(entry, defaults)
            where = next((s.where for s in entry.settings if s.key == "name"), entry.where)
            key = unicodedata.normalize("NFC", job.name).casefold()
            if key in named:
                raise UsageError(
                    f'{where}: "{job.name}" is a duplicate of the name in {named[key]}. '
                    "Give each job a name of its own."
                )
            named[key] = entry.where
            jobs.append(job)
        except UsageError as error:
            faults |= dict.fromkeys(str(error).split("\n"))
        if len(faults) >= MOST_FAULTS_SHOWN:
            faults["The jobs after this one were not checked."] = None
            break
    if faults:
        raise UsageError("\n".join(faults))
    return jobs


def _job(entry: Entry, defaults: Sequence[Sequence[Setting]]) -> Job:
    layers = [*defaults, entry.settings]
    kind = DEFAULT_COMMAND
    for setting in (s for layer in layers for s in layer if s.key == "command"):
        if (kind := str(setting.value).strip().lower()) not in COMMANDS:
            raise UsageError(
                f'{setting.where}: a job cannot be "{kind[:40]}". {nearest(kind, COMMANDS)}'
            )
    command = COMMANDS[kind]
    chosen: dict[Option, list[Setting]] = {}
    for layer in layers:
        chosen |= _by_option(layer, kind, strict=layer is entry.settings)
    output, options, signature, paths, faults = command.output, {}, {}, [], []
    for option, settings in sorted(chosen.items(), key=lambda each: not each[0].positional):
        try:
            if option.name == "output":
                output = _output(settings[0], command)
                continue
            pattern = option.name in command.patterns
            found = [(s, *each) for s in settings for each in _values(option, s, pattern)]
        except UsageError as error:
            faults.append(str(error))
            continue
        values = [value for _, value, _ in found]
        options[option.name] = values if option.many else values[0]
        own = [(path, setting.where) for setting, _, named in found for path in named]
        paths += own
        parsed = option.value_from(options[option.name])
        if own or option.positional or parsed != option.value_from(None):
            signature[option.name] = _without_folders(plain(parsed), [path for path, _ in own])
    if faults:
        raise UsageError("\n".join(faults))
    _check_together(command, options, output, entry.where)
    memory = memory_bytes(options.get("memory", DEFAULT_MEMORY))
    signature = {"command": kind, "output": output, "options": signature}
    return Job(_name(entry, paths), kind, options, output, paths, signature, memory, entry.doubt)


def _by_option(layer: Sequence[Setting], kind: str, strict: bool) -> dict[Option, list[Setting]]:
    """A default that this command lacks is for the other jobs; a job's own value is a mistake."""
    grouped: dict[Option, list[Setting]] = defaultdict(list)
    for setting in sorted(layer, key=lambda each: each.key == "right"):
        option = COMMANDS[kind].columns.get(setting.key)
        if option and grouped[option] and not option.many:
            raise UsageError(f'{setting.where}: "{option.name}" is given twice.')
        if option:
            grouped[option].append(setting)
        elif strict and setting.key not in ("name", "command"):
            raise UsageError(f"{setting.where}: {kind} has no such option. Leave it empty.")
    return grouped


def _values(option: Option, setting: Setting, pattern: bool) -> list[tuple[Any, list[Path]]]:
    """The first reading of a cell that the option accepts: each value, and the paths in it."""
    first_fault = None
    for reading in _readings(option, setting):
        try:
            found = [located(option, plain(each), setting.folder, pattern) for each in reading]
            for value, _ in found:
                option.parse(value)
            return found
        except (ValueError, TypeError) as error:
            first_fault = first_fault or error
    raise UsageError(f"{setting.where}: cannot be {str(setting.value)[:80]!r}: {first_fault}")


def _readings(option: Option, setting: Setting) -> Iterator[list[Any]]:
    value = setting.value
    if not isinstance(value, str):
        yield list(value) if option.many and isinstance(value, list | tuple) else [value]
        return
    value = value.strip()
    if option.many:
        yield [part.strip() for part in re.split(r"[;|\n]", value) if part.strip()]
        yield value.split()
    number = []
    if text := numeral(value):
        with suppress(ValueError):
            number = [f"{value_of(text, set(setting.marks)):.15g}"]
        if setting.unit:
            yield [(number or [value])[0] + setting.unit]
            remedy = "Check that it is the unit of the option."
            progress.warn(f'The unit "{setting.unit}" of "{option.name}" is not applied.', remedy)
    yield [value]
    if number:
        yield number


def _without_folders(value: Any, paths: list[Path]) -> Any:
    if isinstance(value, list):
        return [_without_folders(each, paths) for each in value]
    for path in paths:
        value = str(value).replace(str(path), path.name)
    return value


def _check_together(command: JobCommand, options: dict[str, Any], output: str, where: str) -> None:
    for option in command.options.declared():
        needed = option.required or (option.name == "right" and not _holds_both(options))
        if option.positional and needed and option.name not in options:
            raise UsageError(f'{where}, column "{option.name}": the value is missing.')
    try:
        command.options(**options | {"output": output or "."})
    except UsageError as error:
        raise UsageError(f"{where}: {error}") from None


def _holds_both(options: dict[str, Any]) -> bool:
    """Whether the left input may hold both views: by --split, or as an MPO or a folder of them."""
    return "split" in options or Path(options["left"]).suffix.lower() in (".mpo", "")


def _output(setting: Setting, command: JobCommand) -> str:
    if not command.output:
        raise UsageError(f'{setting.where}: this job writes to the folder that "name" gives.')
    return _safe(str(setting.value), setting.where)


def _name(entry: Entry, paths: list[tuple[Path, str]]) -> str:
    """The name that is given, or else that of the first image."""
    names = [setting for setting in entry.settings if setting.key == "name"]
    if len(names) > 1:
        raise UsageError(f'{names[1].where}: "name" is given twice.')
    if names:
        return _safe(str(names[0].value), names[0].where)
    return _safe(paths[0][0].stem if paths else "", f'{entry.where}, column "name"')


def _safe(name: str, where: str) -> str:
    name = unicodedata.normalize("NFC", name.strip())
    length = len(name.encode(errors="replace"))
    if _UNSAFE.search(name) or not 0 < length <= LONGEST_NAME_BYTES:
        raise UsageError(
            f"{where}: {name[:60]!r} cannot name a file or folder. Give a short name with none of "
            '/ \\ : * ? " < > | and no dot at either end.'
        )
    if name.casefold() in OWN_NAMES:
        raise UsageError(f'{where}: the batch uses the name "{name}" itself. Choose another.')
    return name
