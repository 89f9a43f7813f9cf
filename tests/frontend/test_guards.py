"""Guards that only one narrow failure calls on, each with that failure."""

from math import inf

import pytest

from tests.frontend.rig import Rig
from ubms.sample import CONFIG_LOST, FAILED, LINK, SELF_TEST, SUPPLY, UNCHECKED


def test_a_device_that_cannot_show_its_bleeders_are_off_gives_no_cells():
    rig = Rig()
    rig.bleed[14] = 1
    rig.tick()
    rig.chain.corrupt("WRCFGA", device=1, times=inf)
    rig.chain.corrupt("RDCFGA", device=1, times=inf)
    assert rig.tick() == LINK and rig.read_v[12:24] == [None] * 12


@pytest.mark.parametrize(
    ("chip", "cells"), [("LTC6811", range(12)), ("LTC6812", range(15)), ("LTC6813", range(18))]
)
def test_every_bleeder_that_will_not_stop_is_seen(chip, cells):
    for cell in cells:
        rig = Rig(chip, devices=1)
        rig.bleed[cell] = 1
        rig.tick()
        rig.chain.corrupt("WRCFG", device=0, times=inf)
        assert rig.tick() == CONFIG_LOST and set(rig.read_v) == {None}, cell


def test_a_monitor_with_a_bad_reference_gives_no_temperatures():
    rig = Rig(devices=2)
    rig.devices[1].adc.vref2_v = 2.5
    assert rig.tick() == SUPPLY
    assert [temp_dk == FAILED for temp_dk in rig.sample.temp_dk] == [False, False, True, True]


def test_a_bad_supply_is_not_cleared_by_a_tick_that_does_not_measure_it():
    rig = Rig()
    rig.devices[1].adc.analogue_v = 4
    rig.tick()
    rig.chain.corrupt("ADSTAT", times=inf)
    assert rig.tick() == SUPPLY


def test_a_jump_is_not_trusted_when_its_open_wire_test_gives_no_result():
    rig = Rig(devices=1)
    rig.cell_v[4:6] = 3.3, 3.9
    rig.chain.corrupt("ADOW", times=inf)
    assert rig.tick() == UNCHECKED


@pytest.mark.parametrize(("step_v", "tested"), [(0.21, True), (-0.21, True), (0.19, False), (-0.19, False)])
@pytest.mark.parametrize("cell", [0, 7])
def test_a_step_of_a_fifth_of_a_volt_has_the_wires_tested_at_once(cell, step_v, tested):
    rig = Rig(devices=1)
    rig.chain.counts.clear()
    rig.cell_v[cell] += step_v
    assert not rig.tick() and bool(rig.chain.counts["ADOW"]) == tested


def test_a_test_that_fails_once_is_run_again_at_once():
    rig = Rig(devices=1)
    rig.chain.corrupt("DIAGN", times=2)
    rig.until(lambda faults: faults == SELF_TEST)
    assert not rig.tick()


def spoil(rig, name, slot, change):
    """Pass one result of each such conversion through `change`."""
    adc = rig.devices[0].adc
    convert = adc.convert

    def spoilt(command, *conditions):
        conversion = convert(command, *conditions)
        for first, codes in conversion.results:
            if command.name == name and first <= slot < first + len(codes):
                codes[slot - first] = change(codes[slot - first])
        return conversion

    adc.convert = spoilt


@pytest.mark.parametrize("stuck", [lambda code: code | 1, lambda code: code & ~1], ids=["high", "low"])
def test_a_result_bit_that_is_stuck_either_way_fails_the_filter_test(stuck):
    rig = Rig(devices=1)
    spoil(rig, "CVST", 3, stuck)
    rig.until(lambda faults: faults == SELF_TEST)


@pytest.mark.parametrize("slot", [6, 7, 12, 13])
@pytest.mark.parametrize(("error_100uv", "fault"), [(50, 0), (51, SELF_TEST)])
def test_any_of_three_adcs_that_reads_over_5_mv_high_fails_the_overlap_test(slot, error_100uv, fault):
    rig = Rig("LTC6813", devices=1, start=False)
    spoil(rig, "ADOL", slot, lambda code: code + error_100uv)
    rig.frontend.start(rig.sample)
    assert rig.sample.monitor_faults == fault


@pytest.mark.parametrize("settle_ms", [6, 20, 50])
def test_the_inputs_settle_for_as_long_as_the_board_file_says(settle_ms):
    rig = Rig(devices=1, settle_ms=settle_ms)
    rig.bleed[3] = 1
    rig.tick()
    times = {}
    rig.chain.on_command = lambda command: times.setdefault(command.name, rig.clock.now)
    rig.tick()
    assert times["ADCV"] - times["WRCFGA"] >= settle_ms / 1000


def test_a_sleeping_chain_of_the_slowest_chips_hears_the_first_command():
    rig = Rig("LTC6811", devices=16)
    rig.clock.spend(3)
    rig.tick()
    assert rig.reads_true() and not rig.chain.unheard


def test_the_worst_ripple_that_the_flyback_is_allowed_fails_no_test():
    # The gates switch during the tests. A winding moves its cell by less than the module's spread, 300 mV.
    rig = Rig("LTC6811", [0x1C7])

    def ripple(command):
        rig.cell_v[:] = [3.6] * 6
        if command.name == "ADOL" or (command.name == "ADOW" and command.pup):
            rig.cell_v[:] = [3.9, 3.3, 3.6, 3.3, 3.9, 3.6]

    rig.chain.on_command = ripple
    assert not any(rig.tick() for _ in range(105))
