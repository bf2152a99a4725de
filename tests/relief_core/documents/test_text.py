import json
import os

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from relief_core import ReliefError, limits
from relief_core.documents.structured import parse_document, read_document
from relief_core.documents.text import names_image, read_text
from relief_core.geodesy.units import length_unit, parse_length
from relief_core.tables.cells import decimal_marks, numeral, value_of


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name\nBrücke Süd,é", "cp1252"),
        ("name\nопорная точка на северном берегу реки", "cp1251"),
        ("name\nПоле Юг", "cp1251"),
        ("name\n北側の基準点、カメラの位置", "cp932"),
        ("name\n大桥北侧的控制点和相机的位置", "gbk"),
        ('<?xml version="1.0" encoding="GBK"?><a>左</a>', "gbk"),
        ("name\n写真", "utf-16-le"),
    ],
)
def test_text_is_decoded_whatever_its_encoding(tmp_path, text, encoding):
    (tmp_path / "t").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "t") == text


def test_one_stray_byte_leaves_the_rest_as_utf8(tmp_path):
    (tmp_path / "t").write_bytes("Süd, Höhe, été, ".encode() + b"Ren\xe9")
    assert read_text(tmp_path / "t") == "Süd, Höhe, été, René"


def test_what_is_no_text_file_is_refused_by_kind(tmp_path):
    (tmp_path / "photo").write_bytes(b"\xff\xd8\xff\xe0")
    with (tmp_path / "vast").open("wb") as file:
        file.truncate(limits.TEXT_BYTES + 1)
    causes = {"photo": "JPEG", "vast": "limit", ".": "folder", "absent": "does not exist"}
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        causes["pipe"] = "not an ordinary file"
    for name, cause in causes.items():
        with pytest.raises(ReliefError, match=cause):
            read_text(tmp_path / name)


def test_names_of_images_rank_by_how_near_they_are():
    written = ["C:\\fly\\Süd.JPG", "su\u0308d.jpg", "Süd", "Süd.tif", "Süd2.JPG"]
    assert [names_image(name, "a/Süd.JPG") for name in written] == [4, 3, 2, 1, 0]


@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'.", "\xa0,"]))
def test_grouped_numbers_keep_their_value(hundredths, marks):
    text = numeral(f"{hundredths / 100:,.2f}".translate(str.maketrans(",.", marks)))
    assert value_of(text, decimal_marks([text])) == hundredths / 100


@pytest.mark.parametrize("cell", ["", "-", "3D1", "1_000", "0x10", "inf", "12 34", "5 m"])
def test_other_cells_are_not_numbers(cell):
    assert numeral(cell) is None


def test_lengths_and_their_units():
    lengths = [parse_length(text) for text in ("25mm", "2,5 CM", "1 inches", "3")]
    assert lengths == [(25, "mm"), (2.5, "cm"), (1, "in"), (3, None)]
    assert [length_unit(word) for word in ("Meters", "ftUS", "px")] == ["m", "us-ft", None]
    for text in ("0mm", "-3", "25 furlongs", "1,000mm"):
        with pytest.raises(ValueError):
            parse_length(text)


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text('a/#*,]"\\'),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("ab"), inner, max_size=3),
    max_leaves=8,
)


@given(VALUES)
def test_json_and_yaml_come_back_as_they_were_written(value):
    assert parse_document(json.dumps(value), "JSON", "f") == value
    assert parse_document(yaml.safe_dump(value), "YAML", "f") == value


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.json", '// by hand\n{"k": [1e-5, 640,], /* two */ "n": "no", // end\n}'),
        ("a.yml", "%YAML:1.0\nk:[1e-5,\t640]\n...\n---\nn:\xa0no\n"),
        ("a.toml", 'k = [1e-5, 640]\nn = "no"'),
    ],
)
def test_the_habits_of_hand_editing_and_of_opencv_are_let_pass(tmp_path, name, text):
    (tmp_path / name).write_text(text, encoding="utf-8")
    assert read_document(tmp_path / name) == {"k": [1e-5, 640], "n": "no"}


ALIASES = "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(20))
REFUSED = {
    "deep JSON": ("JSON", "[" * 100_000, "nests"),
    "deep YAML": ("YAML", "[" * 100_000, "nests"),
    "deep TOML": ("TOML", "a=" + "[" * 100_000, "nests"),
    "deep XML": ("XML", "<a>" * 9999 + "</a>" * 9999, "nests"),
    "endless YAML": ("YAML", "&a [*a]", "nests"),
    "aliases": ("YAML", ALIASES, "limit"),
    "code": ("YAML", "!!python/object/apply:os.getcwd []", "constructor"),
    "entity": ("XML", '<!DOCTYPE a [<!ENTITY e SYSTEM "other.txt">]><a>&e;</a>', "Entities"),
    "twice in JSON": ("JSON", '{"fx": 1, "fx": 2}', "twice"),
    "twice in YAML": ("YAML", "fx: 1\nfx: 2", "twice"),
    "tabs": ("YAML", "a:\n\tb: 1", "not tabs"),
    "backslashes": ("TOML", 'left = "C:\\pics\\a.jpg"', "in place of"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_document_that_is_unsafe_or_ambiguous_is_refused(case):
    syntax, text, cause = REFUSED[case]
    with pytest.raises(ReliefError, match=cause):
        parse_document(text, syntax, "f")


@given(st.text("[]{}<>/:,&*!-?#\"'a1 \n=", max_size=30))
def test_any_document_is_read_or_refused_without_a_crash(text):
    for syntax in ("JSON", "YAML", "TOML", "XML"):
        try:
            parse_document(text, syntax, "the file")
        except ReliefError as error:
            assert str(error).startswith("the file")
