import pytest

from tests.replay.recordings import simulated


@pytest.fixture(scope="session")
def recording(tmp_path_factory):
    """Thirty seconds of six uneven cells, charging, with one trip for heat."""
    path = tmp_path_factory.mktemp("recording") / "run.ubms"
    path.write_bytes(simulated(30))
    return path
