from types import SimpleNamespace

import pytest

from tests.frontend.rig import pack, profile
from ubms.config import Config
from ubms.drivers.ina228 import Ina228
from ubms.sample import CURRENT_FAILED, Sample
from ubms_host.config.frontend import Current
from ubms_host.sim.chips.ladder import Ladder


def config_for(rated_a=20, **keys):
    current = Current(i2c=0, sda="GP4", scl="GP5", **keys)
    return Config(current.tables(pack(6), profile(max_charge_a=rated_a, max_discharge_a=rated_a)))


class Shunt(Ladder):
    def __init__(self, shunt_mohm=1.0, **keys):
        super().__init__(shunt_ohm=shunt_mohm / 1000)
        self.sample = Sample(1, 1)
        self._busy_s = 0
        self.driver = Ina228(config_for(shunt_mohm=shunt_mohm, **keys), self.i2c)
        self.tick()

    def tick(self, count=1, tick_ms=100):
        """Returns the charge counted, in coulombs."""
        total_mc = 0
        for _ in range(count):
            self.clock.spend(tick_ms / 1000 - self._busy_s)
            began = self.clock.now
            self.sample.elapsed_ms, self.sample.flags = tick_ms, 0
            self.driver.measure(self.sample)
            self._busy_s = self.clock.now - began
            total_mc += self.sample.charge_mc
        return total_mc / 1000


@pytest.mark.parametrize(
    ("shunt_mohm", "amperes"), [(0.01, 1800), (0.25, 500), (1, 20), (1, 100), (100, 0.2)]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_current_and_charge_are_right_for_any_shunt(shunt_mohm, amperes, sign):
    shunt = Shunt(shunt_mohm, rated_a=amperes)
    shunt.ina228.current_a = sign * amperes
    shunt.tick()
    assert shunt.tick(5, 60_000) == pytest.approx(sign * amperes * 300, rel=3e-4)
    assert shunt.sample.current_ma == pytest.approx(sign * amperes * 1000, rel=2e-4, abs=1)


def test_a_real_chips_register_decodes():
    shunt = Shunt(0.3125 * 1.5, rated_a=100)  # at which one count is 1 mA
    read = shunt.i2c.readfrom_mem_into

    def logged(address, register, reply):
        read(address, register, reply)
        reply[:] = {0x05: b"\x0c\x6a\x30", 0x07: b"\x00\x53\x40"}.get(register, bytes(reply))

    shunt.i2c.readfrom_mem_into = logged
    shunt.driver = Ina228(config_for(100, shunt_mohm=0.3125 * 1.5, load_divider=1), shunt.i2c)
    shunt.tick()
    assert (shunt.sample.current_ma, shunt.sample.load_mv) == (1332, 9931)


@pytest.mark.parametrize("amperes", [0.003, -0.003])
def test_a_current_too_small_to_count_in_one_tick_is_not_lost(amperes):
    shunt = Shunt()
    shunt.ina228.current_a = amperes
    assert shunt.tick(1000) == pytest.approx(amperes * 100, abs=0.002)


def test_swapped_wires_and_an_offset_are_mended_in_the_board_file():
    shunt = Shunt(invert=True, offset_ma=7)
    shunt.ina228.shunt_ohm, shunt.ina228.offset_v, shunt.ina228.current_a = -1e-3, 7e-6, 2
    shunt.tick()
    assert shunt.tick(1000) == pytest.approx(200, abs=0.04) and shunt.sample.current_ma == 2000


def test_the_load_side_is_measured_through_its_divider():
    shunt = Shunt(load_divider=10.1)
    shunt.bus_v = 700 / 10.1
    shunt.tick()
    assert shunt.sample.load_mv == pytest.approx(700_000, rel=3e-4)


@pytest.mark.parametrize("counts", [0, 2**27, 2**28, 2**39, -(2**39)])
@pytest.mark.parametrize("amperes", [10, -10])
def test_the_count_runs_smoothly_through_zero_and_overflow(counts, amperes):
    shunt = Shunt()
    shunt.ina228.preset_charge((counts - amperes * 8000 + 2**39) % 2**40 - 2**39)
    shunt.ina228.current_a = amperes
    shunt.tick(2)
    for _ in range(20):
        assert shunt.tick() == pytest.approx(amperes / 10, rel=0.11)


def test_a_count_that_no_current_could_have_made_is_not_believed():
    shunt = Shunt()
    shunt.ina228.current_a = 5
    shunt.tick()
    shunt.ina228.preset_charge(5_000_000)
    assert shunt.tick() == pytest.approx(0.5, abs=0.001)


def test_a_reset_sensor_fails_for_one_tick_and_is_set_up_again():
    shunt = Shunt()
    shunt.ina228.current_a = 5
    shunt.tick(50)
    shunt.ina228.reset()
    assert shunt.tick() == 0 and shunt.sample.flags == CURRENT_FAILED
    assert shunt.tick() == pytest.approx(0.5, abs=0.001)
    assert (shunt.sample.flags, shunt.sample.current_ma) == (0, pytest.approx(5000, abs=1))


@pytest.mark.parametrize(
    ("name", "bad"), [("present", False), ("stuck", True), ("memory_good", False), ("device_id", 0x2381)]
)
def test_a_sensor_that_is_absent_frozen_or_wrong_gives_no_reading_until_it_is_mended(name, bad):
    shunt = Shunt()
    shunt.ina228.current_a = 5
    good = getattr(shunt.ina228, name)
    setattr(shunt.ina228, name, bad)
    if name == "device_id":
        shunt.ina228.reset()
    for _ in range(6):
        assert shunt.tick() == 0 and (shunt.sample.flags, shunt.sample.current_ma) == (CURRENT_FAILED, 0)
    setattr(shunt.ina228, name, good)
    shunt.tick(2)
    assert (shunt.sample.flags, shunt.sample.current_ma) == (0, pytest.approx(5000, abs=1))


def test_a_sensor_that_is_absent_at_boot_is_taken_up_when_it_appears():
    shunt = Shunt()
    shunt.ina228.present = False
    shunt.driver = Ina228(config_for(shunt_mohm=1), shunt.i2c)
    shunt.ina228.present, shunt.ina228.current_a = True, -3
    shunt.tick(2)
    assert (shunt.sample.flags, shunt.sample.current_ma) == (0, pytest.approx(-3000, abs=1))


@pytest.mark.parametrize("unheard", [{0x0B}, {0x07}, {0x05}, {0x00}, {0x01}, {0x02}, set(range(0x40))])
def test_a_read_that_leaves_its_buffer_as_it_was_gives_no_reading(unheard):
    # As on rp2, when the sensor acknowledges its address but not the register's number
    shunt = Shunt(load_divider=10)
    shunt.tick(2)
    read = shunt.i2c.readfrom_mem_into
    shunt.i2c.readfrom_mem_into = lambda *call: None if call[1] in unheard else read(*call)
    for _ in range(3):
        shunt.tick()
        assert shunt.sample.flags == CURRENT_FAILED
    shunt.i2c.readfrom_mem_into = read
    shunt.tick(2)
    assert not shunt.sample.flags


def test_a_frozen_sensor_is_caught_though_the_write_that_latches_its_flag_was_lost():
    registers, sample = {0x3F: 0x2281, 0x0B: 3}, Sample(1, 1)  # unlatched, the flag of a new result stays

    def read(address, register, reply):
        reply[:] = registers.get(register, 0).to_bytes(len(reply), "big")

    def write(address, register, data):
        if register != 0x0B:
            registers[register] = int.from_bytes(data, "big")

    Ina228(config_for(shunt_mohm=1), SimpleNamespace(readfrom_mem_into=read, writeto_mem=write)).measure(
        sample
    )
    assert sample.flags == CURRENT_FAILED


@pytest.mark.parametrize("register", [0x00, 0x01, 0x02])
@pytest.mark.parametrize("bit", range(15))
def test_a_bit_that_flips_in_the_sensors_settings_fails_one_tick_and_is_mended(register, bit):
    # Without its shunt or its bus bit in ADC_CONFIG, the chip still flags new results, and keeps the old one.
    shunt = Shunt(load_divider=10)
    held = int.from_bytes(shunt.i2c.readfrom_mem(0x40, register, 2), "big")
    shunt.i2c.writeto_mem(0x40, register, (held ^ 1 << bit).to_bytes(2, "big"))
    shunt.ina228.current_a, shunt.bus_v = -15, 5
    shunt.tick()
    assert shunt.sample.flags == CURRENT_FAILED
    shunt.tick()
    assert not shunt.sample.flags
    assert (shunt.sample.current_ma, shunt.sample.load_mv) == pytest.approx((-15_000, 50_000), abs=10)
