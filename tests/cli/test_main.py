import os
import sys
from types import SimpleNamespace

import pytest
import typer.core

from cli import command, main


def test_on_windows_a_pattern_reaches_the_command_as_it_was_typed(tmp_path, monkeypatch):
    for name in ("left1.png", "left2.png"):
        (tmp_path / name).touch()
    given = {}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "_execute", lambda _, values, *flags: given.update(values) or 0)
    monkeypatch.setattr(main, "gc", SimpleNamespace(set_threshold=int, freeze=int))
    words = ["relief", "batch", "--left", "left*.png", "-o", "~/out"]
    monkeypatch.setattr(sys, "argv", words)
    monkeypatch.setattr(main, "sys", SimpleNamespace(platform="win32", argv=words, stdout=None))
    monkeypatch.setattr(typer.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    with pytest.raises(SystemExit):
        main.app()
    assert given["left"] in ("left1.png", "left2.png")  # so this does imitate Windows
    with pytest.raises(SystemExit) as ended:
        main.main()
    assert ended.value.code == 0
    assert given["left"] == "left*.png" and not given["output"].startswith("~")
