from math import exp

import pytest

from tests.frontend.rig import CHIPS, ROUND_TICKS, Rig
from ubms.sample import FAILED
from ubms_host.sim.chips.datasheet import Unconfirmed


def celsius(rig):
    return [None if temp_dk == FAILED else temp_dk / 10 - 273.2 for temp_dk in rig.sample.temp_dk]


@pytest.mark.parametrize("devices", [1, 2, 16])
@pytest.mark.parametrize("chip", CHIPS)
def test_a_healthy_chain_reads_true_while_it_bleeds_and_is_tested(chip, devices):
    rig = Rig(chip, devices=devices)
    rig.bleed[0] = rig.bleed[-1] = 1
    for _ in range(ROUND_TICKS):
        rig.drift()
        assert not rig.tick() and not rig.sample.pec_errors and rig.reads_true()
        assert rig.bleeding() == [0, len(rig.bleed) - 1]
    assert not rig.chain.misuse and not rig.chain.unheard


@pytest.mark.parametrize("chip", ["LTC6804", "LTC6812"])
@pytest.mark.parametrize("unconfirmed", Unconfirmed.each())
def test_nothing_rests_on_what_the_data_sheets_leave_open(chip, unconfirmed):
    rig = Rig(chip, devices=2, start=False)
    rig.chain.assume(unconfirmed)
    rig.frontend.start(rig.sample)
    rig.bleed[13] = 1
    assert not rig.tick(3) and rig.reads_true()
    rig.clock.spend(3)
    rig.drift()
    rig.tick()
    assert rig.reads_true() and not rig.tick() and rig.bleeding() == [13] and not rig.chain.misuse


def test_each_device_has_its_own_channels():
    rig = Rig("LTC6811", [0x3CF, 0x3F, 0x7DF])
    rig.bleed[4] = rig.bleed[13] = rig.bleed[19] = 1
    assert not rig.tick(2) and rig.reads_true()
    assert [device.bleeding for device in rig.devices] == [1 << 6, 1 << 5, 1 << 6]


def test_calibration_offsets_take_out_a_channels_error():
    rig = Rig(devices=1, offsets_mv=[0, -2.5, 1.2] + [0] * 9)
    rig.devices[0].adc.offset_v = {2: 0.0025, 3: -0.0012}
    assert not rig.tick() and rig.reads_true()


def test_an_offset_cannot_wrap_a_dead_cell_round_to_a_high_one():
    rig = Rig(devices=1, offsets_mv=[-50] * 12)
    rig.cell_v[5] = 0
    rig.tick()
    assert rig.read_v[5] == 0


def test_a_fan_runs_from_its_own_devices_gpio_and_through_the_measurement():
    rig = Rig("LTC6813", devices=3, fans=[[5], [9], [6]])
    rig.fan[1] = 1
    rig.bleed[0] = 1
    rig.tick()
    seen = set()
    rig.chain.on_command = lambda command: seen.add(tuple(device.pulled_down for device in rig.devices))
    assert not rig.tick(25) and seen == {(0, 1 << 8, 0)}
    rig.fan[1] = rig.bleed[0] = 0
    assert not rig.tick() and not rig.devices[1].pulled_down


def test_each_thermistor_is_read_from_its_own_gpio():
    rig = Rig("LTC6813", devices=2, thermistors=[[9, 1], [5, 6, 8]])
    rig.temp_c = [{gpio: 20 * device + gpio for gpio in range(1, 10)} for device in range(2)]
    rig.tick()
    assert celsius(rig) == pytest.approx([9, 1, 25, 26, 28], abs=0.11)


@pytest.mark.parametrize(("r25_ohm", "beta_k", "series_ohm"), [(10e3, 3435, 10e3), (100e3, 3950, 68e3)])
def test_temperatures_follow_the_beta_equation_whatever_the_reference(r25_ohm, beta_k, series_ohm):
    rig = Rig(devices=1, thermistor={"r25_ohm": r25_ohm, "beta_k": beta_k, "series_ohm": series_ohm})
    adc = rig.devices[0].adc
    adc.vref2_v = 2.992
    for true_c in range(-30, 111):
        ohm = r25_ohm * exp(beta_k * (1 / (true_c + 273.15) - 1 / 298.15))
        adc.gpio_held_v[1] = 2.992 * ohm / (ohm + series_ohm)
        rig.tick()
        assert celsius(rig)[0] == pytest.approx(true_c, abs=0.15 if -15 <= true_c <= 85 else 0.4)


@pytest.mark.parametrize("volts", [0, 0.05, 2.99, 3.0, 5.0])
def test_an_open_or_shorted_thermistor_fails_alone(volts):
    rig = Rig(devices=1)
    rig.devices[0].adc.gpio_held_v[2] = volts
    assert not rig.tick() and rig.reads_true()
    assert celsius(rig) == [pytest.approx(25, abs=0.11), None]


def test_the_microsecond_clock_may_wrap_anywhere_in_a_tick():
    for offset_ms in range(0, 100, 3):
        rig = Rig(devices=2, uptime_s=2**30 / 1e6 - 0.2 - offset_ms / 1000)
        rig.bleed[3] = 1
        for _ in range(3):
            assert not rig.tick() and rig.reads_true() and not rig.sample.pec_errors and rig.took_ms < 25


@pytest.mark.parametrize("gap_ms", [0, 3.7, 4.4, 5.6, 6.8, 7.1])
def test_bleeders_are_set_however_long_the_core_took(gap_ms):
    rig = Rig()
    for device, idle_ms in zip(rig.devices, (6.7, 4.3, 5.5), strict=True):
        device.timing.idle_s = idle_ms / 1000
    rig.frontend.measure(rig.sample)
    rig.clock.spend(gap_ms / 1000)
    rig.frontend.actuate(bytearray([1] * 36), rig.fan)
    assert len(rig.bleeding()) == 36


@pytest.mark.parametrize(("chip", "devices"), [("LTC6811", 1), ("LTC6811", 14), ("LTC6813", 16)])
def test_the_board_file_knows_how_long_the_bleeders_pause_and_the_tick_takes(chip, devices):
    rig = Rig(chip, devices=devices)
    rig.bleed[0] = 1
    rig.tick()
    rig.devices[0].take_outputs()
    longest_ms = 0
    for _ in range(100):
        rig.tick()
        longest_ms = max(longest_ms, rig.took_ms)
    seconds = rig.devices[0].take_outputs()
    assert seconds[0, 0] * 10 == pytest.approx(rig.monitor.quiet_ms, abs=2)
    assert longest_ms <= rig.monitor.busy_ms <= longest_ms + 8


def test_silence_turns_everything_off_and_they_stay_off():
    rig = Rig(fans=[5])
    rig.bleed[:], rig.fan[:] = [1] * 36, [1] * 3
    rig.tick()
    rig.chain.corrupt("WRCFGA", device=2)
    rig.frontend.silence()
    rig.frontend.measure(rig.sample)
    for _ in range(3):
        rig.sample.elapsed_ms = 1000
        rig.frontend.measure(rig.sample)
        rig.frontend.diagnose()
        assert not any(device.bleeding or device.pulled_down for device in rig.devices)


def test_silence_does_not_raise_when_the_bus_does():
    rig = Rig()
    attempts = []

    def broken(frame):
        attempts.append(frame)
        raise OSError

    rig.spi.write = broken
    rig.frontend.silence()
    assert attempts
