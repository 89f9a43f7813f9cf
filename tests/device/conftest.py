import pytest

from tests.device.bench import Bench
from tests.device.fake_board import FakeBoard
from ubms_host.device import follower, link, maintenance, ports


@pytest.fixture(autouse=True)
def no_real_ports(monkeypatch, tmp_path):
    """A test must never reach a board that is plugged into the machine which runs it."""
    monkeypatch.delenv("UBMS_PORT", raising=False)
    monkeypatch.setattr(ports, "comports", list)
    monkeypatch.setattr(ports, "USB_DEVICES", tmp_path / "usb")
    monkeypatch.setattr(ports, "DRIVES", [tmp_path / "drive"])


@pytest.fixture
def plug(tmp_path, monkeypatch):
    """Make fake boards. They answer at once, so the host's waits are shortened."""
    monkeypatch.setattr(link, "POLL_S", 0.005)
    monkeypatch.setattr(link, "REPEAT_S", 0.1)
    monkeypatch.setattr(maintenance, "SETTLE_S", 0.01)
    boards = []

    def make(**options):
        boards.append(FakeBoard(tmp_path / f"board{len(boards)}", **options))
        return boards[-1]

    yield make
    for board in boards:
        board.unplug()


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setattr(follower, "SILENCE_S", 0.3)
    bench = Bench(tmp_path)
    yield bench
    bench.close()
