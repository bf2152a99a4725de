"""Fails unless relief resolves from wheels alone, on every system and Python that it claims."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.specifiers import SpecifierSet

PROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"
# The oldest systems that the README names. Open3D sets the glibc, and pyproj the macOS.
PLATFORMS = (
    "x86_64-manylinux_2_35",
    "aarch64-manylinux_2_35",
    "x86_64-pc-windows-msvc",
    "aarch64-apple-darwin",
)
MACOS = {"MACOSX_DEPLOYMENT_TARGET": "14.0"}


def resolves(platform: str, python: str) -> bool:
    words = [sys.executable, "-m", "uv", "pip", "compile", "--quiet", str(PROJECT)]
    words += ["--extra", "cluster", "--only-binary", ":all:", "--python", sys.executable]
    words += ["--python-platform", platform, "--python-version", python]
    done = subprocess.run(words, stdout=subprocess.DEVNULL, env=os.environ | MACOS, timeout=900)
    print(f"{platform}, Python {python}: {'FAILED' if done.returncode else 'resolves'}", flush=True)
    return not done.returncode


if __name__ == "__main__":
    claimed = SpecifierSet(tomllib.loads(PROJECT.read_text("utf-8"))["project"]["requires-python"])
    pythons = list(claimed.filter(f"3.{minor}" for minor in range(30)))
    outcomes = [resolves(platform, python) for platform in PLATFORMS for python in pythons]
    sys.exit(not (outcomes and all(outcomes)))
