import pytest


@pytest.fixture(scope="session")
def hard_pairs(data):
    """Real pairs on which orientation is easily wrong. They lie beside the real data."""
    folder = data.parent / "faults"
    if not folder.is_dir():
        pytest.skip(f"the hard pairs are not at {folder}")
    return folder
