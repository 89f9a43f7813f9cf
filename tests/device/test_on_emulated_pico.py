"""The commands against stock MicroPython on an emulated Pico, through a pseudo-terminal."""

import threading

import pytest

from tests.device.bench import wire
from ubms_host.config.board import load_board
from ubms_host.device.bundle import build
from ubms_host.replay.opening import open_replay
from ubms_host.shipped import BOARDS
from ubms_host.sim.pico import NO_IMAGE, EmulatedPico, find_image
from ubms_host.sim.serial_port import SerialPort

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not find_image(), reason=NO_IMAGE)]
PATIENT = ("--timeout", 600)


def test_a_pico_is_flashed_logged_exactly_cut_off_in_a_second_flash_and_flashed_again(ubms, tmp_path):
    """One story, since each boot of the firmware is slow on the emulator."""
    board, wiring = wire("pico-6s")
    pico = EmulatedPico(board, wiring, files={"main.py": b"print('mine')\n", "ubms/app.py": b"stale"})
    renamed = tmp_path / "renamed.toml"
    renamed.write_text((BOARDS / "pico-6s/board.toml").read_text().replace('"pico-6s"', '"renamed"'))

    with SerialPort(pico) as port:
        status, said, complaint = ubms("flash", "--board", "pico-6s", "--port", port.name, *PATIENT)
        assert status == 0, complaint
        assert "kept there as main.py.old" in said
        assert "is running as pico-6s" in said
        status, _, complaint = ubms("log", tmp_path / "x.ubms", "--port", port.name, "--seconds", 6, *PATIENT)
        assert status == 0, complaint
    replay = open_replay(tmp_path / "x.ubms").run()
    assert (replay.exact, replay.difference, replay.gaps.count) == (True, None, 0)
    assert (replay.ticks >= 59, replay.snapshots >= 1) == (True, True)
    assert not wiring.all_off()

    def cut_part_way():
        if "ubms.part" in pico.files():
            pico.mcu.on_flash_write = lambda: None
            pico.power_cycle()
            cut.set()

    def serve_until_the_cut():
        port.serve(until=cut.is_set)
        port.close()

    cut, port = threading.Event(), SerialPort(pico)
    pico.mcu.on_flash_write = cut_part_way
    server = threading.Thread(target=serve_until_the_cut, daemon=True)
    server.start()
    status, _, complaint = ubms("flash", "--board", renamed, "--port", port.name, *PATIENT)
    assert cut.is_set(), complaint
    server.join()
    assert status == 1
    assert "run ubms flash again" in complaint
    pico.run(3)
    assert "ubms.cfg" not in pico.files()
    assert wiring.all_off()
    assert "ubms.state" in pico.files()

    with SerialPort(pico) as port:
        status, said, complaint = ubms("flash", "--board", renamed, "--port", port.name, *PATIENT)
    assert status == 0, complaint
    assert "is running as renamed" in said
    assert "Files copied and verified: 1 (" in said
    files = pico.files()
    assert files.pop("ubms.state")
    assert files == build(load_board(renamed)) | {"main.py.old": b"print('mine')\n"}


def test_pico_168s_passes_its_self_test_with_its_outputs_off(ubms):
    board, wiring = wire("pico-168s")
    pico = EmulatedPico(board, wiring, files=build(board) | {"ubms.maintenance": b""})
    pico.run(0.5)
    driven = []

    def watch():
        if not pico.resets:
            driven.append(not wiring.all_off())

    with SerialPort(pico, after_step=watch) as port:
        status, said, complaint = ubms("selftest", "--port", port.name, *PATIENT)
    assert status == 0, said + complaint
    assert "14 of 14 pass" in said
    assert "168 read" in said
    assert driven
    assert not any(driven)
