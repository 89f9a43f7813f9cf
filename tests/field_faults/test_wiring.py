"""Faults that users of other BMSs met in wiring and balancing, through the real driver and the whole loop."""

import pytest

from tests.field_faults.chains import bled, chain_of, samples, worst_error_v
from tests.loop.rig import rig
from ubms.core import faults
from ubms.sample import OPEN_WIRE

__all__ = ["rig"]


@pytest.mark.parametrize("devices", [1, 14])
def test_bleeding_through_poor_sense_wires_moves_no_reading_and_starts_no_neighbour(rig, devices):
    board = chain_of(rig, "LTC6804", devices, high=[0, 6], boot_s=0)
    for device in board.wiring.devices:
        device.harness.wire_ohm, device.harness.bleed_a, device.harness.filter_s = 1, 0.1, 1e-3
    board.run(2)
    assert max(worst_error_v(board, sample) for sample in samples(board, 4)) < 0.003
    assert bled(board) == [0, 6]


@pytest.mark.parametrize("mode", ["voltage", "charge"])
def test_an_equal_pack_at_4_1_volts_is_not_bled(rig, mode):
    board = rig(soc=0.95, overrides={"flyback": None, "passive.mode": mode, "tick_ms": 500}, boot_s=120)
    assert board.pack.voltages() == pytest.approx([4.1] * 6, abs=0.03)
    assert board.out.valid and not bled(board)


def test_a_channel_that_reads_50_mv_high_for_good_is_bled_only_to_the_cap(rig):
    keys = {"flyback": None, "passive.mode": "voltage", "passive.max_bleed_pct": 0.1, "tick_ms": 1000}
    board = rig(overrides=keys, boot_s=0)
    board.wiring.devices[0].adc.offset_v[2] = 0.05
    board.run(200)
    cap_ah = board.board.profile.capacity_ah / 1000
    assert board.pack.bled_ah[1] == pytest.approx(cap_ah, rel=0.1) and bled(board) == [1]
    assert board.out.fault_levels[faults.BLEED_CAPPED] and not board.wiring.bleeding()


def test_bleeding_keeps_to_the_heat_budget_and_stops_when_the_die_is_hot(rig):
    board = chain_of(rig, devices=1, high=range(1, 12))
    assert max(len(board.wiring.bleeding()) for _ in samples(board, 3)) == 8  # 4.5 W of 0.53 W resistors
    board.wiring.devices[0].adc.die_c = 90
    board.run(1.2)
    assert not any(board.wiring.bleeding() for _ in samples(board, 2))


@pytest.mark.parametrize("filter_nf", [10, 100])
@pytest.mark.parametrize(("chip", "mask"), [("LTC6811", 0xFFF), ("LTC6813", 0x1F7FF), ("LTC6804", 0x3F)])
def test_each_open_pin_of_each_device_is_named_and_a_whole_harness_never_is(rig, chip, mask, filter_nf):
    board = chain_of(
        rig, chip, 2, mask=mask, keys={"monitor.filter_nf": filter_nf, "monitor.diagnostic_s": 0.1}
    )
    assert not any(sample.monitor_faults for sample in samples(board, 1))
    for number, device in enumerate(board.wiring.devices, 1):
        for pin in [0] + [channel + 1 for channel in device.harness.used]:
            device.harness.open_pins = {pin}
            sample = next(sample for sample in samples(board, 2) if sample.monitor_faults)
            assert (sample.monitor_faults, sample.monitor_device, sample.open_pin) == (OPEN_WIRE, number, pin)
            device.harness.open_pins = set()
            next(sample for sample in samples(board, 2) if not sample.monitor_faults)


def test_an_open_wire_opens_the_pack_and_the_console_names_its_pin(rig):
    board = chain_of(rig, high=[16])
    board.wiring.devices[1].harness.open_pins = {5}
    board.run(3)
    assert board.tripped == ["open_wire"] and board.wiring.all_off()
    assert "monitor 2" in (reply := board.ask("faults")) and "C5" in reply


@pytest.mark.parametrize("pec_error", [False, True])
@pytest.mark.parametrize("step", range(14))
def test_an_overvoltage_at_any_step_of_the_open_wire_test_trips_on_time(rig, step, pec_error):
    board = chain_of(rig, devices=1, keys={"monitor.diagnostic_s": 0.1})
    chain, seen, began_s = board.wiring.chain, [], []

    def at_step(command):
        if seen or (command.name == "ADOW" and command.pup):
            seen.append(command.name)
        if len(seen) == step + 1:
            board.wiring.devices[0].adc.offset_v[3] = 0.6
            began_s.append(board.wiring.clock.now)
            if pec_error:
                chain.corrupt(command.name, 0 if command.name.startswith("RD") else None)

    chain.on_command = at_step
    for _ in samples(board, 3):
        if not board.out.charge_ok:
            break
    assert board.tripped == ["cell_overvoltage"] and 0.9 < board.virtual.now - began_s[0] < 1.25


def test_a_bad_tap_is_a_safe_stop_with_a_wiring_diagnosis_and_no_bleeding(rig):
    board = chain_of(rig)
    board.wiring.devices[1].harness.pin_shift_v[4] = 1.15
    board.run(12)
    assert board.tripped == ["sense_tap"] and "cell 16" in board.ask("faults")
    assert board.wiring.all_off() and not bled(board)


def test_sixteen_cells_on_eighteen_channels_boot_clean_and_cell_12_bleeds_through_switch_13(rig):
    board = chain_of(rig, "LTC6813", 1, high=[11], mask=0x1F7FF)
    assert {board.wiring.devices[0].bleeding for _ in samples(board, 2)} == {1 << 12}
    assert not any(board.out.fault_levels)


@pytest.mark.parametrize("cell", [0, 11, 15])
def test_a_used_channel_at_zero_volts_is_still_a_fault(rig, cell):
    board = rig("pyboard-16s", boot_s=3)
    assert board.out.discharge_ok
    board.pack.state.dead_v[cell] = 0.0
    board.pack.state.refresh()
    board.run(3)
    assert {"cell_undervoltage", "open_wire"} & {*board.tripped} and not board.out.discharge_ok
