"""The front end's kernels give the same integers on every runtime."""

from array import array
from random import Random

from tests.frontend.rig import Rig
from tests.runtimes import same_everywhere
from ubms.drivers import diagnostics, ltc681x
from ubms.drivers.ltc681x_results import Results
from ubms.drivers.thermistor import Thermistors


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
    size = 16 * ltc681x.WORDS
    images = [array("H", [code] * size) for code in extremes]
    images += [array("H", random.choices(extremes[:end], k=size)) for end in (3, 5, 6)]
    images += [array("H", [random.randrange(0x10000) for _ in range(size)])]
    results, thermistors = Results(rig.config), Thermistors(rig.config)
    masks, outcome = rig.config.table("monitor.channels"), array("i", [0, 0])
    with same_everywhere():
        for words, other in zip(images, reversed(images), strict=True):
            results.unpack(words, rig.sample.cell_100uv)
            results.withhold(rig.sample.cell_100uv, 0x8001)
            thermistors.unpack(words, rig.sample.temp_dk, 0x8000)
            diagnostics.find_open_pins(words, other, masks, bytearray(16), outcome, 16)
            diagnostics.match_pattern(words, 0, 18, 0x9555, outcome, 16)
            diagnostics.match_pairs(words, 2, outcome, 16)
    assert list(outcome) == [0xFFFF, 0xFFFF]
