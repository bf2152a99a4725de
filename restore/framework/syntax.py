"""The one way to name a stage: `name` or `name:key=value,key=value`.

A value may stand in double quotes, inside which a quote is doubled. It needs them only if it
holds something like `,key=`. Importing this module loads no heavy library.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from relief_core.errors import UsageError, nearest
from relief_core.options import RasterOptions, option
from relief_core.output import PathLike
from restore.framework.catalogue import Stage, stage_named, stage_names
from restore.framework.parameters import Parameter

# Room for a mask written out in full, or for the longest path.
LONGEST_TEXT = 10_000
_SETTING = re.compile(r'([^=,]*)=\s*(?:"((?:[^"]|"")*)"\s*|(.*?))(?:,(?=[\w\s-]*=)|,?\Z)', re.S)


@dataclass(frozen=True)
class StageCall:
    """A stage and the text of each value that was given for it, by the parameter's name."""

    stage: Stage
    given: Mapping[str, str]

    def __str__(self) -> str:
        keys = {each.name: each.key for each in self.stage.parameters}
        settings = ",".join(f"{keys[name]}={_quoted(text)}" for name, text in self.given.items())
        return f"{self.stage.name}:{settings}" if settings else self.stage.name

    @property
    def values(self) -> dict[str, Any]:
        """Every parameter's value: the given one, one that the given imply, or its default."""
        values = {each.name: self._value(each) for each in self.stage.parameters}
        settled = set(self.given)
        for each in self.stage.parameters:
            for only in each.only if each.name in self.given else ():
                if only.switch not in settled and len(only.words) == 1:
                    values[only.switch] = only.words[0]
                    settled.add(only.switch)
        return values

    @property
    def files(self) -> dict[str, Path]:
        return {name: value for name, value in self.values.items() if isinstance(value, Path)}

    def _value(self, parameter: Parameter) -> Any:
        if parameter.name not in self.given:
            return parameter.default
        text = self.given[parameter.name]
        try:
            return parameter.parse(text)
        except ValueError as error:
            raise UsageError(f"{parameter.key} cannot be {text[:80]!r}: {error}") from error


def parse_stage(text: str) -> StageCall:
    """Read and check the text of a stage. It opens no file."""
    if len(text) > LONGEST_TEXT:
        raise UsageError(f"a stage takes at most {LONGEST_TEXT} characters.")
    head, _, settings = text.partition(":")
    name = _spelling(head)
    if name not in stage_names():
        first = re.split(r"[\s,=]", name)[0]
        if first in stage_names():
            raise UsageError(f"give one stage at a time, as {first} or {first}:key=value.")
        raise UsageError(f'there is no stage "{name[:80]}". {nearest(name, stage_names())}')
    stage = stage_named(name)
    by_key = {each.key: each for each in stage.parameters}
    given: dict[str, str] = {}
    for key, value in _settings(stage, settings.strip()):
        if key not in by_key:
            advice = nearest(key, by_key) if by_key else "It takes none."
            raise UsageError(f'{name} has no parameter "{key[:80]}". {advice}')
        if by_key[key].name in given:
            raise UsageError(f"{key} is given twice.")
        given[by_key[key].name] = value
    call = StageCall(stage, given)
    _check_together(call)
    return call


def stage_option(value: Any) -> str:
    """An options parser: checks a stage, and gives its text in the usual spelling."""
    if not isinstance(value, str):
        raise ValueError('give a stage as text, such as "median:size=5".')
    try:
        return str(parse_stage(value))
    except UsageError as error:
        raise ValueError(str(error)) from error


def files_named(text: str) -> tuple[Path, ...]:
    """The files that a stage will read."""
    return tuple(parse_stage(text).files.values())


def rebased(text: str, folder: PathLike) -> str:
    """The same stage, with its relative paths taken to start at `folder`."""
    call = parse_stage(text)
    moved = {name: _as_file(Path(folder) / path) for name, path in call.files.items()}
    return str(replace(call, given={**call.given, **moved}))


def _as_file(path: Path) -> str:
    return str(path) if path.suffix or len(path.parts) > 1 else f".{os.sep}{path}"


def _spelling(word: str) -> str:
    return word.strip().lower().replace("_", "-")


def _settings(stage: Stage, text: str) -> Iterator[tuple[str, str]]:
    position = 0
    while position < len(text):
        found = _SETTING.match(text, position)
        if not found:
            raise UsageError(f"write each parameter as key=value. {_meant(stage, text[position:])}")
        key, quoted, bare = found.groups()
        yield _spelling(key), bare.strip() if quoted is None else quoted.replace('""', '"')
        position = found.end()


def _meant(stage: Stage, rest: str) -> str:
    """Advice on a value that came without its key."""
    word = rest.split(",")[0].strip()
    for parameter in stage.parameters:
        try:
            parameter.parse(word)
        except ValueError:
            continue
        return f'Did you mean "{stage.name}:{parameter.key}={word[:80]}"?'
    keys = [each.key for each in stage.parameters]
    return nearest(word, keys) if keys else f"{stage.name} takes none."


def _quoted(text: str) -> str:
    if "," in text or text.startswith('"') or text != text.strip():
        return '"' + text.replace('"', '""') + '"'
    return text


def _check_together(call: StageCall) -> None:
    values = call.values
    for each in call.stage.parameters:
        if each.name in call.given and not each.applies(values):
            needed = " and ".join(map(str, each.only))
            raise UsageError(f"{each.key} applies only with {needed}.")
        if each.above and each.applies(values):
            value, other = values[each.name], values[each.above.other]
            if None not in (value, other) and value <= other:
                raise UsageError(
                    f"{each.key} ({value:g}) must be above {each.above.other} ({other:g})."
                )


def pre_option(images: str) -> Any:
    """The field of the stages that run on `images` before a command's own work."""
    help = f"A stage to run first on {images}; repeat for more. See relief restore --list."
    return option((), help, stage_option, metavar="STAGE", many=True)


@dataclass(frozen=True, kw_only=True)
class PreOptions(RasterOptions):
    """The stages of a pair."""

    pre: str | Sequence[str] = pre_option("both images")
    pre_left: str | Sequence[str] = pre_option("the left image alone, before --pre")
    pre_right: str | Sequence[str] = pre_option("the right image alone, before --pre")

    @property
    def stages(self) -> tuple[Sequence[str], Sequence[str], Sequence[str]]:
        return self.pre, self.pre_left, self.pre_right
