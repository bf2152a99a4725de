"""Commands are killed at each step of replacing their output, and then run again."""

import pytest

from sample_data.pairs import aerial_pair

PAIR = "left.png right.png --rig rig.json"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    aerial_pair((200, 150), colour=False).write(folder)
    return folder


def contents(folder):
    return {file.name: file.is_file() and file.read_bytes() for file in folder.iterdir()}


@pytest.mark.long
@pytest.mark.parametrize(
    "words",
    [
        f"reconstruct {PAIR} --quality fast --products dem -o OUT",
        f"rectify {PAIR} -o OUT",
        "match left.png right.png --quality fast -o OUT/disparity.tif",
        "convert rig.json --to colmap -o OUT",
    ],
    ids=lambda words: words.split()[0],
)
def test_a_run_that_is_refused_still_puts_a_killed_one_right(
    inputs, tmp_path, monkeypatch, relief, kills, words
):
    monkeypatch.chdir(inputs)

    def run(folder, *more):
        return relief(*(word.replace("OUT", str(folder)) for word in words.split()), *more)

    out = tmp_path / "out"
    assert run(out).exit_code == 0
    for file in out.iterdir():
        file.write_text("old")
    old = contents(out)
    killed = kills(out, lambda: run(out, "--overwrite"))
    new, found = contents(out), []
    assert len(old) > 1 and b"old" not in new.values()
    for folder in killed:
        assert "already exists" in run(folder).stderr
        found.append(contents(folder))
    assert old in found and new in found
    assert all(each in (old, new) for each in found)


def test_depth_resumes_after_a_kill_while_its_summary_is_replaced(inputs, tmp_path, relief, kills):
    words = ["depth", inputs / "left.png", inputs / "right.png", "--rig", inputs / "rig.json", "-o"]
    out = tmp_path / "out"
    assert relief(*words, out).exit_code == 0
    names = contents(out).keys()
    killed = kills(out, lambda: relief(*words, out))
    halfway = [folder for folder in killed if not (folder / "summary.json").exists()]
    assert halfway
    for folder in halfway:
        assert relief(*words, folder).exit_code == 0
        assert contents(folder).keys() == names
