"""The simulated board's circuits, driven by hand and held to Ohm's law."""

from math import exp

import pytest

from tests.hardware.rig import wired
from ubms_host.config.board import load_board
from ubms_host.errors import BadInput
from ubms_host.sim.chips.pec import pec, sealed
from ubms_host.sim.pack import make_pack
from ubms_host.sim.wiring import Wiring


def wait(wiring, seconds):
    wiring.clock.spend(seconds)
    wiring.sync()


def configure(wiring, nearest):
    for _ in wiring.devices:
        wiring.drive(wiring.monitor.cs, 0)
        wiring.drive(wiring.monitor.cs, 1)
        wiring.clock.spend(400e-6)
    others = sealed(bytes.fromhex("FC0000000000")) * (len(wiring.devices) - 1)
    wiring.drive(wiring.monitor.cs, 0)
    wiring.chain.exchange(b"\0\1" + pec(b"\0\1") + others + sealed(bytes.fromhex(nearest)))
    wiring.drive(wiring.monitor.cs, 1)


def test_a_bleeder_takes_its_resistors_current_from_its_own_cell_until_the_monitor_sleeps():
    _, wiring = wired()
    volts = wiring.pack.terminal_v(3)
    configure(wiring, "FC0000004000")  # channel 7, which holds the fourth cell
    assert wiring.bleeding() == [3]
    wait(wiring, 60)
    assert wiring.pack.bled_ah == pytest.approx([0, 0, 0, volts / 33 * 1.8 / 3600, 0, 0], rel=0.01)
    assert wiring.all_off()


def test_a_fan_runs_while_its_gpio_is_pulled_down():
    _, wiring = wired("pico-168s")
    configure(wiring, "7C0000000000")
    wait(wiring, 1)
    assert wiring.fans() == [0]
    assert wiring.pack.energy.fans_wh == pytest.approx(2.4 / 3600, rel=0.01)


def test_the_gates_switch_only_until_their_enable_times_out():
    _, wiring = wired(soc=0.6)
    volts = wiring.pack.terminal_v(0)
    wiring.drive("GP0", 0.7)
    wait(wiring, 1)
    assert wiring.pack.energy.moved_wh == 0
    wiring.drive("GP6", 1)
    assert wiring.gates.duties() == [0.7, 0]
    wait(wiring, 10)
    assert wiring.gates.duties() == [0, 0]
    sent_j = (volts * 0.7) ** 2 * 1e-4 / 2e-3 * 0.25
    energy = wiring.pack.energy
    assert (energy.moved_wh + energy.equalizer_loss_wh) * 3600 == pytest.approx(sent_j, rel=0.02)


@pytest.mark.parametrize(
    ("charge", "discharge", "demand_a", "flows_a", "diode_j"),
    [
        (1, 1, 2, 2, 0),
        (0, 0, 2, 0, 0),
        (0, 1, 2, 0, 0),
        (0, 1, -2, -2, 16),
        (1, 0, 2, 2, 16),
        (1, 0, -2, 0, 0),
    ],
)
def test_an_open_switch_blocks_one_way_and_heats_its_diode_the_other(
    charge, discharge, demand_a, flows_a, diode_j
):
    _, wiring = wired()
    wiring.drive("GP10", charge)
    wiring.drive("GP11", discharge)
    wiring.demand_a = demand_a
    wait(wiring, 10)
    assert wiring.ina228.current_a == flows_a
    assert wiring.pack.charge_c == pytest.approx(10 * flows_a)
    assert wiring.path.diode_j == pytest.approx(diode_j)


def test_a_pin_that_floats_opens_its_switch():
    _, wiring = wired()
    wiring.drive("GP10", 1)
    wiring.demand_a = 1
    wiring.drive("GP10", None)
    assert wiring.pack.current_a == 0


def test_precharge_follows_its_time_constant_and_the_contactor_then_closes_across_the_rest():
    _, wiring = wired("pyboard-16s")
    path, pack_v = wiring.path, sum(wiring.pack.voltages())
    path.load_ohm = float("inf")
    wiring.drive("X22", 1)
    wait(wiring, 0.1)
    assert path.load_v(pack_v, 0) == pytest.approx(pack_v * (1 - exp(-1)), rel=1e-3)
    wiring.drive("X21", 1)
    assert not wiring.sense("X11")
    wait(wiring, 0.1)
    assert wiring.sense("X11")
    assert path.closed_across_v == pytest.approx([pack_v * exp(-1.3)], rel=1e-2)


def test_a_shorted_load_never_precharges():
    _, wiring = wired("pyboard-16s")
    pack_v = sum(wiring.pack.voltages())
    wiring.path.load_ohm = 1
    wiring.drive("X22", 1)
    for _ in range(30):
        wait(wiring, 0.1)
    assert wiring.path.load_v(pack_v, 0) == pytest.approx(pack_v / 101, rel=0.01)
    assert wiring.path.precharge_j == pytest.approx(3 * (pack_v / 101) ** 2 * 100, rel=0.02)


def test_a_welded_contactor_carries_a_load_that_ignores_its_signal():
    _, wiring = wired("pyboard-16s")
    wiring.path.welded, wiring.path.obeyed = True, False
    wiring.demand_a = -5
    assert wiring.sense("X11")
    assert wiring.pack.current_a == -5


def test_a_board_with_no_hardware_is_refused_with_the_mend():
    board = load_board("pico-6s", overrides={"mcu": None})
    with pytest.raises(BadInput, match="Give it mcu"):
        Wiring(board, make_pack(board))
