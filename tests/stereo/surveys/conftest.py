from types import SimpleNamespace

import pytest

import calib
from sample_data.flights import flight, wide_body


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """Six small photographs of bare hills, with their true rig."""
    folder = tmp_path_factory.mktemp("small")
    flown = flight(2, 3, bodies=[wide_body((400, 300))], exposure=0.15, seed=3)
    paths = flown.write_images(folder / "photos")
    calib.write_rig(flown.rig, folder / "true.json")
    return SimpleNamespace(
        flown=flown, photos=folder / "photos", paths=paths, rig=folder / "true.json"
    )


@pytest.fixture
def in_process(monkeypatch):
    """Spares starting the workers, and lists the pieces that were done."""
    done = []

    def run(pieces, workers):
        for piece in pieces:
            done.append(piece.name)
            yield piece, piece.carry_out()

    monkeypatch.setattr("stereo.surveys.workspace.run_locally", run)
    return done
