import shutil
from pathlib import Path

import pytest

import stereo
from relief_core import ReliefError, UsageError, limits, progress
from stereo.batches.job_files import read_jobs
from stereo.batches.jobs import checked_jobs

FIXTURES = Path(__file__).parents[2] / "fixtures"


@pytest.fixture
def jobs(tmp_path):
    def read(text, name="jobs.csv", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding=encoding)
        file = read_jobs(tmp_path / name)
        return checked_jobs(file.entries, [file.defaults])

    return read


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("x")


@pytest.mark.parametrize("name", ["jobs-v1.toml", "jobs-v1.csv"])
def test_a_stored_version_1_job_file_keeps_its_meaning(tmp_path, jobs, name):
    quarry, clean = jobs((FIXTURES / name).read_text(), name)
    assert (quarry.name, quarry.command, clean.command) == ("quarry", "reconstruct", "restore")
    assert quarry.signature["options"] == {
        **{"left": "a.png", "right": "b.png", "rig": "rig.json", "quality": "fast"},
        **{"cell_size": 0.5, "pre": ["median:size=3", "stretch"]},
    }
    assert clean.options == {"image": str(tmp_path / "images/a.png"), "stages": ["stretch"]}


FORMS = {
    "semicolons": "Name;Left;Right;Cell size;Baseline (mm)\r\nSüd;a.png;b.png;0,5;120\r\n;;;;",
    "title": "Flights of May\n\n# to do\njob,left image,right image,--cell-size,baseline,Notes\n"
    "Süd,a.png,b.png,0.5,120mm,windy",
    "spaces": "name ,left ,right ,cell_size ,baseline \nSüd, a.png, b.png, 0.5, 120mm",
    "tabs": "right\tleft\tname\tcell_size\tbaseline\nb.png\ta.png\tSüd\t5E-01\t120mm",
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("form", FORMS)
def test_a_table_as_people_save_it_gives_the_same_job(jobs, form, encoding):
    (job,) = jobs(FORMS[form], encoding=encoding)
    expected = {"left": "a.png", "right": "b.png", "cell_size": 0.5, "baseline": "120mm"}
    assert (job.name, job.signature["options"]) == ("Süd", expected)


def test_a_table_with_no_header_names_jobs_after_their_left_images(jobs):
    assert [job.name for job in jobs("a.png,b.png\nc.png,d.png\n")] == ["a", "c"]


def test_every_kind_of_path_starts_at_the_job_file(tmp_path, jobs):
    touch(tmp_path, "in/a.JPG")
    first, second = jobs(
        "name,command,left,right,gcp,crs,pre,target\n"
        "a,,in\\a.jpg,b.png,gcp.txt,site.prj,deblur:psf=psf.txt,\n"
        "b,calibrate,l/*.png,r/*.png,,,,corner:2.5mm\n"
    )
    names = ["in/a.JPG", "b.png", "gcp.txt", "site.prj", "psf.txt"]
    assert [path for path, _ in first.paths] == [tmp_path / name for name in names]
    cameras = [str(tmp_path / side / "*.png") for side in "lr"]
    assert second.options == {"camera": cameras, "target": "corner:2.5mm"}


def test_all_faults_are_told_at_once_with_row_and_column(jobs):
    with pytest.raises(UsageError) as refusal:
        jobs(
            "name,command,left,right,cell_size,pre\n"
            "a,,l.png,r.png,big,medain\n"
            "b,mach,l.png,r.png\n"
            "c,match,l.png,r.png,2\n"
            "d,,l.png\n"
            "e,,l.png,r.png\n"
            "E,,l.png,r.png\n"
        )
    lines = [line.partition("jobs.csv, ")[2] for line in str(refusal.value).splitlines()]
    places = [
        (2, "cell_size"),
        (2, "pre"),
        (3, "command"),
        (4, "cell_size"),
        (5, "right"),
        (7, "name"),
    ]
    assert [line.partition(":")[0] for line in lines] == [
        f'row {r}, column "{c}"' for r, c in places
    ]


@pytest.mark.parametrize(
    "name", ["..", "../x", "/tmp/x", "a\\b", "C:x", ".relief-batch", "Index.html", "NUL", "n" * 300]
)
@pytest.mark.parametrize("column", ["name", "output"])
def test_a_name_cannot_lead_out_of_its_folder(jobs, column, name):
    with pytest.raises(UsageError, match=f'row 2, column "{column}"'):
        jobs(f"{column},command,image,stage\n{name},restore,a.png,stretch")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("j.csv", "name,left,right,qualty\na,l.png,r.png,fast", 'Did you mean "quality"'),
        ("j.csv", "name,left,right,rig,rig\na,l.png,r.png,a.json,b.json", "twice"),
        ("j.csv", "name,left,right,cell_size\na,l.png,r.png,0,5", "in quotes"),
        ("j.csv", "name;left;right;cell_size\na;l.png;r.png;1,250", "cell_size"),
        ("j.csv", "name,left,right,reorient\na,l.png,r.png,yes", "row 2: --reorient"),
        ("j.csv", "x,y,z\n1,2,3", "not a table of jobs"),
        ("j.csv", "left,right\n" + "l.png,r.png\n" * 4, "limit"),
        ("j.toml", "version = 2", "version 2"),
        ("j.toml", "[defautls]\nrig = 'r'", 'Did you mean "defaults"'),
        ("j.toml", "[[job]]\nleft = 3\nright = 'r.png'", 'job 1, "left"'),
        ("j.json", (FIXTURES / "rig-v1.json").read_text(), "not a file of jobs"),
    ],
    ids=range(11),
)
def test_a_job_file_that_could_be_misread_is_refused(jobs, monkeypatch, name, text, cause):
    monkeypatch.setattr(limits, "JOBS", 3)
    with pytest.raises(ReliefError, match=cause):
        jobs(text, name)


def test_a_dry_run_shows_the_plan_and_writes_nothing(tmp_path, relief):
    shutil.copy(FIXTURES / "jobs-v1.csv", tmp_path)
    touch(tmp_path, "images/a.png", "images/b.png")
    done = relief("batch", tmp_path / "jobs-v1.csv", "-o", tmp_path / "out", "--dry-run")
    assert done.exit_code == 1
    assert 'row 2, column "rig"' in done.stdout and "restore a.png (new)" in done.stdout
    assert not (tmp_path / "out").exists()


def planned(tmp_path, left, right, **more):
    patterns = {"left": tmp_path / left, "right": tmp_path / right}
    batch = stereo.batch(**patterns, output=tmp_path / "out", dry_run=True, **more)
    return {job.name: [path.name for path in job.inputs] for job in batch.jobs}


def test_a_sequence_pairs_frames_by_number_and_skips_one_that_was_dropped(tmp_path):
    touch(tmp_path, "cam0_9.png", "cam0_10.png", "cam0_11.png", "rig.json")
    touch(tmp_path, "cam1/f009.jpg", "cam1/f011.jpg", "cam1/notes.txt")
    with progress.listening(progress.Journal()) as journal:
        assert planned(tmp_path, "cam0_*", "cam1", rig=tmp_path / "rig.json") == {
            "cam0_9": ["cam0_9.png", "f009.jpg", "rig.json"],
            "cam0_11": ["cam0_11.png", "f011.jpg", "rig.json"],
        }
    assert "cam0_10.png" in journal.warnings[0].message


def test_a_sequence_in_folders_is_named_after_them(tmp_path):
    touch(tmp_path, "may/l.png", "may/r.png", "june/l.png", "june/r.png")
    assert list(planned(tmp_path, "*/l.png", "*/r.png")) == ["june", "may"]


@pytest.mark.parametrize(
    ("left", "right", "cause"),
    [("l*", "r*", "do not pair up"), ("*", "r*", "fits both"), ("x*", "r*", "No image")],
)
def test_a_sequence_that_does_not_pair_up_is_refused(tmp_path, left, right, cause):
    touch(tmp_path, "l1.png", "l2.png", "r2.png", "r3.png")
    with pytest.raises(ReliefError, match=cause):
        planned(tmp_path, left, right)


def test_a_job_cannot_write_over_its_own_input(tmp_path):
    job = {"name": "site", "left": tmp_path / "site/l.png", "right": tmp_path / "site/r.png"}
    with pytest.raises(UsageError, match="lies in the folder that this job writes to"):
        stereo.batch([job], output=tmp_path, overwrite=True)


def test_a_job_that_starts_like_a_comment_is_run_or_named(jobs):
    text = 'name,left,right\n#1 pit,a.png,b.png\n# see a.png\n"%b",a.png,b.png\n#old,a.png,b.png\n'
    with progress.listening(progress.Journal()) as journal:
        found = jobs(f"first,a.png,b.png\n{text}north,a.png,b.png")
    assert [job.name for job in found] == ["#1 pit", "%b", "north"]
    above, comment = (each.message for each in journal.warnings)
    assert "line 1: left out above" in above and "line 6: left out as a comment" in comment


@pytest.mark.parametrize(
    ("cells", "expected", "doubted"),
    [
        ("1;20.000;", {"cell_size": 1, "max_faces": 20_000}, False),
        ("1;20,000;", {"cell_size": 1, "max_faces": 20_000}, False),
        ("0,5;1.500;1.200mm", {"cell_size": 0.5, "max_faces": 1500, "baseline": "1200mm"}, False),
        ("1.250;;0.5", {"cell_size": 1.25, "baseline": "0.5"}, False),
        ("1.250;;", {"cell_size": 1.25}, True),
        ("0.5;20.000;", {"cell_size": 0.5, "max_faces": 20}, True),
    ],
)
def test_a_mark_before_three_digits_is_settled_or_doubted(jobs, cells, expected, doubted):
    with progress.listening(progress.Journal()) as journal:
        (job,) = jobs(f"left;right;cell_size;max_faces;baseline\na.png;b.png;{cells}")
    assert job.signature["options"] == {"left": "a.png", "right": "b.png"} | expected
    assert bool(journal.warnings) == doubted


JOBS_AS = {
    "j.csv": ("# of May\n\nname,left,right\n,,\n", "j{},l.png,r.png\n\n", ""),
    "j.toml": ("# [[job]]\n", '[[job]]\nname = "j{}"\nleft = "l.png"\nright = "[{{.png"\n', ""),
    "named.toml": ("[defaults]\n", '[ job.j{} ]\nleft = "l.png"\nright = "r.png"\n', ""),
    "inline.toml": ("job = [\n", '{{name = "j{}", left = "l.png", right = "r.png"}}, # a\n', "]"),
    "j.yaml": ("jobs:\n", "- {{name: j{}, left: l.png, right: r.png}}\n", ""),
}


@pytest.mark.parametrize("name", JOBS_AS)
def test_the_limit_of_jobs_is_exact_and_toml_is_refused_unread(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "JOBS", 3)
    head, job, tail = JOBS_AS[name]
    (tmp_path / name).write_text(head + "".join(map(job.format, range(3))) + tail)
    assert len(read_jobs(tmp_path / name).entries) == 3
    (tmp_path / name).write_text(head + "".join(map(job.format, range(4))) + tail)
    monkeypatch.delattr("tomllib.loads")
    with pytest.raises(ReliefError, match="limit of 3"):
        read_jobs(tmp_path / name)


def test_too_long_a_sequence_is_refused_before_it_is_paired(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "JOBS", 2)
    touch(tmp_path, "a/1.png", "a/2.png", "a/notes.txt", "b/1.png", "b/2.png", "b/3.png")
    sides = {"left": tmp_path / "a", "right": tmp_path / "b/*.png"}
    assert len(stereo.batch(**sides, output=tmp_path / "out", dry_run=True).jobs) == 2
    touch(tmp_path, "a/3.png")
    monkeypatch.delattr("stereo.batches.run.stereo_sequence")
    with pytest.raises(UsageError, match="limit of 2"):
        stereo.batch(**sides, output=tmp_path / "out", dry_run=True)
