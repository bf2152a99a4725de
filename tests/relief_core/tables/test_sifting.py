"""No row is dropped or misread in silence, and what the writer writes is read back."""

import csv

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from relief_core import ReliefError, progress
from relief_core.tables.reader import ID, U, V, X, Y, Z, read_table
from relief_core.tables.writer import fixed, write_table


@pytest.fixture
def read(tmp_path):
    """The ids, the values and the warnings of a table of id, u, v."""

    def run(text):
        (tmp_path / "p.csv").write_text(text)
        with progress.listening(progress.Journal()) as journal:
            table = read_table(tmp_path / "p.csv", [ID, U, V], [["id", "u", "v"], ["u", "v"]])
            values = table.numbers("u", "v").tolist()
        return table.text("id"), values, " ".join(map(str, journal.warnings))

    return run


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ('id,u,v\n#1,1,2\nP2,3,4\n"#3",5,6', ["#1", "P2", "#3"]),
        ('id;u;v\n"%a";1;2\n"// b";3;4\n7;5;6', ["%a", "// b", "7"]),
        ("id,u,v\n#A,1,2\n# the next day\n#B,3,4\n#C,5,6", ["#A", "#B", "#C"]),
        ("#1,1,2\n#2,3,4\n#3,5,6", ["#1", "#2", "#3"]),
        ("#1 1 2\nP2 3 4\n#3 5 6", ["#1", "P2", "#3"]),
        ("# id u v\n#1 1 2\nP2 3 4 # a nail\n#3 5 6", ["#1", "P2", "#3"]),
        ('"pit # 1" 1 2\nb 3 4\nc 5 6', ["pit # 1", "b", "c"]),
        ('u,v,id\n1,2,"pit 1 # east"\n3,4,b\n5,6,c', ["pit 1 # east", "b", "c"]),
        ("id,u,v\nstart,1,2\nEOF,3,4\nend,5,6\nEND", ["start", "EOF", "end"]),
        ("id,u,v\na,1,2\nb,3,4\nc,5,6\nTotal,9,12\nMean,3.0,4.0", ["a", "b", "c"]),
        ('id,u,v\na,1,2\nb,3,4\n"total",5,6', ["a", "b", "total"]),
        ('id,u,v,note\na,1,2,"\nb,3,4,nail\nc,5,6,"', ["a", "b", "c"]),
        ('"# May, day 2",,\nid,u,v\n# x, 2024\na,1,2\n"# a, b",,\nb,3,4\nc,5,6', ["a", "b", "c"]),
        ("Survey of the 2024 site\na 1 2\nb 3 4\nc 5 6", ["a", "b", "c"]),
        ("id u v note\na 1 2 nail\nb 3 4\nc 5 6", ["a", "b", "c"]),
        ("id,u,v,score\na,1,2,0.9\nb,3,4,\nc,5,6,1", ["a", "b", "c"]),
    ],
)
def test_every_row_of_data_is_read_and_nothing_else_with_no_warning(read, text, ids):
    assert read(text) == (ids, [[1, 2], [3, 4], [5, 6]], "")


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("id,u,v\n#P1,9,9\na,1,2\nb,3,4", "line 2: left out as a comment"),
        ("id,u,v\n#1,9,9\n2,1,2\n3,3,4", "line 2: left out as a comment"),
        ("id u v\na 1 2\n# c 9 9\n// d 9 9\nb 3 4\n%e 9 9", "lines 3, 4, 6: left out"),
        ("u,v,id\n#9,9,c\n1,2,a\n3,4,b", "line 2: left out as a comment"),
        ("#c,9,9\na,1,2\nb,3,4", "line 1: left out as a comment"),
        ("id,u,v\na,1,2\nb,3,4\nmean,9,9", "line 4: left out as a row of totals"),
        ("c,9,9\nid,u,v\na,1,2\nb,3,4", "line 1: left out above the header"),
        ("# id,u,v\nc,9,9\nid,u,v\na,1,2\nb,3,4", "line 2: left out above the header"),
    ],
)
def test_a_row_that_fits_the_columns_and_is_left_out_is_named(read, text, told):
    _, values, warnings = read(text)
    assert values == [[1, 2], [3, 4]]
    assert told in warnings


def test_a_first_row_that_is_cut_short_is_no_title(tmp_path):
    (tmp_path / "p.csv").write_text("c,9.5\na,1,2,3\nb,3,4,5\n")
    with progress.listening(progress.Journal()) as journal:
        read_table(tmp_path / "p.csv", [ID, X, Y, Z], [["id", "x", "y", "z"]])
    assert "line 1: left out as a title" in journal.warnings[0].message


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("id u v code\na 1 2 7\nb 4 7", "line 2 than in line 3"),
        ("id u v code\nGCP 4 1 2\nb 3 4", "line 2 than in line 3"),
        ("id,u,v,note\na,1,5,2,\nb,3,4,", "line 2 than in line 3"),
        ("150.5,100.25,0.9\n170.5,115,0.8", "first column is taken for names"),
        ("id;u;v\na;1.200;2.400", "points in"),
        ("id\tu\tv\na\t1.200\t5\nb\t300\t5", "points in"),
        ("id;u;v\na;1,200;5\nb;300;5", "commas in"),
    ],
)
def test_a_row_that_may_be_misread_is_told(read, text, told):
    assert told in read(text)[2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id;u;v\n1;1.200;300\n2;600;1.500", '"1.200" could have a decimal mark or a thousands'),
        ("# id u v\na 1 2\n# id v u\nb 4 3", "line 3 names the columns in another order"),
        ('id,u,v\na,1,2\n"#2",3,', "line 3.*missing"),
        ("id,u,v\na,1,2\nend,3,", "line 3.*missing"),
    ],
)
def test_a_row_that_cannot_be_settled_is_refused(read, text, cause):
    with pytest.raises(ReliefError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("id;u;v\na;1.200;0,5", 1200),
        ("id;u;v\na;1.200;0.5", 1.2),
        ("id;u;v\na;1.200;3000", 1.2),
        ("id;u;v;error\na;1.200;300;0.02", 1.2),
        ("id,u,v\na,1.200,300", 1.2),
        ("id u v\na 1.200 300\nb 2.125 300", 1.2),
    ],
)
def test_the_other_numbers_settle_a_point_before_three_digits(read, text, first):
    _, values, warnings = read(text)
    assert (values[0][0], warnings) == (first, "")


@settings(max_examples=300)
@example(["=1+1", "@SUM(1)", "'=a", "=a'", "'a'", "a;-b", "// x", "#\n#", "Total"])
@given(st.lists(st.text("=+-@'\";,#%/ \t\na1é", min_size=1, max_size=6), min_size=1, max_size=4))
def test_text_starts_no_formula_and_is_read_back(tmp_path, names):
    names = [name.strip() or "end" for name in names]
    path = tmp_path / "out.csv"
    write_table(path, [["id", "u", "v"], *([name, fixed(-1e-7, 8), -2] for name in names)])
    with progress.listening(progress.Journal()) as journal:
        table = read_table(path, [ID, U, V])
    assert (table.text("id"), journal.warnings) == (names, ())
    with path.open(encoding="utf-8", newline="") as file:
        _, *rows = csv.reader(file)
    assert [row[1:] for row in rows] == [["-0.00000010", "-2"]] * len(names)
    for part in (part for row in rows for part in row[0].split(";")):
        assert not part.lstrip().startswith(tuple("=+-@"))
