import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relief_core import ReliefError, limits, progress
from relief_core.tables.reader import ID, IMAGE, U, V, X, Y, Z, read_table

IDS = ["A1", "7", "Süd"]
POINTS = [[528000.125, 5982000.5, 12.25], [528100.75, 5982040.0, -3.5], [10.0, 20.0, 101.375]]
ROWS = "A1,528000.125,5982000.5,12.25\n007,528100.75,5982040,-3.5\nSüd,10,20,101.375\n"
CLEAN = "id,x,y,z\n" + ROWS
SPACED = ROWS.replace(",", "  ")


@pytest.fixture
def table(tmp_path):
    def read(content, columns=(ID, X, Y, Z), layouts=(("id", "x", "y", "z"),)):
        path = tmp_path / "points.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, columns, layouts)

    return read


FORMS = {
    "no header": ROWS,
    "count and spaces": "3\r\n" + SPACED.replace("\n", " 1\r\n"),
    "mixed tabs and spaces": ROWS.replace(",5982", "\t5982").replace(",", " "),
    "title": "Survey of 2024, site 3\n\n" + CLEAN,
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": SPACED.replace(".", ","),
    "thousands": CLEAN.replace(",", "\t").replace("528000", "528 000").replace("5982", "5 982 "),
    "synonyms": "Point,Easting (m),Northing [m],Elev_m\n" + ROWS,
    "Metashape": "# Markers\n#Label,X/Easting,Y/Northing,Z/Altitude,Error (m)\n" + ROWS,
    "ArcGIS": "Name,POINT_X,POINT_Y,POINT_Z\n" + ROWS,
    "headings of two words": "Point ID  X mm  Y mm  Z mm  Code\n" + SPACED.replace("\n", " 5\n"),
    "labelled comment": "# Columns: id x y z code\n" + SPACED.replace("\n", " 5\n"),
    "sentence in a comment": "# the id and x y z of marks\n" + SPACED.replace("\n", " 5 6\n"),
    "units row": "id,x,y,z\n,mm,mm,mm\n" + ROWS,
    "row of dashes": "id,x,y,z\n,-,-,-\n" + ROWS,
    "repeated header": CLEAN.replace("Süd", "id,x,y,z\n# moved\n,,,\nSüd"),
    "totals": CLEAN + "Total,1,2,3\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "remark over two lines": "id,x,y,z,note\n" + ROWS.replace("12.25", '12.25,"a,\nb"'),
    "stray quote": "id,x,y,z,note\n" + ROWS.replace("12.25", '12.25,"nail'),
    "typography": CLEAN.replace("-3.5", "−３．５").replace("12.25", "1.225D+01"),
    "decomposed letters": CLEAN.replace("ü", "u\u0308"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_as_people_save_it_gives_the_same_points(table, form):
    read = table(FORMS[form])
    assert read.ids() == IDS
    assert read.numbers("x", "y", "z").tolist() == POINTS


@settings(max_examples=150)
@given(
    points=st.lists(st.tuples(*[st.integers(-(10**11), 10**11)] * 3), min_size=1, max_size=5),
    name=st.sampled_from(["{}", "P{}", "GCP {}", "Süd-{}", "1.{}"]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    order=st.none() | st.permutations(range(4)),
    places=st.sampled_from([1, 2, 4]),
    quoted=st.booleans(),
    above=st.sampled_from(["", "# site 4, day 2\n", "Control points\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_mix_of_dialects_gives_the_same_points(
    table, points, name, marks, order, places, quoted, above, encoding, ending
):
    (separator, mark), values = marks, np.array(points) / 10**places
    names = [name.format(n + 1) for n in range(len(points))]
    rows = [
        [label, *(f"{v:.{places}f}".replace(".", mark) for v in point)]
        for label, point in zip(names, values, strict=True)
    ]
    if order:
        rows = [[row[n] for n in order] for row in [["Name", "X", "Y", "Z"], *rows]]
    lines = [separator.join(f'"{c}"' if quoted or separator in c else c for c in r) for r in rows]
    read = table((above + "\n".join(lines)).replace("\n", ending).encode(encoding))
    assert read.ids() == names
    assert read.numbers("x", "y", "z").tolist() == values.tolist()


@settings(max_examples=200)
@given(st.text("idxyz0159.,;-e#\"' \t\n()", max_size=60) | st.binary(max_size=40))
def test_any_content_is_read_or_refused_without_a_crash(table, content):
    for text in (content, "id,x,y,z\n" + content if isinstance(content, str) else content):
        try:
            assert np.isfinite(table(text).numbers("x", "y", "z")).all()
        except ReliefError as error:
            assert "points.csv" in str(error)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("12.25", "n/a"), 'line 2, column "z": "n/a" is not a number'),
        (CLEAN.replace("12.25", "NaN"), "not a number"),
        (CLEAN.replace("12.25", "1e999"), "too large"),
        (CLEAN.replace("12.25", "12,25"), "Decimal commas need quotes"),
        (CLEAN.replace(",-3.5", ""), "line 3.*missing"),
        ('id,x,y,z\na,"1,234",5,6\n', "decimal mark or a thousands mark"),
        ("id;x;y;z\na;1.234;5,5;6.5\n", "decimal mark or a thousands mark"),
        ("id,x,y,z\n#REF!,#REF!,2,3\na,1,2,3\n", "not a number"),
        ("id,x,y,z,z\na,1,2,3,4\n", "two columns"),
        ("id,x,y\na,1,2\n", 'no column "z"'),
        ("id,y,x,tiefe\na,1,2,3\n", 'no column "z"'),
        ("id,x,y,z\n", "no rows"),
        (SPACED.replace("A1", "A 1"), "Put names in quotes"),
        (ROWS.replace("12.25", "12,25"), "Decimal commas"),
        (b"PK\3\4....", "workbook"),
        ("", "empty"),
    ],
)
def test_a_table_that_could_be_misread_is_refused_with_the_cause(table, content, cause):
    with pytest.raises(ReliefError, match=cause):
        table(content).numbers("x", "y", "z")


def test_names_are_no_evidence_of_the_decimal_mark(table):
    assert table("id;x;y;z\n1.1;12,345;1,500;3\n").numbers("x", "y").tolist() == [[12.345, 1.5]]


@pytest.mark.parametrize("header", ["x,y,X,Y,Z", "X (px),Y (px),x (m),y (m),z (m)"])
def test_pixels_and_world_are_told_apart_by_case_or_unit(table, header):
    read = table(f"{header}\n1,2,3,4,5\n", (X, Y, Z, U, V))
    assert read.numbers("u", "v", "x", "y", "z").tolist() == [[1, 2, 3, 4, 5]]


def test_lengths_come_in_the_first_unit_stated(table):
    values, unit = table("id,X (m),Y (m),Z (mm)\na,1,2,3000\n").lengths("x", "y", "z")
    assert (values.tolist(), unit) == ([[1, 2, 3]], "m")


@pytest.mark.parametrize(
    ("content", "doubt"),
    [("5\n" + SPACED, "announces 5 rows"), ("a,b,c,d\n" + ROWS, "not understood as a header")],
)
def test_a_doubt_is_told(table, content, doubt):
    with progress.listening(progress.Journal()) as journal:
        table(content)
    assert doubt in journal.warnings[0].message


@pytest.mark.parametrize(
    ("piece", "times"),
    [("1\n", limits.TABLE_ROWS + 2), ("1,", limits.TABLE_COLUMNS + 1), ("1", 10**6)],
)
def test_a_table_past_a_limit_is_refused(table, piece, times):
    with pytest.raises(ReliefError, match="limit"):
        table(piece * times)


def test_a_table_just_inside_the_limits_is_read(table):
    spare = limits.TABLE_COLUMNS - 4
    header = "id,x,y,z" + "".join(f",c{n}" for n in range(spare)) + "," * 15_000
    row = "a,1,2,3," + "word " * 19_000 + ",0" * (spare - 1)
    assert table(f"{header}\n{row}\n").numbers("x", "y", "z").tolist() == [[1, 2, 3]]
    with pytest.raises(ReliefError, match="more columns than the limit"):
        table(f"{header}\n{row},0\n")


def test_a_long_table_is_read_whole(table):
    read = table("id,x,y,z\n" + "".join(f"{n},{n},2,3\n" for n in range(12_000)))
    assert read.numbers("x")[:, 0].tolist() == list(range(12_000))


def test_real_lists_are_read(data):
    field = read_table(data / "calib/wuhan/GCP.txt", [ID, X, Y, Z], [["id", "x", "y", "z"]])
    assert len(field) == 232
    assert field.numbers("x", "y", "z")[0].tolist() == [4900.3527, 55.7205, -1232.5197]
    poses = read_table(data / "terrain/tuniu/odm_xyz_opk.csv", [IMAGE, X, Y, Z])
    assert (poses.text("image")[0], poses.numbers("z")[0, 0]) == ("100_0005_0142", 186.446)
    control = read_table(data / "terrain/copr/gcp_list.txt", [X, Y, Z, U, V], [list("xyzuv")])
    assert control.preamble[0].startswith("+proj=utm")
    assert control.numbers("x")[0, 0] == 235269.88
