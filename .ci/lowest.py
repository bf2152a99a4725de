"""Runs tests on the built wheel, outside the checkout, with every dependency at its lower bound.

The arguments are pytest's; by default, the smoke test of every command and the readers' tests. Run
it with the oldest Python that relief allows, since old releases have no wheels for the later ones.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
UV = (sys.executable, "-m", "uv", "--quiet")
# What the tests read. None of relief's packages is among it, so they can import only the wheel's.
COPIED = ("tests", "benchmarks", "docs", "README.md", "pyproject.toml")


def pins() -> Iterator[str]:
    """The bounds themselves: a resolver would pass over one that cannot be installed."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = project["dependencies"] + project["optional-dependencies"]["cluster"]
    for each in map(Requirement, declared):
        (bound,) = (part.version for part in each.specifier if part.operator == ">=")
        if not each.marker or each.marker.evaluate():
            yield f"{each.name}=={bound}"


def main(scratch: Path, arguments: list[str]) -> None:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment.setdefault("RELIEF_DATA", str(ROOT.parent / "shared" / "data"))

    def run(*words: str | Path) -> None:
        if status := subprocess.run(words, cwd=scratch, env=environment).returncode:
            sys.exit(status)

    for name in COPIED:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, scratch / name)
    python = scratch / "venv" / "bin" / "python"
    run(*UV, "build", "--wheel", "--python", sys.executable, "--out-dir", scratch, ROOT)
    run(*UV, "venv", "--no-project", "--python", sys.executable, "venv")
    wanted = f"{next(scratch.glob('*.whl'))}[test]", *pins()
    run(*UV, "pip", "install", "--python", python, "--only-binary", ":all:", *wanted)
    run(python, "-m", "pytest", *arguments)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), sys.argv[1:] or ["tests/cli/test_smoke.py", "tests/relief_core"])
