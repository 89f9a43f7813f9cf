"""The firmware on stock MicroPython on an emulated pico-6s. A boot is slow, so most tests share one."""

import os
import random
import traceback

import pytest

from bench.probe import with_import
from tests.hardware.rig import assert_replays_exactly, replayed, wired
from ubms.link.outbox import TICK
from ubms_host.device.bundle import build
from ubms_host.device.linker import short_names
from ubms_host.replay.frames import FrameReader
from ubms_host.replay.opening import open_replay
from ubms_host.replay.recording import Recording, Session
from ubms_host.sim.pico import EmulatedPico
from ubms_host.sim.terminal import Terminal

pytestmark = pytest.mark.slow

WATCHDOG_S = 1.9
ORDERS_AT = 0x4006C000  # a register that MicroPython never uses
RAISE, HANG, ABANDON = 1, 2, 3
FAULTY = f"""
import time
from machine import mem32
from ubms import app

ORDERS_AT = {ORDERS_AT}
shipped_tick = app.TICK

def tick(self, elapsed_ms):
    order = mem32[ORDERS_AT]
    shipped_tick(self, elapsed_ms)
    if order == {ABANDON}:
        app.OFF = lambda self: None
    while order == {HANG}:
        time.sleep(1)
    if order:
        raise ValueError("injected")

app.TICK = tick
"""


class Running(EmulatedPico):
    """It bleeds, equalizes, runs its fans and has its switches closed. It takes orders to fail."""

    def __init__(self):
        board, wiring = wired(noise_v=2e-4, monitor__fans=[4, 5], passive__fan_w=0.5, passive__fan_cool_c=20)
        files = build(board)
        names = short_names(files)
        faulty = FAULTY.replace("TICK", names["App.tick"]).replace("OFF", names["Hardware.off"])
        files["faulty.py"] = faulty.encode()
        super().__init__(board, wiring, files | {"main.py": with_import(files["main.py"], "faulty")})
        self.order = 0
        self.ticks_began = []
        self.mcu.rp2040.peripherals[ORDERS_AT >> 12].read_uint32 = self.take_order
        for device in wiring.devices:
            device.timing.sleep_s = 2.2
        while not (wiring.bleeding() and wiring.fans() and wiring.levels["GP0"] > 0.3):
            assert self.now < 10, self.read()
            self.run(0.03)

    def take_order(self, _):
        self.ticks_began.append(self.now)
        return self.order

    def fail(self, order):
        """Returns when the tick that fails began."""
        assert self.wiring.levels["GP10"] and self.wiring.levels["GP11"]
        self.order, ticks = order, len(self.ticks_began)
        while len(self.ticks_began) == ticks:
            self.run(0.005)
        self.run(0.06)
        return self.ticks_began[-1]

    def run_to_the_reset(self):
        while not self.resets:
            assert self.now < self.fed_at[-1] + WATCHDOG_S + 0.02
            self.run(0.01)

    def assert_all_off(self, failed_at):
        """The MCU is left out from here, since booting again would only silence the monitors sooner."""
        assert not any(self.wiring.levels.values())
        self.wiring.clock.now = max(self.wiring.clock.now, failed_at + 0.06 + 2.2)
        assert self.wiring.all_off()

    def latest_tick_s(self, first):
        began = self.ticks_began[first:]
        return max(time_s - began[0] - 0.1 * count for count, time_s in enumerate(began))


@pytest.fixture(scope="module")
def booted():
    return Running()


@pytest.fixture
def on_a_copy(booted, tmp_path):
    """Run a check in a forked process, so that the next test finds the board as this one did."""
    if not hasattr(os, "fork"):
        pytest.skip("sharing a booted board needs fork")

    def run(check):
        report = tmp_path / "report"
        if child := os.fork():
            os.waitpid(child, 0)
            assert report.read_text() == "passed", report.read_text()
            return
        try:
            check(booted)
            report.write_text("passed")
        except BaseException:
            report.write_text(traceback.format_exc())
        finally:
            os._exit(0)

    return run


def test_it_bleeds_the_high_cell_and_drives_the_higher_module_harder_at_10_khz(booted):
    assert booted.wiring.bleeding() == [0]
    (high_hz, high_duty), (low_hz, low_duty) = booted.pwm("GP0"), booted.pwm("GP2")
    assert high_hz == low_hz == pytest.approx(10_000)
    assert low_duty < high_duty <= 0.7
    assert not booted.wiring.chain.misuse


def with_one_input_changed(recording, folder, nth):
    """The nth tick's first cell reads 0.4 V lower, in a frame that is sealed again."""
    session = next(record for record in Recording(folder / "recording.ubms") if isinstance(record, Session))
    at = 0
    for name, code, count in session.tick.fields:
        if name == "in.cell_100uv":
            break
        at += {"i": 4, "H": 2, "B": 1}[code] * (count or 1)
    frames = FrameReader().feed(bytes(recording))
    index = [k for k, frame in enumerate(frames) if frame.kind == TICK and frame.first][nth]
    payload = bytearray(frames[index].payload)
    payload[at + 1] -= 16
    frames[index] = frames[index]._replace(payload=bytes(payload))
    return b"".join(frame.encode() for frame in frames)


def test_its_recording_replays_to_every_integer_and_a_changed_input_names_its_tick(on_a_copy, tmp_path):
    def check(pico):
        terminal = Terminal(pico)
        for demand_a in (0, -3, 1):
            pico.wiring.demand_a = demand_a
            terminal.record(2.3)  # the commands take half a second to load
        assert_replays_exactly(terminal.recording, tmp_path, ticks=50, snapshots=1)
        ticks = [tick.outputs.tick for tick in open_replay(tmp_path / "recording.ubms")]
        changed = with_one_input_changed(terminal.recording, tmp_path, 20)
        assert replayed(changed, tmp_path).difference.tick == ticks[20]

    on_a_copy(check)


def test_an_exception_in_a_tick_puts_everything_off_at_once(on_a_copy):
    def check(pico):
        pico.fail(RAISE)
        assert b"ValueError: injected" in pico.read()
        assert pico.wiring.all_off()
        assert pico.wiring.gates.highest_duty <= 0.7
        pico.run_to_the_reset()

    on_a_copy(check)


def test_a_hang_stops_the_equalizers_by_their_enable_and_the_rest_by_the_watchdogs(on_a_copy):
    def check(pico):
        failed_at = pico.fail(HANG)
        assert pico.wiring.gates.duties()[0] > 0
        pico.run(0.25)
        assert not any(pico.wiring.gates.duties())
        assert pico.wiring.bleeding() and pico.wiring.fans()
        pico.run_to_the_reset()
        pico.assert_all_off(failed_at)

    on_a_copy(check)


def test_a_soft_reset_leaves_every_pin_low_even_if_the_firmware_did_not(on_a_copy):
    def check(pico):
        failed_at = pico.fail(ABANDON)
        assert pico.wiring.levels["GP0"] and pico.wiring.levels["GP10"]
        pico.write(b"\x01\x04")  # as mpremote does it
        Terminal(pico).wait_for(b"soft reboot\r\nraw REPL", 1)
        assert not pico.resets
        pico.assert_all_off(failed_at)

    on_a_copy(check)


def test_a_host_that_holds_the_port_and_never_reads_delays_no_tick(on_a_copy):
    def check(pico):
        first = len(pico.ticks_began) - 1
        terminal = Terminal(pico)
        terminal.record(0.05)  # it stops reading in the middle of acknowledged frames
        pico.host_reads = False
        pico.write(b"help\rcells\r")
        pico.run(1.2)
        assert len(pico.ticks_began) - first >= 13
        assert pico.latest_tick_s(first) <= 0.010

    on_a_copy(check)


def test_a_flood_of_junk_delays_no_tick(on_a_copy):
    def check(pico):
        first = len(pico.ticks_began) - 1
        junk = random.Random(0)
        pico.write(
            b"".join(junk.choice((junk.randbytes(20), b"\r", b"\x03", b"cells\r")) for _ in range(9000))
        )
        pico.run(0.65)
        assert pico.unsent
        assert len(pico.ticks_began) - first >= 7
        assert pico.latest_tick_s(first) <= 0.010
        assert pico.wiring.levels["GP10"]

    on_a_copy(check)


def test_with_no_monitor_it_drives_nothing_survives_ctrl_c_and_names_the_fault():
    board, wiring = wired()
    wiring.chain.connected = 0
    pico = EmulatedPico(board, wiring)
    driven, drive = [], wiring.drive
    wiring.drive = lambda pin, level: (driven.append(pin in wiring.levels and level), drive(pin, level))
    while len(pico.fed_at) < 12:
        assert pico.now < 5, pico.read()
        pico.run(0.1)
    terminal = Terminal(pico)
    pico.write(b"\x03")
    terminal.wait_for(b"Protection keeps running", 1)
    assert "monitor_link" in terminal.ask("status")
    assert driven
    assert not any(driven)
    assert not pico.resets
