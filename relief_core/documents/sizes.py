"""Holds a document to the limits. Parsing can take many seconds, so its text is sized up first."""

import re
from typing import Any

from relief_core import limits

_STRING = r'"(?:[^"\\]++|\\.)*+"?'
_QUOTED = {
    "JSON": re.compile(rf"{_STRING}|(?://|#)[^\n]*+|/\*.*?(?:\*/|\Z)", re.S),
    "TOML": re.compile(
        r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}'
        r"|'''(?:[^']++|'(?!''))*+'{0,5}"
        rf"|{_STRING}|'[^'\n]*+'?|#[^\n]*+",
        re.S,
    ),
}
_SQUARE = bytes.maketrans(b"{}", b"[]")
_NO_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_NO_PUNCTUATION = bytes(set(range(256)) - set(b".=,\n"))


def skeleton(text: str, syntax: str) -> bytes:
    """JSON or TOML with no spaces, and with a lone quote for each string and comment."""
    return _QUOTED[syntax].sub('"', text).encode(errors="replace").translate(None, b" \t")


def check_text(text: str, syntax: str) -> None:
    """Refuse what is sure to pass a limit: a ValueError, or a RecursionError for its nesting."""
    if len(text) > (most := limits.CHARACTERS[syntax]):
        raise ValueError(f"it is over the limit of {most:,} characters")
    if syntax not in _QUOTED:
        return
    check_values(text.count(","))
    bare = skeleton(text, syntax)
    brackets = bare.translate(_SQUARE, _NO_BRACKETS)
    if b"[" * (limits.NESTING + 1) in brackets:
        raise RecursionError
    # A collection has one value more than commas, unless it is empty or ends in one.
    spare = sum(map(bare.translate(None, b'\n"').count, (b"[]", b"{}", b",]", b",}")))
    if syntax == "TOML":
        spare += bare.count(b"\n[[") + 1
        check_values(bare.count(b"="))
        if b"." * limits.NESTING in bare.translate(None, _NO_PUNCTUATION):  # a.b.c = 1
            raise RecursionError
    check_values(bare.count(b",") + brackets.count(b"[") - spare)
    for _ in range(limits.NESTING):
        brackets = brackets.replace(b"[]", b"")
    if b"[]" in brackets:
        raise RecursionError


def check_document(document: Any) -> None:
    values, level = 0, [document] if isinstance(document, dict | list) else []
    for _ in range(limits.NESTING):
        values += sum(map(len, level))
        held = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for each in held for item in each if isinstance(item, (dict, list))]
    if level:
        raise RecursionError
    check_values(values)


def check_values(count: int, most: int | None = None) -> None:
    most = most or limits.VALUES
    if count > most:
        raise ValueError(f"it holds more than the limit of {most:,} values")
