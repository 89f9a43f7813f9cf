"""The unchanged firmware on CPython and on MicroPython's unix port, behind the same simulated hardware."""

import pytest
import serial

from tests.hardware.rig import assert_replays_exactly, longest_gap_s, wired
from ubms_host.config.board import shipped_boards
from ubms_host.sim.chips.datasheet import Unconfirmed
from ubms_host.sim.serial_port import SerialPort
from ubms_host.sim.terminal import Terminal
from ubms_host.sim.unix import UnixBoard, has_unix_port
from ubms_host.sim.virtual import VirtualBoard

needs_unix_port = pytest.mark.skipif(
    not has_unix_port(), reason="the unix port is not packaged for this platform"
)


def work(board):
    """Record a rest, a discharge, a charge and a trip."""
    terminal = Terminal(board)
    for demand_a in (0, -3, 1):
        board.wiring.demand_a = demand_a
        terminal.record(3)
    board.wiring.sensor_c[0] = 70
    terminal.record(3)
    terminal.stop_recording()
    assert not board.crashes
    assert not board.resets
    assert not board.wiring.chain.misuse
    return terminal


@needs_unix_port
@pytest.mark.slow
@pytest.mark.parametrize("name", shipped_boards())
def test_a_recording_from_the_unix_port_replays_exactly_and_cpython_does_the_same_to_the_pack(name, tmp_path):
    with UnixBoard(*wired(name, noise_v=2e-4)) as unix, VirtualBoard(*wired(name, noise_v=2e-4)) as virtual:
        on_unix, on_cpython = work(unix), work(virtual)
        assert_replays_exactly(on_unix.recording, tmp_path, ticks=100, snapshots=1)
        assert unix.wiring.pack.energy.discharged_wh > 0
        assert unix.wiring.pack.energy.discharged_wh == pytest.approx(
            virtual.wiring.pack.energy.discharged_wh
        )
        assert "discharge_hot" in on_unix.ask("faults")
        for command in ("help", "get", "events"):
            assert on_unix.ask(command) == on_cpython.ask(command)


@needs_unix_port
def test_the_unix_port_restarts_after_a_hang_with_its_saved_state():
    with UnixBoard(*wired()) as board:
        board.run(2)
        board.stall()
        board.run(4)
        assert [cause for _, cause in board.resets] == ["watchdog"]
        assert "run 2" in Terminal(board).ask("status")


@pytest.mark.parametrize("unconfirmed", Unconfirmed.each()[:2])
@pytest.mark.parametrize("name", shipped_boards())
def test_every_board_connects_its_pack_and_misuses_no_chip(name, unconfirmed):
    with VirtualBoard(*wired(name)) as board:
        board.wiring.chain.assume(unconfirmed)
        board.wiring.demand_a = -1
        board.run(5)
        assert board.wiring.pack.current_a == -1
        assert board.app.state.outputs.current_ma == pytest.approx(-1000, abs=2)
        assert not board.app.state.outputs.faults
        assert not board.wiring.chain.misuse
        assert not board.wiring.chain.unheard


@pytest.mark.parametrize("name", ["pico-6s", "pyboard-16s"])
def test_a_host_that_never_reads_and_a_dead_can_bus_hold_up_no_tick(name):
    with VirtualBoard(*wired(name)) as board:
        board.run(5)
        board.host_reads = False
        if board.board.inverter:
            assert board.mcu.can.frames
            board.mcu.can.acknowledged = False
        board.write(b"help\r" * 5 + b"record on\r")
        board.run(5)
        assert not board.cable.room
        assert board.cable.blocked_s == 0
        assert longest_gap_s(board.fed_at[-49:]) < 0.15


def test_any_serial_program_can_talk_to_a_simulated_board():
    with (
        VirtualBoard(*wired()) as board,
        SerialPort(board, speed=20) as port,
        serial.Serial(port.name, timeout=60) as terminal,
    ):
        terminal.write(b"version\r")
        assert terminal.read_until(b" pico-6s ").endswith(b" pico-6s ")
