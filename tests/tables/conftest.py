import pytest

from ubms_host.replay.table import open_table


@pytest.fixture
def table(tmp_path):
    """Save text or bytes, and open them as a table."""

    def save_and_open(contents, columns=None):
        path = tmp_path / "log.csv"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return open_table(path, columns)

    return save_and_open
