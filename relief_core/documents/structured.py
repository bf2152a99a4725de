"""JSON, TOML, YAML and XML files, loaded as plain data within the limits."""

import json
import re
import tomllib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from relief_core import limits
from relief_core.documents.sizes import check_document, check_text
from relief_core.documents.text import read_text
from relief_core.errors import ReliefError
from relief_core.output import PathLike

_STRING_OR_SLIP = re.compile(
    r'("(?:[^"\\]++|\\.)*+"?)|(?://|#)[^\n]*+|/\*.*?(?:\*/|\Z)|,(?=(?:\s|//[^\n]*+)*+[\]}])', re.S
)
_JSON_START = re.compile(r"(?:\s|//[^\n]*+|/\*.*?\*/)*+(?:\[\s*+)?\{", re.S)


def read_document(path: PathLike) -> Any:
    """Load a file in the syntax that `syntax_of` finds."""
    text = read_text(path)
    return parse_document(text, syntax_of(path, text), str(path))


def syntax_of(path: PathLike, text: str) -> str:
    """TOML if the suffix says so; otherwise XML, JSON or YAML, by how the text starts."""
    suffix, start = Path(path).suffix.lower(), text.lstrip()[:5]
    if suffix == ".toml":
        return "TOML"
    if start.startswith("<"):
        return "XML"
    if _JSON_START.match(text):
        return "YAML" if suffix in (".yaml", ".yml") else "JSON"
    return "JSON" if suffix == ".json" and re.match(r"\[|#|$", start) else "YAML"


def parse_document(text: str, syntax: str, name: str) -> Any:
    """Load `text` as JSON, TOML, YAML or XML. `name` is the file's, for messages.

    XML gives what the root holds: a mapping by tag, a list where a tag repeats, or else text.
    """
    try:
        check_text(text, syntax)
        document = _PARSERS[syntax](text)
        check_document(document)
    except RecursionError as error:
        raise ReliefError(f"{name} nests deeper than the limit of {limits.NESTING}.") from error
    except ValueError as error:
        cause = " ".join(str(error).split())[:300]
        if syntax != "XML" and re.search(r"[=:]\s*[\u201c\u201e\u2018]", text):
            cause += '. It has curly quotes; use straight ones (")'
        elif syntax != "XML" and re.search(r"escape|hex value|Unescaped", cause):
            cause += ". Write a path with / in place of \\"
        raise ReliefError(f"{name} cannot be read as {syntax}: {cause}.") from error
    return document


def _json(text: str) -> Any:
    """Comments and trailing commas, which hand editing leaves, are let pass."""
    with suppress(json.JSONDecodeError):
        return json.loads(text, object_pairs_hook=_unrepeated)
    tidy = _STRING_OR_SLIP.sub(lambda found: found[1] or "\n" * found[0].count("\n"), text)
    return json.loads(tidy, object_pairs_hook=_unrepeated, strict=False)


def _unrepeated(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if mapping.setdefault(key, value) is not value and mapping[key] != value:
            raise ValueError(f'"{key}" is given twice')
    return mapping


def _toml(text: str) -> Any:
    """Text that is pasted from a page may have no-break spaces around its keys."""
    tidy = re.sub(
        r"^[\w \xa0-]++=[ \xa0]*+", lambda key: key[0].replace("\xa0", " "), text, flags=re.M
    )
    return tomllib.loads(tidy)


def _yaml(text: str) -> Any:
    from relief_core.documents.safe_yaml import load_all

    documents = [each for each in load_all(text) if each is not None]
    if len(documents) > 1:  # OpenCV starts a new document each time it appends to a file
        for each in documents:
            if not isinstance(each, dict):
                raise ValueError("it holds several documents")
        return _unrepeated(pair for each in documents for pair in each.items())
    return documents[0] if documents else None


def _xml(text: str) -> Any:
    from defusedxml import ElementTree as Guarded

    def content(element: Any) -> Any:
        if not len(element):
            inner = (element.text or "").strip()
            return inner[1:-1] if len(inner) > 1 and inner[0] == inner[-1] == '"' else inner
        by_tag: dict[str, list[Any]] = {}
        for child in element:
            by_tag.setdefault(child.tag.rpartition("}")[2], []).append(content(child))
        return {tag: found if len(found) > 1 else found[0] for tag, found in by_tag.items()}

    # Only a document type can declare entities, and the parser that refuses them is slow.
    parse = Guarded.fromstring if "<!DOCTYPE" in text else ElementTree.fromstring
    try:
        root = parse(re.sub(r"\A\s*<\?xml[^>]*>", "", text))
    except (ElementTree.ParseError, Guarded.ParseError) as error:
        raise ValueError(str(error)) from error
    level = [root]
    for _ in range(limits.NESTING):
        level = [child for element in filter(len, level) for child in element]
    if level:
        raise RecursionError
    return content(root)


_PARSERS: dict[str, Callable[[str], Any]] = {
    "JSON": _json,
    "TOML": _toml,
    "YAML": _yaml,
    "XML": _xml,
}
