"""JSON, TOML and YAML files, loaded as plain data within the limits."""

import json
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from relief_core import limits
from relief_core.errors import ReliefError
from relief_core.output import PathLike
from relief_core.text import read_text

# Far more than any rig or job file holds; it stops YAML aliases that multiply without end.
MOST_VALUES = 2_000_000
# The YAML parser is slow, and no camera file comes near this.
MOST_YAML_CHARACTERS = 1_000_000
_STRING_OR_SLIP = re.compile(r'("(?:[^"\\]++|\\.)*+")|//[^\n]*|,(?=\s*[\]}])')


def read_document(path: PathLike) -> Any:
    """Load a file as TOML or YAML if its suffix says so, or else as JSON if it looks like it."""
    text = read_text(path)
    suffix = Path(path).suffix.lower()
    is_json = suffix == ".json" or text.lstrip().startswith("{")
    syntax = "TOML" if suffix == ".toml" else "JSON" if is_json else "YAML"
    return parse_document(text, syntax, str(path))


def parse_document(text: str, syntax: str, name: str) -> Any:
    """Load `text` as JSON, TOML or YAML. `name` is the file's, for messages."""
    try:
        document = _PARSERS[syntax](text)
        _check_size(document)
    except RecursionError as error:
        raise ReliefError(f"{name} nests deeper than the limit of {limits.NESTING}.") from error
    except ValueError as error:
        cause = " ".join(str(error).split())
        raise ReliefError(f"{name} cannot be read as {syntax}: {cause}.") from error
    return document


def _json(text: str) -> Any:
    """Comments and trailing commas, which hand editing leaves, are let pass."""
    tidy = _STRING_OR_SLIP.sub(lambda found: found[1] or "", text)
    return json.loads(tidy, object_pairs_hook=_unrepeated)


def _unrepeated(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if mapping.setdefault(key, value) is not value:
            raise ValueError(f'"{key}" is given twice')
    return mapping


def _yaml(text: str) -> Any:
    import yaml

    class Loader(yaml.SafeLoader):
        def flatten_mapping(self, node: yaml.MappingNode) -> None:
            super().flatten_mapping(node)
            if len(node.value) > limits.TABLE_COLUMNS:
                raise ValueError(f"a mapping has over {limits.TABLE_COLUMNS} keys")

    if len(text) > MOST_YAML_CHARACTERS:
        raise ValueError(f"it is over the limit of {MOST_YAML_CHARACTERS:,} characters")
    # OpenCV writes its own directive and tags its matrices; without them it is plain YAML.
    text = re.sub(r"\A\s*%YAML[: ]1\.\d|!!opencv-[\w-]+", "", text)
    try:
        return yaml.load(text, Loader)
    except yaml.YAMLError as error:
        raise ValueError(str(error)) from error


def _check_size(document: Any) -> None:
    waiting, seen = [(document, 0)], 0
    while waiting:
        value, depth = waiting.pop()
        if depth > limits.NESTING:
            raise RecursionError
        if isinstance(value, dict | list):
            seen += len(value)
            if seen > MOST_VALUES:
                raise ValueError(f"it holds more than the limit of {MOST_VALUES:,} values")
            items = value.values() if isinstance(value, dict) else value
            waiting += [(item, depth + 1) for item in items]


_PARSERS: dict[str, Callable[[str], Any]] = {"JSON": _json, "TOML": tomllib.loads, "YAML": _yaml}
