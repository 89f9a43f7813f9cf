"""A reading that cannot be trusted never passes as good, and a passing glitch leaves nothing behind."""

from itertools import cycle
from math import inf

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.frontend.rig import CHIPS, ROUND_TICKS, Rig
from ubms.sample import (
    CONFIG_LOST,
    DIE_HOT,
    FAILED,
    LINK,
    OPEN_WIRE,
    SELF_TEST,
    SUM_OF_CELLS,
    SUPPLY,
    UNCHECKED,
)

SENT = (
    "RDCFG WRCFG CLRAUX CLRSTAT CLRCELL RDCV ADAX RDAUX ADCV ADSTAT RDSTAT ADOW CVST AXST STATST DIAGN ADOL"
)


def withheld(rig):
    return [cell for cell, volts in enumerate(rig.read_v) if volts is None]


def test_a_silent_chain_is_only_a_link_fault_and_costs_little_time():
    rig = Rig(devices=14, start=False)
    rig.chain.connected = 0
    rig.frontend.start(rig.sample)
    assert rig.clock.now < 0.1
    assert rig.tick(5) == LINK and rig.sample.monitor_device == 1 and rig.took_ms < 15
    assert set(rig.sample.cell_100uv) == set(rig.sample.temp_dk) == {FAILED}


def test_a_cut_cable_is_placed_and_the_devices_below_it_still_read():
    rig = Rig(devices=14)
    rig.chain.connected = 9
    assert rig.tick(5) == LINK and rig.sample.monitor_device == 10 and rig.took_ms < 35
    assert withheld(rig) == list(range(108, 168))


@pytest.mark.parametrize("from_boot", [True, False])
def test_a_chain_that_appears_is_tested_before_it_is_trusted(from_boot):
    rig = Rig(start=not from_boot)
    rig.chain.connected = 0
    if from_boot:
        rig.frontend.start(rig.sample)
    rig.tick(30)
    rig.devices[1].adc.failing.add("ADOL")  # the last test to run
    rig.chain.mend()
    faults = [rig.tick() for _ in range(10)]
    assert all(faults) and faults[1] == UNCHECKED and faults[-1] == SELF_TEST
    rig.devices[1].adc.failing.clear()
    rig.until(lambda faults: not faults)


def test_one_tick_of_silence_does_not_start_the_tests_again():
    rig = Rig()
    rig.chain.connected = 0
    assert rig.tick() == LINK
    rig.chain.mend()
    assert not rig.tick() and rig.reads_true()


def test_a_device_that_hears_but_cannot_answer_stops_bleeding():
    rig = Rig()
    rig.bleed[30] = 1
    rig.tick()
    rig.chain.corrupt("RD", device=2, times=inf)
    rig.chain.corrupt("WRCFGA", device=2, times=1)
    rig.bleed[30] = 0
    assert rig.tick(2) == LINK and not rig.bleeding()


@pytest.mark.parametrize("name", ["ADCV", "ADAX", "ADSTAT", "CLRCELL"])
def test_a_lost_command_is_sent_again_in_the_same_tick_and_counted(name):
    rig = Rig()
    rig.drift()
    rig.chain.corrupt(name)
    assert not rig.tick() and rig.reads_true() and rig.sample.pec_errors == 1


@pytest.mark.parametrize(
    "names", [["ADCV"], ["ADCV", "CLRCELL"], ["ADAX"], ["ADAX", "CLRAUX"], ["ADSTAT"], ["ADSTAT", "CLRSTAT"]]
)
def test_old_results_never_pass_as_new(names):
    rig = Rig()
    rig.tick()
    for name in names:
        rig.chain.corrupt(name, times=inf)
    rig.tick()
    assert len(withheld(rig)) == 36 and set(rig.sample.temp_dk) == {FAILED}
    rig.chain.mend()
    assert not rig.tick() and rig.reads_true()


@pytest.mark.parametrize("running", [0, 1])
def test_a_fan_whose_write_was_lost_is_set_in_the_next_tick(running):
    rig = Rig(fans=[5])
    rig.fan[1] = not running
    rig.tick()
    rig.fan[1] = running
    rig.chain.corrupt("WRCFGA", device=1)
    rig.tick(2)
    assert rig.devices[1].pulled_down == running << 4


def test_cells_are_withheld_when_their_bleeders_cannot_be_stopped():
    rig = Rig()
    rig.bleed[14] = 1
    rig.tick()
    rig.chain.corrupt("WRCFGA", device=1, times=inf)
    assert rig.tick() == CONFIG_LOST and withheld(rig) == list(range(12, 24))
    rig.chain.mend()
    rig.tick()
    assert not rig.tick() and rig.reads_true()


@pytest.mark.parametrize(
    ("name", "good", "bad", "fault"),
    [
        ("vref2_v", 2.991, 2.989, SUPPLY),
        ("vref2_v", 3.009, 3.011, SUPPLY),
        ("analogue_v", 4.51, 4.49, SUPPLY),
        ("analogue_v", 5.49, 5.51, SUPPLY),
        ("digital_v", 2.71, 2.69, SUPPLY),
        ("digital_v", 3.59, 3.61, SUPPLY),
        ("sum_gain", 1.018, 1.023, SUM_OF_CELLS),
        ("sum_gain", 0.982, 0.977, SUM_OF_CELLS),
    ],
)
def test_a_bad_supply_or_sum_withholds_that_devices_cells_in_the_same_tick(name, good, bad, fault):
    rig = Rig()
    setattr(rig.devices[1].adc, name, bad)
    assert rig.tick() == fault and rig.sample.monitor_device == 2 and withheld(rig) == list(range(12, 24))
    setattr(rig.devices[1].adc, name, good)
    assert not rig.tick() and rig.reads_true() and rig.sample.monitor_device == 0


@pytest.mark.parametrize("chip", CHIPS)
def test_a_hot_die_is_a_fault_until_it_has_cooled_by_five_degrees(chip):
    rig = Rig(chip)
    for die_c, fault in ((109.5, 0), (110.5, DIE_HOT), (106, DIE_HOT), (104.5, 0)):
        rig.devices[2].adc.die_c = die_c
        assert rig.tick() == fault and rig.reads_true()
        assert rig.sample.die_dk / 10 - 273.15 == pytest.approx(die_c, abs=0.15)


def test_a_chip_in_thermal_shutdown_is_not_trusted():
    rig = Rig()
    rig.devices[0].adc.die_c = 155
    for _ in range(5):
        assert rig.tick() & CONFIG_LOST and withheld(rig) == list(range(12))
    rig.devices[0].adc.die_c = 60
    rig.until(lambda faults: not faults, 12)


@pytest.mark.parametrize("chip", ["LTC6811", "LTC6813"])
@pytest.mark.parametrize("test", ["CVST", "AXST", "STATST", "DIAGN", "ADOL", "REDUNDANCY"])
def test_each_self_test_fails_at_boot_and_in_service_and_then_clears(chip, test):
    rig = Rig(chip, devices=2, start=False)
    failing = rig.devices[1].adc.failing
    failing.add(test)
    rig.frontend.start(rig.sample)
    assert (rig.sample.monitor_faults, rig.sample.monitor_device) == (SELF_TEST, 2)
    failing.clear()
    rig.until(lambda faults: not faults)
    failing.add(test)
    rig.until(lambda faults: faults == SELF_TEST)
    assert len(withheld(rig)) == len(rig.cell_v) // 2


@pytest.mark.parametrize("name", ["ADOW", "CVST", "AXST", "STATST", "ADOL"])
def test_a_test_that_never_gives_a_result_is_not_a_pass(name):
    rig = Rig()
    rig.chain.corrupt(name, times=inf)
    rig.until(lambda faults: faults == UNCHECKED)
    rig.chain.mend()
    rig.until(lambda faults: not faults, 3)


@pytest.mark.parametrize("name", ["ADOW", "CVST", "AXST", "STATST", "DIAGN", "ADOL"])
def test_one_lost_test_command_is_no_fault(name):
    rig = Rig(devices=1)
    rig.chain.corrupt(name)
    assert not any(rig.tick() for _ in range(ROUND_TICKS))


@pytest.mark.parametrize(("pin_nf", "mask"), [(10, 0xFFF), (100, 0xFFF), (10, 0x3CF), (100, 0x3F)])
def test_each_open_pin_is_named_within_two_seconds_and_clears_when_mended(pin_nf, mask):
    rig = Rig("LTC6811", [0xFFF, mask], filter_nf=pin_nf)
    harness = rig.devices[1].harness
    harness.pin_f = pin_nf * 1e-9
    for pin in [0] + [channel + 1 for channel in harness.used]:
        harness.open_pins = {pin}
        rig.until(lambda faults: faults or not rig.reads_true(), 21)
        assert (rig.sample.monitor_faults, rig.sample.monitor_device, rig.sample.open_pin) == (
            OPEN_WIRE,
            2,
            pin,
        )
        assert withheld(rig) == list(range(12, len(rig.cell_v)))
        harness.open_pins = set()
        rig.until(lambda faults: not faults, 21)
        assert rig.reads_true()


@pytest.mark.parametrize(("pin", "cell"), [(0, 0), (5, 4), (5, 5), (12, 11)])
def test_an_open_pin_that_a_bleeder_has_moved_is_caught_before_its_reading_is_passed_on(pin, cell):
    rig = Rig(devices=1)
    rig.bleed[cell] = 1
    rig.devices[0].harness.open_pins = {pin}
    assert not rig.tick() and rig.reads_true()
    assert rig.tick() & OPEN_WIRE and rig.sample.open_pin == pin and len(withheld(rig)) == 12


def test_old_results_do_not_pass_the_open_wire_test():
    rig = Rig(devices=1)
    rig.devices[0].harness.open_pins = {5}
    rig.until(lambda faults: faults == OPEN_WIRE, 21)
    for _ in range(45):
        rig.clock.spend(0.1)
        rig.frontend.measure(rig.sample)
        assert rig.sample.monitor_faults & OPEN_WIRE
        rig.chain.corrupt("CLRCELL", times=inf)
        rig.chain.corrupt("ADOW", times=inf)
        rig.frontend.diagnose()
        rig.chain.mend()


def test_the_open_wire_test_is_not_passed_with_a_bleeder_that_will_not_stop():
    rig = Rig(devices=1)
    rig.bleed[4] = 1
    rig.tick()
    for _ in range(25):
        rig.clock.spend(0.1)
        rig.frontend.measure(rig.sample)
        rig.frontend.actuate(rig.bleed, rig.fan)
        rig.chain.corrupt("WRCFGA", times=inf)
        rig.frontend.diagnose()
        rig.chain.mend()
    assert rig.sample.monitor_faults == UNCHECKED
    rig.until(lambda faults: not faults, 10)


def test_of_two_open_neighbours_one_is_named():
    rig = Rig(devices=1)
    rig.devices[0].harness.open_pins = {4, 5}
    rig.until(lambda faults: faults & OPEN_WIRE, 21)
    assert rig.sample.open_pin in (4, 5)


@pytest.mark.parametrize("step_v", [0.6, -0.6])
def test_a_load_step_in_the_middle_of_the_open_wire_test_is_not_an_open_wire(step_v):
    rig = Rig(devices=1)

    def step(command):
        if command.name == "ADOW" and not command.pup:
            rig.cell_v[:] = [volts + step_v for volts in rig.cell_v]
            rig.chain.on_command = None

    rig.chain.on_command = step
    assert not any(rig.tick() for _ in range(25)) and rig.chain.on_command is None


def test_a_cell_that_really_jumps_is_reported_in_that_tick():
    rig = Rig()
    rig.cell_v[7] = 4.5
    assert not rig.tick() and rig.reads_true()


@pytest.mark.parametrize("every", [1, 2])
def test_a_cell_that_keeps_jumping_does_not_hold_up_the_self_tests(every):
    rig = Rig(devices=1)
    rig.devices[0].adc.failing.add("ADOL")
    for tick in range(ROUND_TICKS + 10):
        rig.cell_v[7] = 3.6 + 0.3 * (tick // every % 2)
        rig.clock.spend(0.1)
        rig.sample.elapsed_ms = 100
        rig.frontend.measure(rig.sample)
        if tick % 10 == 0:  # the loop's other ticks are busy
            rig.frontend.diagnose()
    assert rig.sample.monitor_faults == SELF_TEST


def test_no_tick_runs_the_open_wire_test_twice():
    rig = Rig(devices=1)
    rig.bleed[4] = 1
    rig.devices[0].harness.open_pins = {5}
    rig.tick()
    assert rig.tick() == OPEN_WIRE and rig.took_ms <= rig.monitor.busy_ms


@pytest.mark.parametrize("tick_ms", [300, 900, 999])
def test_the_wires_are_tested_every_two_seconds_though_the_tick_does_not_divide_them(tick_ms):
    rig = Rig(devices=1)
    rig.chain.counts.clear()
    rig.sample.elapsed_ms = tick_ms
    for _ in range(41_000 // tick_ms):
        rig.clock.spend(tick_ms / 1000)
        rig.frontend.measure(rig.sample)
        rig.frontend.diagnose()
    assert rig.chain.counts["ADOW"] == 20 * 4  # two pulls each way


def test_boot_is_bounded_with_the_slowest_settings_and_a_test_that_never_ends():
    rig = Rig("LTC6813", devices=16, start=False, adc_mode="26Hz", filter_nf=1000, settle_ms=200)
    rig.chain.corrupt("ADOW", times=inf)
    rig.frontend.start(rig.sample)
    assert rig.clock.now < 1.5 and rig.sample.monitor_faults == UNCHECKED


glitches = st.tuples(st.sampled_from(SENT.split()), st.none() | st.integers(0, 2), st.integers(1, 8))


@settings(max_examples=40)
@given(st.sampled_from(list(CHIPS)), st.lists(st.lists(glitches, max_size=4), min_size=5, max_size=25))
def test_no_run_of_glitches_passes_a_wrong_voltage_or_leaves_a_fault(chip, storms):
    rig = Rig(chip, diagnostic_s=0.1)
    rig.bleed[::5] = [1] * len(rig.bleed[::5])
    for storm in storms:
        for glitch in storm:
            rig.chain.corrupt(*glitch)
        rig.drift()
        rig.tick()
        for read, true in zip(rig.read_v, rig.cell_v, strict=True):
            assert read is None or read == pytest.approx(true, abs=0.00011)
    rig.chain.mend()
    assert not rig.tick(14) and rig.reads_true()


@pytest.mark.parametrize("chip", ["LTC6804", "LTC6813"])
@pytest.mark.parametrize("pause_s", [0.004, 0.005, 0.006, 0.007, 2.5])
def test_a_pause_before_any_frame_still_ends_with_true_readings(chip, pause_s):
    for frame in range(1, 30):
        rig = Rig(chip)
        for device, idle_ms in zip(rig.devices, (6.7, 4.3, 5.5), strict=True):
            device.timing.idle_s = idle_ms / 1000
        rig.bleed[2] = 1
        rig.tick()
        pauses = iter([0] * (frame - 1) + [pause_s])
        rig.chain.before_frame = lambda rig=rig, pauses=pauses: rig.clock.spend(next(pauses, 0))
        rig.drift()
        rig.temp_c[2][2] = 30
        rig.tick()
        assert rig.reads_true() and rig.sample.temp_dk[5] == pytest.approx(3032, abs=1), frame
        assert not rig.tick(2) and rig.bleeding() == [2], frame


@pytest.mark.parametrize(
    ("chip", "devices", "pause_s"),
    [("LTC6804", 3, 2.5), ("LTC6813", 3, 2.5), ("LTC6811", 14, 0.005), ("LTC6813", 14, 2.5)],
)
def test_a_pause_in_a_tick_with_a_self_test_fails_no_reading_and_no_test(chip, devices, pause_s):
    for frame in range(1, 50):
        rig = Rig(chip, devices=devices, diagnostic_s=0.1)
        for device, idle_ms in zip(rig.devices, cycle((6.7, 4.3, 5.5))):
            device.timing.idle_s = idle_ms / 1000
        rig.bleed[2] = 1
        rig.tick(2)
        pauses = iter([0] * (frame - 1) + [pause_s])
        rig.chain.before_frame = lambda rig=rig, pauses=pauses: rig.clock.spend(next(pauses, 0))
        for _ in range(3):
            rig.drift()
            assert not rig.tick() & ~CONFIG_LOST and rig.reads_true(), frame
