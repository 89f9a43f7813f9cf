"""The emulated Pico itself, under small scripts in place of the firmware."""

import pytest

from tests.hardware.hazards import RP2_HAZARDS, script
from tests.hardware.rig import wired
from ubms_host.device.bundle import compile_module
from ubms_host.device.linker import link
from ubms_host.sim.pico import EmulatedPico

pytestmark = pytest.mark.slow


def start(text):
    return EmulatedPico(*wired(), script(text))


@pytest.mark.parametrize("hazard", RP2_HAZARDS)
def test_real_micropython_has_each_hazard_of_the_rp2_model(hazard):
    hazard(start)


def test_waiting_takes_time_but_no_cycles():
    pico = start(
        "spi = machine.SPI(0, 1_000_000, polarity=1, phase=1, sck=Pin(18), mosi=Pin(19), miso=Pin(16))\n"
        "cs, block, dog = Pin(17, Pin.OUT, value=1), bytes(500), WDT()\n"
        "def go():\n dog.feed()\n time.sleep_us(3000)\n cs(0)\n spi.write(block)\n cs(1)\n dog.feed()\ngo()"
    )
    cycles = []
    pico.on_feed = lambda: cycles.append(pico.mcu.busy_cycles)
    pico.run(0.2)
    assert pico.fed_at[-1] - pico.fed_at[-2] == pytest.approx(0.003 + 500 * 8e-6, abs=2e-4)
    assert 3000 < cycles[-1] - cycles[-2] < 15_000


def test_a_file_that_micropython_writes_reads_back_and_its_erase_stalls_the_chip():
    pico = start("dog = WDT()\nwith open('kept', 'wb') as file:\n file.write(bytes(1000))\ndog.feed()")
    pico.run(0.3)
    assert pico.files()["kept"] == bytes(1000)
    assert pico.fed_at[-1] - pico.fed_at[0] > 0.045


def test_linked_native_code_finds_its_names_in_a_module_that_has_hundreds():
    source = "".join(f"name_{n} = 'a string that is an object, {n}'[-3:]\n" for n in range(100, 400))
    source += "@micropython.native\ndef main(): print(name_399, 'another that is an object'.upper())"
    linked = link({"ubms/__init__.py": b"", "ubms/app.py": source.encode()}, "rp2")["ubms/app.py"]
    files = script("import app\napp.main()") | {"app.mpy": compile_module("app.py", linked, "armv6m")}
    pico = EmulatedPico(*wired(), files)
    pico.run(0.3)
    assert pico.read().startswith(b"399 ANOTHER THAT IS AN OBJECT")
