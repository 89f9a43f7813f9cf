"""The front end's kernels give the same integers on every runtime."""

from array import array
from random import Random

import pytest

from tests.frontend.rig import Rig
from tests.frontend.test_current import config_for
from tests.runtimes import same_everywhere
from ubms.drivers import ltc681x_checks as checks
from ubms.drivers.ina228 import Ina228
from ubms.drivers.ltc681x import CELLS, Chain
from ubms.drivers.ltc681x_results import Results
from ubms.drivers.thermistor import Thermistors
from ubms.sample import MAX_CURRENT_MA, Sample


def test_a_whole_boot_and_a_tick_with_faults_are_the_same_everywhere():
    with same_everywhere():
        rig = Rig("LTC6813", [0x1F7FF, 0x3FFFF], fans=[[9], []], thermistors=[1, 8])
        rig.bleed[:], rig.fan[0] = [1] * 34, 1
        rig.tick()
        rig.chain.corrupt("RDCVC", device=1)
        rig.devices[0].harness.open_pins = {11}
        rig.tick(2)
    assert rig.sample.open_pin == 11


def test_no_register_content_overflows_a_kernel():
    offsets_mv = [50, -50] * 144
    rig = Rig("LTC6813", devices=16, start=False, offsets_mv=offsets_mv, sum_tolerance_pct=10)
    random = Random(0)
    extremes = (0, 1, 0xFEFF, 0xFF00, 0xFFFE, 0xFFFF)
    chain = Chain(rig.monitor.channels, 18, rig.spi, rig.cs, rig.time)
    size = len(chain.words)
    images = [[code] * size for code in extremes] + [random.choices(range(0x10000), k=size)]
    images += [random.choices(extremes[:end], k=size) for end in (3, 5, 6)]
    results = Results(rig.config, chain)
    thermistors = Thermistors(rig.config, chain)
    outcome = array("i", [0, 0])
    with same_everywhere():
        for image in images:
            chain.words[:] = array("H", image)
            results.unpack(rig.sample.cell_100uv)
            thermistors.unpack(rig.sample.temp_dk, 0x8000)
            checks.find_open_pins(
                chain.words, results.slots, chain.ends, chain.channels, bytearray(16), outcome, 16
            )
            checks.match_pattern(chain.words, outcome, CELLS, 3, 0x9555, 16)
    assert list(outcome) == [0xFFFF, 0xFFFF]


class Registers(dict):
    """An INA228 that holds whatever it is given."""

    def readfrom_mem_into(self, address, register, reply):
        reply[:] = self.get(register, 0).to_bytes(len(reply), "big")

    def writeto_mem(self, address, register, data):
        self[register] = int.from_bytes(data, "big") | 3 * (register == 0x0B)


@pytest.mark.parametrize(
    "keys",
    [
        {"shunt_mohm": 0.01, "rated_a": 1800, "offset_ma": 5000, "load_divider": 99.99},
        {"shunt_mohm": 0.01, "rated_a": 1800, "offset_ma": -5000, "invert": True},
        {"shunt_mohm": 1000, "rated_a": 0.02, "offset_ma": -1},
    ],
)
def test_no_register_of_the_current_sensor_overflows_its_kernel(keys):
    registers, sample = Registers({0x3F: 0x2281}), Sample(1, 1)
    sensor = Ina228(config_for(**keys), registers)
    with same_everywhere():
        for sample.elapsed_ms in (0, 60_000):
            for current in (0x7FFFF0, 0x800000, 0xFFFFF0):
                for step in (1, -1, 1 << 21, -1 << 21, 1 << 24, -1 << 24, 1 << 27):
                    registers |= {
                        0x05: 0xFFFFFF,
                        0x07: current,
                        0x0A: (registers.get(0x0A, 0) + step) % 2**40,
                    }
                    sensor.measure(sample)
                    assert not sample.flags and abs(sample.current_ma) <= MAX_CURRENT_MA
