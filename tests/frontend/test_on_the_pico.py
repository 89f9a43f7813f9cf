"""The drivers alone on the emulated Pico, through the faults that a steady run never meets."""

import importlib.util
from math import inf

import pytest

from ubms.sample import CONFIG_LOST, LINK, OPEN_WIRE, SUPPLY, UNCHECKED
from ubms_host.config.board import load_board
from ubms_host.device.bundle import compile_module, sources
from ubms_host.sim.pack import make_pack
from ubms_host.sim.pico import NO_IMAGE, EmulatedPico, find_image
from ubms_host.sim.wiring import Wiring

BENCH = 0x4006C000  # a register that MicroPython never touches
MAIN = f"""
import gc, time
from machine import I2C, SPI, Pin, mem32
from ubms.config import decode
from ubms.drivers.frontend import FrontEnd
from ubms.drivers.ina228 import Ina228
from ubms.sample import Sample

def run(config):
    sample, bleed, fan = Sample(36, 4), bytearray(36), bytearray(2)
    spi = SPI(0, 1_000_000, polarity=1, phase=1, sck=Pin(18), mosi=Pin(19), miso=Pin(16))
    sensor = Ina228(config, I2C(0, scl=Pin(5), sda=Pin(4)))
    frontend = FrontEnd(config, spi, Pin(17, Pin.OUT, value=1), time)
    frontend.start(sample)
    gc.collect()
    gc.disable()
    before = gc.mem_alloc()
    for tick in range(28):
        time.sleep_ms(20)
        sample.elapsed_ms, bleed[20], fan[1] = 1000, tick & 1, tick & 2
        frontend.measure(sample)
        sensor.measure(sample)
        frontend.actuate(bleed, fan)
        frontend.diagnose()
        mem32[{BENCH}] = (gc.mem_alloc() - before) << 8 | sample.monitor_faults

run(decode(open("ubms.cfg", "rb").read()))
"""


@pytest.mark.slow
@pytest.mark.skipif(not (importlib.util.find_spec("rp2040py") and find_image()), reason=NO_IMAGE)
def test_no_tick_allocates_whatever_fails():
    keys = {"pack.modules": 2, "pack.cells_per_module": 18, "monitor.chip": "LTC6813"}
    keys |= {"monitor.channels": [0x3FFFF] * 2, "monitor.offsets_mv": [1] * 36}
    board = load_board("pico-168s", overrides=keys)
    wiring = Wiring(board, make_pack(board))
    chain, (_, upper) = wiring.chain, wiring.devices
    files = {"ubms.cfg": board.compile(), "main.py": MAIN.encode()}
    for name, path in sources().items():
        if not name.startswith(("ubms/core/", "ubms/link/")):
            files[name.removesuffix("py") + "mpy"] = compile_module(name, path.read_bytes(), "armv6m")
    mishaps = {
        2: lambda: (chain.corrupt("RDCVB", 1), chain.corrupt("ADCV")),
        4: upper.power_cycle,
        6: lambda: (setattr(upper.adc, "analogue_v", 3), wiring.ina228.reset()),
        7: lambda: (setattr(upper.adc, "analogue_v", 5), upper.harness.open_pins.add(3)),
        11: upper.harness.open_pins.clear,
        14: lambda: chain.corrupt("RD", 1, inf),
        18: chain.mend,
    }
    ticks = []

    def on_tick(_, word):
        ticks.append((word >> 8, word & 0xFF))
        mishaps.get(len(ticks), lambda: None)()

    pico = EmulatedPico(board, wiring, files)
    pico.mcu.rp2040.peripherals[BENCH >> 12].write_uint32 = on_tick
    pico.run(3)
    assert len(ticks) == 28, pico.read()
    assert {faults for _, faults in ticks} >= {CONFIG_LOST, SUPPLY, OPEN_WIRE, LINK, UNCHECKED}
    assert ticks[-1] == (0, 0)
