"""`relief adjust` on whole flights, beside pycolmap, and on simulated blocks of thousands.

python -m benchmarks.blocks [SET ...] [--peer SET ...]

A set is a folder of real photographs, or the number of images to simulate.
"""

import argparse
import json
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks.harness import DATA, RELIEF, Run, run, table
from calib.formats.files import read_rig
from calib.orientation.absolute.similarity import Similarity
from relief_core.arrays import Array

BLOCKS = DATA / "blocks"
REAL, SIMULATED = ("fountain", "brighton", "copr", "caliterra", "seneca"), ("500", "1000", "2000")
COSTS = ["seconds", "CPU seconds", "peak MB"]

Centres = dict[str, Array]


def ours(name: str) -> tuple[Run, Centres]:
    control = BLOCKS / name / "gcp_list.txt"
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "rig.json"
        words = ["--gcp", control] * control.is_file()
        done = run(*RELIEF, "adjust", BLOCKS / name / "images", *words, "--quiet", "-o", output)
        return done, {each.name: each.pose.position for each in read_rig(output).cameras}


def peer(name: str) -> tuple[Run, Centres]:
    done = run(sys.executable, "-m", "benchmarks.block_peer", BLOCKS / name / "images")
    return done, json.loads(done.stdout.splitlines()[-1])


def from_survey(name: str, centres: Centres) -> list[object]:
    """The RMS and the greatest distance in mm after a similarity, if the cameras are surveyed."""
    if not (folder := BLOCKS / name / "cameras").is_dir():
        return ["", ""]
    surveyed = [(folder / f"{image}.camera").read_text().split()[21:24] for image in centres]
    found, true = np.array(list(centres.values())), np.array(surveyed, float)
    distances = 1000 * np.linalg.norm(Similarity.fitted(found, true).apply(found) - true, axis=1)
    return [float(np.sqrt(np.mean(distances**2))), float(distances.max())]


def costs(done: Run) -> list[object]:
    return [done.seconds, done.cpu_seconds, done.peak_bytes // 10**6]


def real(names: list[str], beside_peer: list[str]) -> None:
    rows = []
    for name in names:
        count, found = len(list((BLOCKS / name / "images").iterdir())), {"relief": ours(name)}
        if name in beside_peer:
            found["pycolmap"] = peer(name)
        for tool, (done, centres) in found.items():
            ratios: list[object] = ["", ""]
            if name in beside_peer:
                other = found["pycolmap"][0]
                ratios = [done.seconds / other.seconds, done.cpu_seconds / other.cpu_seconds]
            placed = f"{len(centres)} of {count} ({len(centres) / count:.0%})"
            rows.append([name, tool, placed, *costs(done), *ratios, *from_survey(name, centres)])
    header = ["set", "tool", "placed", *COSTS, "time ratio", "CPU ratio", "RMS, mm", "worst, mm"]
    table("Real blocks; centres are against their survey, after a similarity", header, rows)


def simulated(counts: list[int]) -> None:
    rows, first = [], None
    for count in counts:
        done = run(sys.executable, "-m", "benchmarks.block_simulation", count)
        found = json.loads(done.stdout)
        each = done.cpu_seconds / found["images"]
        first = first or each
        placed = f"{found['placed']} of {found['images']}"
        rows.append([placed, found["ties"], *costs(done), each / first, found["rms"]])
    header = ["placed", "observations", *COSTS, "CPU for each image, relative", "cameras' RMS, m"]
    table("Simulated ties, from the first pair to the rig file", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=[*REAL, *SIMULATED], metavar="SET")
    parser.add_argument(
        "--peer",
        nargs="*",
        default=["fountain"],
        choices=REAL,
        help="The sets that pycolmap runs too. It matches all pairs, so only fountain by default.",
    )
    given = parser.parse_args()
    if unknown := [name for name in given.sets if name not in REAL and not name.isdecimal()]:
        parser.error(f"no set is named {', '.join(unknown)}; choose from {', '.join(REAL)}")
    names = [name for name in given.sets if name in REAL]
    if absent := [name for name in names if not (BLOCKS / name).is_dir()]:
        print(f"Skipped, for they are not in {BLOCKS}: {', '.join(absent)}")
    if names := [name for name in names if name not in absent]:
        if not (installed := find_spec("pycolmap")):
            print("pycolmap is not installed, so there is no peer.")
        real(names, given.peer if installed else [])
    if counts := [int(name) for name in given.sets if name.isdecimal()]:
        simulated(counts)


if __name__ == "__main__":
    main()
