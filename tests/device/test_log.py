import errno
import tracemalloc
from contextlib import contextmanager

import pytest

from tests.device.bench import Direct, wait_until, wire
from ubms_host.device.follower import Follower
from ubms_host.device.link import Link
from ubms_host.device.log import follow
from ubms_host.device.log_file import LogFile
from ubms_host.device.ports import Port
from ubms_host.errors import UbmsError
from ubms_host.replay.opening import open_replay
from ubms_host.replay.recording import Gap, Recorded, Recording
from ubms_host.sim.serial_port import SerialPort
from ubms_host.sim.virtual import VirtualBoard


@contextmanager
def logging(port, path):
    with LogFile(path) as file, Link(Port(port)) as link, Follower(link, file) as follower:
        yield follower


def more_ticks(follower, count=10):
    wanted = follower.ticks + count
    wait_until(lambda: follower.ticks >= wanted, follower.poll)


def gaps(path):
    return [record.reason for record in Recording(path) if isinstance(record, Gap)]


def test_a_log_holds_the_seconds_asked_for_and_replays_exactly(bench, ubms, tmp_path):
    bench.plug_in("pico-6s")
    status, said, _ = ubms("log", tmp_path / "x.ubms", "--port", bench.port, "--seconds", 6)
    assert (status, "pico-6s, 6 cells" in said, "no gaps" in said) == (0, True, True)
    replay = open_replay(tmp_path / "x.ubms").run()
    assert (replay.exact, replay.difference) == (True, None)
    assert 60 <= replay.ticks < 75
    wait_until(lambda: not bench.board.app.recorder.on)


def test_an_unplug_is_bridged_and_marked(bench, tmp_path):
    with logging(bench.plug_in("pico-6s").port, tmp_path / "x.ubms") as follower:
        more_ticks(follower)
        bench.unplug()
        wait_until(lambda: follower.trouble == "disconnected", follower.poll)
        bench.board.run(12)
        bench.board.read()
        bench.plug_in()
        more_ticks(follower)
    assert gaps(tmp_path / "x.ubms") == ["the board was unplugged or reset"]
    replay = open_replay(tmp_path / "x.ubms").run()
    assert replay.difference is None
    assert replay.end_s > 12


def test_a_reset_that_keeps_the_port_is_bridged_and_marked(bench, tmp_path):
    with logging(bench.plug_in("pico-6s").port, tmp_path / "x.ubms") as follower:
        more_ticks(follower)
        bench.do(bench.board.power_cycle)
        wait_until(lambda: follower.gaps, follower.poll)
        more_ticks(follower)
    assert gaps(tmp_path / "x.ubms") == ["the board was reset, or stopped recording"]
    assert open_replay(tmp_path / "x.ubms").run().difference is None


def test_a_board_that_is_only_slow_leaves_no_gap(bench, tmp_path):
    with logging(bench.plug_in("pico-6s").port, tmp_path / "x.ubms") as follower:
        more_ticks(follower)
        bench.do(lambda: [follower.poll() for _ in range(20)])  # the board stands still meanwhile
        more_ticks(follower)
    assert gaps(tmp_path / "x.ubms") == []


def test_another_pack_on_the_same_port_gets_a_file_of_its_own(bench, tmp_path):
    (tmp_path / "x-2.ubms").write_text("mine")
    with logging(bench.plug_in("pico-6s").port, tmp_path / "x.ubms") as follower:
        more_ticks(follower)
        bench.plug_in("pyboard-16s")
        wait_until(lambda: follower.gaps, follower.poll)
        more_ticks(follower)
    assert [open_replay(tmp_path / name).run().cells for name in ("x.ubms", "x-3.ubms")] == [6, 16]
    assert (tmp_path / "x-2.ubms").read_text() == "mine"


def test_every_tick_is_on_disk_before_the_file_is_closed(bench, tmp_path):
    with logging(bench.plug_in("pico-6s").port, tmp_path / "x.ubms") as follower:
        more_ticks(follower)
        assert (
            sum(isinstance(record, Recorded) for record in Recording(tmp_path / "x.ubms")) >= follower.ticks
        )


def test_a_trip_and_a_missing_board_are_told_and_the_time_still_ends(bench, tmp_path):
    said = []

    def say(line):
        said.append(line)
        if "6 cells" in line:
            bench.do(lambda: setattr(bench.board.wiring.chain, "connected", 0))
        elif "monitor_link" in line:
            bench.unplug()

    with logging(bench.plug_in("pico-6s").port, tmp_path / "x.ubms") as follower:
        follow(follower, 3, say)
    assert said[1:] == ["monitor_link tripped: monitor 1", "the board is disconnected; waiting for it"]


def test_a_closed_pseudo_terminal_is_never_opened_again(tmp_path):
    said = []
    with VirtualBoard(*wire("pico-6s")) as board:
        port = SerialPort(board, 5).__enter__()
        with logging(port.name, tmp_path / "x.ubms") as follower:
            more_ticks(follower)
            port.__exit__()
            follow(follower, None, said.append)
    assert said == ["the port has closed"]


def test_a_file_is_overwritten_only_when_asked_and_only_by_a_recording(bench, ubms, tmp_path):
    path = tmp_path / "x.ubms"
    path.write_text("mine")
    status, _, complaint = ubms("log", path, "--port", bench.port)
    assert (status, "--overwrite" in complaint) == (2, True)
    assert ubms("log", path, "--port", bench.port, "--overwrite")[0] == 2  # nothing is plugged in
    assert path.read_text() == "mine"
    assert ubms("log", path, "--port", bench.plug_in("pico-6s").port, "--overwrite", "--seconds", 1)[0] == 0
    assert open_replay(path).run().notes == []


def test_a_board_at_its_repl_is_explained_and_leaves_no_file(plug, ubms, tmp_path):
    status, _, complaint = ubms("log", tmp_path / "x.ubms", "--port", plug().port)
    assert (status, "ubms is not running" in complaint) == (1, True)
    assert not (tmp_path / "x.ubms").exists()


def test_a_full_disk_ends_the_log_and_keeps_what_it_has(bench, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with logging(bench.plug_in("pico-6s").port, tmp_path / "x.ubms") as follower:
        more_ticks(follower)
        monkeypatch.setattr(LogFile, "_put", fail)
        with pytest.raises(UbmsError, match=r"x\.ubms: No space left"):
            more_ticks(follower)
    assert open_replay(tmp_path / "x.ubms").run().ticks >= 10


@pytest.mark.slow
def test_memory_does_not_grow_with_the_ticks(tmp_path):
    def held_by_the_host():
        traces = tracemalloc.take_snapshot().traces
        return sum(
            trace.size
            for trace in traces
            if "/device/" in str(trace.traceback) or "/replay/" in str(trace.traceback)
        )

    with (
        VirtualBoard(*wire("pico-6s")) as board,
        LogFile(tmp_path / "x.ubms") as file,
        Follower(Direct(board), file) as follower,
    ):
        more_ticks(follower)
        tracemalloc.start()
        try:
            more_ticks(follower, 200)
            held = held_by_the_host()
        finally:
            tracemalloc.stop()
    assert held < 10_000 < file.size / 4
