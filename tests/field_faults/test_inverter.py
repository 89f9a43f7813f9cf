"""Blocking charge made an inverter discharge at 100 A, and plain discharge raised a charge alarm.

https://github.com/stuartpittaway/diyBMSv4ESP32/issues/175
https://github.com/dalathegreat/Battery-Emulator/issues/2919

These run the whole firmware of pyboard-16s, and read its frames through the shipped DBC.
"""

from itertools import pairwise

import pytest

from tests.converter.can_bus import DBC, Sender, decode, raised
from tests.loop.rig import rig
from ubms.core import faults
from ubms_host.config.board import load_board

__all__ = ["rig"]

pytestmark = pytest.mark.parametrize("dialect", ["pylontech", "victron"])


@pytest.fixture
def start(rig, dialect):
    return lambda soc=0.6: rig("pyboard-16s", soc, {"inverter.dialect": dialect}, boot_s=6)


def heard(board):
    """The latest signals, once every limits frame since the boot has shown a sane window."""
    frames = [(frame.identifier, frame.data) for frame in board.virtual.mcu.can.frames]
    limits = [DBC.decode_message(*frame) for frame in frames if frame[0] == 0x351]
    assert len(limits) > 3
    for signals in limits:
        assert 16 * 3.4 <= signals["ChargeVoltage"] <= 16 * 3.65
        assert 16 * 2.5 <= signals["DischargeVoltage"] <= 16 * 3.1
    return decode(frames)


def test_boot_blocks_both_currents_through_their_limits_and_never_reports_an_empty_pack(start):
    board = start()
    frames = [(frame.identifier, frame.data) for frame in board.virtual.mcu.can.frames]
    first, last = decode(frames[:1]), heard(board)
    assert first["ChargeCurrentLimit"] == first["DischargeCurrentLimit"] == 0
    assert min(last["ChargeCurrentLimit"], last["DischargeCurrentLimit"]) > 10
    assert min(decode([frame])["StateOfCharge"] for frame in frames if frame[0] == 0x355) > 20
    assert last["Voltage"] == pytest.approx(sum(board.pack.voltages()), abs=0.05)


def overcharge(board):
    board.pack.state.dead_v[3] = 3.8
    board.pack.state.refresh()


def freeze(board):
    board.wiring.sensor_c[0] = -5


def cut_the_chain(board):
    board.wiring.chain.connected = 0


def unplug_the_current_sensor(board):
    board.wiring.ina228.present = False


@pytest.mark.parametrize("mishap", [overcharge, freeze, cut_the_chain, unplug_the_current_sensor])
def test_a_fault_stops_charging_through_the_current_limit_alone(start, mishap):
    board = start()
    before = heard(board)
    mishap(board)
    board.run(4)
    after = heard(board)
    assert board.tripped
    assert before["ChargeCurrentLimit"] > after["ChargeCurrentLimit"] == 0
    assert after["ChargeVoltage"] == before["ChargeVoltage"]
    assert after["Voltage"] > 50
    assert raised(after)


@pytest.mark.parametrize("level", [faults.WARNING, faults.TRIPPED, faults.LATCHED])
def test_no_fault_at_any_level_moves_the_charge_voltage(dialect, level):
    config = load_board("pyboard-16s", overrides={"inverter.dialect": dialect}).config()
    for row in range(len(faults.FAULTS)):
        sender = Sender(config=config)
        sender.outputs.fault_levels[row] = level
        vars(sender.outputs).update(
            ready=False, valid=False, charge_ok=False, charge_limit_ma=0, pack_100uv=0
        )
        signals = decode(sender.run(2))
        assert signals["ChargeVoltage"] == pytest.approx(16 * config["limit.full_100uv"] / 10_000, abs=0.1)
        assert signals["ChargeCurrentLimit"] == 0


def test_a_full_pack_discharging_at_10_a_raises_nothing(start):
    board = start(soc=1.0)
    board.wiring.demand_a = -10
    board.run(4)
    signals = heard(board)
    assert signals["Current"] == pytest.approx(-10, abs=0.1)
    assert signals["StateOfCharge"] >= 97
    for frame in board.virtual.mcu.can.frames:
        assert not raised(decode([(frame.identifier, frame.data)]))


def test_a_dead_bus_delays_no_tick_and_its_return_brings_the_present_limits(start):
    board = start()
    board.virtual.mcu.can.acknowledged = False
    board.run(1)
    freeze(board)
    first, first_tick = len(board.virtual.fed_at), board.out.tick
    board.run(4)
    ends = board.virtual.fed_at[first:]
    assert board.out.tick - first_tick == pytest.approx(40, abs=1)
    assert max(later - earlier for earlier, later in pairwise(ends)) < 0.15
    assert heard(board)["ChargeCurrentLimit"] > 0

    board.virtual.mcu.can.acknowledged = True
    board.run(0.35)
    assert heard(board)["ChargeCurrentLimit"] == 0


def test_a_lower_full_voltage_that_is_typed_reaches_the_inverter(start):
    board = start()
    board.ask("set full_v 3.45")
    board.run(1.5)
    assert heard(board)["ChargeVoltage"] == pytest.approx(16 * 3.45)
