"""YAML as plain data only, with the habits of OpenCV and of hand editing let pass.

The data is built straight from the parser's events. That is several times quicker than PyYAML's
own way, and a file that passes a limit is refused on the spot.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import yaml

from relief_core import limits
from relief_core.documents.sizes import check_values

_TAG = "tag:yaml.org,2002:"
_COLLECTIONS = {None, "!", *(_TAG + kind for kind in ("map", "seq", "set", "omap", "pairs"))}
_MERGE = object()
# YAML 1.2's numbers. PyYAML follows 1.1, in which 0640 is octal, 1e-5 is text and "no" is false.
_NUMBER = re.compile(
    r"[-+]?(?:(0|[1-9][0-9]*+)|(?:[0-9]++\.[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?"
    r"|[0-9]++[eE][-+]?[0-9]++|(\.(?i:inf|nan)))"
)
_WORDS: dict[str, Any] = dict.fromkeys(("~", "null", "Null", "NULL", ""))
_WORDS |= dict.fromkeys(("true", "True", "TRUE"), True) | {"<<": _MERGE}
_WORDS |= dict.fromkeys(("false", "False", "FALSE"), False)
# PyYAML's own parser is more lenient than libyaml, and gets through this much in about a second.
SHORT_CHARACTERS = 100_000
_ONLY_FOR_LIBYAML = (
    "found unexpected ':'",
    "found unknown directive name",
    "found invalid Unicode character escape code",
)


def load_all(text: str) -> list[Any]:
    """Every document of the text. A fault is a ValueError, and too deep a nest a RecursionError."""
    text = re.sub(r"^[ \t]*+%YAML[: ]+1\.\d|!!opencv-[\w-]+|!!python/tuple", "", text, flags=re.M)
    text = re.sub(r"^([ \t]*+\w++):(?=[\[\d\"-])", r"\1: ", text, flags=re.M)  # data:[1, 2]
    text = re.sub(r"\\(\\)|\\(')", lambda found: found[2] or found[0], text)
    if "\t" in text or "\xa0" in text:
        text = re.sub(r"^([ \t]++)|[\t\xa0]", lambda found: found[1] or " ", text, flags=re.M)
    text = re.sub(r"^[ \t]++$", "", text, flags=re.M)
    try:
        return _loaded(text)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        at = error.problem_mark.index if error.problem_mark else len(text)
        advice = ". Indent with spaces, not tabs" if text[at : at + 1] == "\t" else ""
        raise ValueError(f"{error.problem}{line}{advice}") from error
    except (yaml.YAMLError, KeyError, AttributeError, IndexError) as error:  # a misused !!tag
        raise ValueError(str(error)) from error


def _loaded(text: str) -> list[Any]:
    if len(text) > SHORT_CHARACTERS and yaml.__with_libyaml__:
        try:
            return _documents(yaml.CSafeLoader(text))
        except yaml.MarkedYAMLError as error:
            if error.problem not in _ONLY_FOR_LIBYAML:
                raise
        spaced, count = re.subn(r"([{,]\s*+\w++):(?=[\[{])", r"\1: ", text)  # OpenCV's { x:[ 1 ] }
        if count:
            return _loaded(spaced)
    return _documents(yaml.SafeLoader(text))


@dataclass(slots=True)
class _Open:
    """A collection that has not ended. A mapping's `items` are its keys and values in turn."""

    start: Any
    values_before: int
    items: list[Any] = field(default_factory=list)
    levels: int = 1


def _documents(parser: Any) -> list[Any]:
    """An alias counts for all that it stands for, so that none can multiply without end."""
    anchors: dict[str, tuple[Any, int, int] | None] = {}
    top = _Open(None, 0)
    outer: list[_Open] = []
    values, mapping = 0, False
    events: Iterator[Any] = iter(parser.get_event, None)
    for event in events:
        kind = type(event)
        if kind is yaml.ScalarEvent:
            value = _scalar(event)
            if event.anchor:
                anchors[event.anchor] = value, 0, 0
        elif kind is yaml.SequenceStartEvent or kind is yaml.MappingStartEvent:
            if event.tag not in _COLLECTIONS:
                raise _fault(f"there is no constructor for the tag {event.tag!r}", event)
            if len(outer) == limits.NESTING:
                raise RecursionError
            if event.anchor:
                anchors[event.anchor] = None
            outer.append(top)
            top, mapping = _Open(event, values), kind is yaml.MappingStartEvent
            continue
        elif kind is yaml.SequenceEndEvent or kind is yaml.MappingEndEvent:
            ended, top = top, outer.pop()
            value = _mapping(ended) if mapping else ended.items
            if ended.start.anchor:
                anchors[ended.start.anchor] = value, values - ended.values_before, ended.levels
            mapping = type(top.start) is yaml.MappingStartEvent
            top.levels = max(top.levels, ended.levels + 1)
        elif kind is yaml.AliasEvent:
            if event.anchor not in anchors:
                raise _fault(f"found undefined alias {event.anchor!r}", event)
            anchored = anchors[event.anchor]
            if anchored is None or len(outer) + anchored[2] > limits.NESTING:
                raise RecursionError
            value, values = anchored[0], values + anchored[1]
            top.levels = max(top.levels, anchored[2] + 1)
        else:
            continue
        if not mapping or len(top.items) % 2:
            values += 1
            if values > limits.YAML_VALUES:
                check_values(values - bool(not outer), limits.YAML_VALUES)
            if value is _MERGE:
                value = "<<"
        top.items.append(value)
    return top.items


def _scalar(event: Any) -> Any:
    text: str = event.value
    if event.tag not in (None, "!"):
        node = yaml.ScalarNode(event.tag, text, event.start_mark, event.end_mark)
        return yaml.constructor.SafeConstructor().construct_object(node, deep=True)
    if not event.implicit[0]:
        return text
    if number := _NUMBER.fullmatch(text):
        return int(text) if number[1] else float(text.replace(".", "") if number[2] else text)
    return _WORDS.get(text, text)


def _mapping(ended: _Open) -> dict[Any, Any]:
    own: dict[Any, Any] = {}
    for key, value in zip(ended.items[::2], ended.items[1::2], strict=True):
        if isinstance(key, list | dict):
            raise _fault("a key is a list or a mapping, in the mapping that starts", ended.start)
        if key in own:
            name = "<<" if key is _MERGE else key
            raise _fault(f'"{name}" is given twice in the mapping that starts', ended.start)
        own[key] = value
    if _MERGE not in own:
        return own
    merged = own.pop(_MERGE)
    sources = merged if isinstance(merged, list) else [merged]
    if not all(isinstance(each, dict) for each in sources):
        raise _fault("<< takes only mappings, in the mapping that starts", ended.start)
    return {key: value for each in (*reversed(sources), own) for key, value in each.items()}


def _fault(problem: str, event: Any) -> ValueError:
    return ValueError(f"{problem} on line {event.start_mark.line + 1}")
