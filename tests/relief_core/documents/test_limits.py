"""Each limit of a document is exact, and is the one that the manual states."""

import json
import re
from pathlib import Path

import pytest
import yaml
from hypothesis import assume, given
from hypothesis import strategies as st

from relief_core import ReliefError, limits
from relief_core.documents import safe_yaml, structured
from relief_core.documents.structured import parse_document

TEXT = st.text("a.=#/*,[]{}\"\\' \n", max_size=6)
DOCUMENTS = st.dictionaries(
    TEXT,
    st.recursive(
        st.integers() | st.floats(-9, 9) | st.booleans() | TEXT.filter(lambda t: "," not in t),
        lambda inner: (
            st.lists(inner, max_size=3) | st.dictionaries(st.text("ab"), inner, max_size=3)
        ),
        max_leaves=10,
    ),
    min_size=2,
    max_size=4,
).filter(lambda document: "," not in "".join(document))


def values_in(value):
    if not isinstance(value, dict | list):
        return 0
    return len(value) + sum(map(values_in, value.values() if isinstance(value, dict) else value))


def as_toml(value, top=True):
    if isinstance(value, dict):
        pairs = [f"{json.dumps(key)} = {as_toml(item, False)}" for key, item in value.items()]
        return "\n".join(pairs) if top else "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return "[\n" + "".join(f"{as_toml(item, False)}, # [\n" for item in value) + "]"
    return json.dumps(value)


WRITERS = {"JSON": json.dumps, "TOML": as_toml, "YAML": yaml.safe_dump}


@pytest.mark.parametrize("syntax", WRITERS)
@given(DOCUMENTS)
def test_the_limit_of_values_is_exact(syntax, document):
    text, name = WRITERS[syntax](document), "YAML_VALUES" if syntax == "YAML" else "VALUES"
    assume(syntax != "YAML" or "\\'" not in text)  # which is read as OpenCV means it
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, name, values_in(document))
        assert parse_document(text, syntax, "f") == document
        patch.setattr(limits, name, values_in(document) - 1)
        with pytest.raises(ReliefError, match="values"):
            parse_document(text, syntax, "f")


NESTS = {
    "JSON": lambda n: '[1, "]]", ' * (n - 1) + "{}" + "]" * (n - 1),
    "TOML": lambda n: "a = " + "[[], " * (n - 2) + "1" + "]" * (n - 2),
    "TOML keys": lambda n: "a" + ".a" * (n - 1) + " = 1.5",
    "YAML": lambda n: "- " * n + "1",
    "YAML aliases": lambda n: "- &a [[1]]\n- " + "[" * (n - 3) + "*a" + "]" * (n - 3),
    "XML": lambda n: "<a>" * n + "</a>" * n,
}


@pytest.mark.parametrize("case", NESTS)
def test_the_limit_of_nesting_is_exact_and_needs_no_slow_parser(monkeypatch, case):
    syntax = case.split()[0]
    parse_document(NESTS[case](limits.NESTING), syntax, "f")
    with pytest.raises(ReliefError, match="nests"):
        parse_document(NESTS[case](limits.NESTING + 1), syntax, "f")
    if syntax in ("JSON", "TOML"):
        monkeypatch.delitem(structured._PARSERS, syntax)
        with pytest.raises(ReliefError, match="nests"):
            parse_document(NESTS[case](limits.NESTING + 2), syntax, "f")


@pytest.mark.parametrize("short", [0, 10**6], ids=["libyaml", "python"])
def test_long_and_short_yaml_are_read_alike(monkeypatch, short):
    monkeypatch.setattr(safe_yaml, "SHORT_CHARACTERS", short)
    text = """%YAML:1.0
---
M: !!opencv-matrix
   data:[ 1., -.5e+01, 0640, .Inf ]
seen:
   - { x:1, near:[ 1, 0 ] }
base: &base {a: 1, b: !!str 2}
own: {<<: [{a: 0}, *base], b: 'true', c: ~}
"""
    assert parse_document(text, "YAML", "f") == {
        "M": {"data": [1.0, -5.0, "0640", float("inf")]},
        "seen": [{"x:1": None, "near": [1, 0]}],
        "base": {"a": 1, "b": "2"},
        "own": {"a": 0, "b": "true", "c": None},
    }
    with pytest.raises(ReliefError, match=r"line 2.*not tabs"):
        parse_document("a:\n\tb: 1", "YAML", "f")


def test_the_manual_states_the_limits_of_the_code():
    page = (Path(__file__).parents[3] / "docs/conventions.md").read_text(encoding="utf-8")
    stated = re.sub(r"\s+", " ", page.partition("## Limits")[2])
    yaml_, xml, toml = (limits.CHARACTERS[each] // 10**6 for each in ("YAML", "XML", "TOML"))
    for words in (
        f"{limits.IMAGE_SIDE:,} pixels a side, {limits.IMAGE_PIXELS // 10**9} billion in all, "
        f"{limits.IMAGE_BANDS} bands",
        f"{limits.TEXT_BYTES // 10**6} MB; YAML {yaml_}, XML {xml} and TOML {toml} million",
        f"{limits.NESTING} levels of nesting, and {limits.VALUES:,} values; "
        f"YAML {limits.YAML_VALUES:,}",
        f"{limits.TABLE_ROWS // 10**6} million rows under its header, or "
        f"{limits.TABLE_LINES // 10**6} million lines",
        f"{limits.TABLE_COLUMNS:,} columns; {limits.LINE_CHARACTERS:,} characters",
        f"{limits.CAMERAS:,}; {limits.BLOCK_IMAGES:,}; {limits.JOBS:,}",
        f"{limits.DEM_OVERSAMPLING} times finer",
        f"{limits.DEM_CELLS // 10**9} billion cells",
    ):
        assert words in stated
