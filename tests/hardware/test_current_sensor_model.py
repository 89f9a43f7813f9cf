"""The INA228 model against a real chip's readings and the data sheet's formulas."""

import pytest

from ubms_host.sim.chips.ladder import Ladder

CONFIG, SHUNT_CAL, VSHUNT, VBUS, DIETEMP, CURRENT, CHARGE = 0, 2, 4, 5, 6, 7, 10


def read(rig, register, width):
    return rig.i2c.readfrom_mem(0x40, register, width)


def signed(rig, register, width):
    return int.from_bytes(read(rig, register, width), "big", signed=True)


@pytest.fixture
def rig():
    """The data sheet's example: 100 microohms and 1 mA a count give 5243 in the narrow range."""
    rig = Ladder(shunt_ohm=100e-6)
    rig.i2c.writeto_mem(0x40, CONFIG, b"\x00\x10")
    rig.i2c.writeto_mem(0x40, SHUNT_CAL, (5243).to_bytes(2, "big"))
    return rig


def test_the_registers_read_as_a_real_chips_did(rig):
    rig.ina228.current_a, rig.bus_v, rig.ina228.die_c = 1.1125, 9.93184, 23.414
    rig.time.sleep_ms(10)
    assert read(rig, VSHUNT, 3).hex() == "005900"
    assert read(rig, VBUS, 3).hex() == "0c6a30"
    assert read(rig, DIETEMP, 2).hex() == "0bb5"
    assert read(rig, 0x3E, 2) == b"TI"


def test_charge_is_signed_and_counts_a_pulse_between_two_reads(rig):
    rig.ina228.current_a = -200
    rig.time.sleep_ms(50)
    rig.ina228.current_a = 0
    rig.time.sleep_ms(50)
    assert signed(rig, CURRENT, 3) == 0
    assert signed(rig, CHARGE, 5) == pytest.approx(-10_000, abs=1)


def test_a_current_beyond_the_range_clips(rig):
    rig.ina228.current_a = 500
    rig.time.sleep_ms(10)
    assert signed(rig, CURRENT, 3) >> 4 == pytest.approx(409_600, rel=1e-4)


def test_the_charge_counter_rolls_over(rig):
    rig.ina228.preset_charge((1 << 39) - 500)
    rig.ina228.current_a = 1
    rig.time.sleep_ms(1000)
    assert signed(rig, CHARGE, 5) == pytest.approx(500 - (1 << 39), abs=4)


def test_a_reset_silently_loses_the_calibration_and_the_charge(rig):
    rig.ina228.current_a = 1
    rig.time.sleep_ms(1000)
    rig.ina228.reset()
    assert (signed(rig, SHUNT_CAL, 2), signed(rig, CONFIG, 2), signed(rig, CHARGE, 5)) == (0x1000, 0, 0)


def test_nothing_is_counted_while_the_clear_bit_stays_set(rig):
    rig.i2c.writeto_mem(0x40, CONFIG, b"\x40\x10")
    rig.ina228.current_a = 1
    rig.time.sleep_ms(1000)
    assert signed(rig, CHARGE, 5) == 0


def test_an_absent_chip_does_not_acknowledge(rig):
    rig.ina228.present = False
    with pytest.raises(OSError, match="5"):
        read(rig, CURRENT, 3)
