"""What `ubms selftest` runs in maintenance mode. No output is switched on.

`checksums` puts made-up inputs through the kernels. The host runs it too, and the two must agree.
`survey` runs only on a board: it reads the real chips, and measures time and memory.
"""

import gc
import time
from array import array
from binascii import crc32
from io import BytesIO

from ubms import core
from ubms import sample as inputs
from ubms.config import Config
from ubms.core import outputs, snapshot
from ubms.core.converter import Converter
from ubms.core.settings import NUMBERS, SETTINGS
from ubms.drivers import pec
from ubms.drivers.ltc681x import WORDS
from ubms.drivers.ltc681x_results import Results
from ubms.drivers.thermistor import Thermistors
from ubms.link.outbox import TICK, Outbox
from ubms.sample import Sample
from ubms.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

_TIMED_TICKS = const(24)
_SURVEY_TICKS = const(3)
_MOST_SURVEY_TICKS = const(40)
_LOW_PPM = const(700_000)
_HIGH_PPM = const(820_000)
_SIGMA_PPM = const(3000)
_ROOM_DK = const(2982)
_DROP_AT_1C_100UV = const(700)


class Sums:
    """A running CRC-32 under each name."""

    def __init__(self) -> None:
        self.by_name: "dict[str, int]" = {}

    def add(self, name: str, value: "Any") -> None:
        words = array("i", [value]) if isinstance(value, (int, bool)) else value
        self.by_name[name] = crc32(words, self.by_name.get(name, 0))


class MadeUpPack:
    """Cells that climb the top of their curve from the first to the last, so that balancing has work."""

    def __init__(self, config: Config) -> None:
        cells = config["cells"]
        curve = config.table("cell.ocv_100uv")
        low = curve[len(curve) * _LOW_PPM // 1_000_000]
        span = curve[len(curve) * _HIGH_PPM // 1_000_000] - low
        self._rest_100uv = array("H", (low + span * k // cells + k * 37 % 23 for k in range(cells)))
        self._one_c_ma = config["cell.capacity_mah"]
        self._percent = -1000
        self.sample = Sample(cells, config["sensors"])
        for k in range(config["sensors"]):
            self.sample.temp_dk[k] = _ROOM_DK + k * 7 % 30

    def tick(self, elapsed_ms: int, percent_of_1c: int = 0) -> Sample:
        sample = self.sample
        sample.elapsed_ms = elapsed_ms
        sample.command = 0
        sample.current_ma = self._one_c_ma * percent_of_1c // 100
        sample.charge_mc = sample.current_ma * elapsed_ms // 1000
        if percent_of_1c != self._percent:
            self._percent = percent_of_1c
            drop = _DROP_AT_1C_100UV * percent_of_1c // 100
            for k, rest in enumerate(self._rest_100uv):
                sample.cell_100uv[k] = rest + drop
            sample.load_mv = sum(sample.cell_100uv) // 10
        return sample


def _story(pack: MadeUpPack, config: Config) -> "Iterator[Sample]":
    """Ticks of the real length first. Then a whole estimate in each, to get far in few."""
    for _ in range(_TIMED_TICKS):
        yield pack.tick(config["tick_ms"])
    period_ms = config["estimate_ms"]
    for name in ("passive_mode", "flyback_law"):
        for choice in range(
            len(SETTINGS[NUMBERS[name]].choices) if config[name.split("_")[0] + ".enabled"] else 0
        ):
            sample = pack.tick(period_ms)
            sample.command, sample.command_key, sample.command_value = inputs.SET, NUMBERS[name], choice
            yield sample
            for _ in range(3):
                yield pack.tick(period_ms)
    for percent_of_1c in (-80, -80, 0, 0, 40, 40, 0, 0):
        yield pack.tick(period_ms, percent_of_1c)
    for _ in range(3):
        sample = pack.tick(inputs.MAX_ELAPSED_MS)
        yield sample
    sample.cell_100uv[0] = config["limit.over_100uv"] + 100
    yield sample
    sample.cell_100uv[-1] = inputs.FAILED
    yield sample


def _core(config: Config, sums: Sums, clock: "Any") -> int:
    state = core.State(config)
    cells = config["cells"]
    for k in range(cells):  # balancing waits until the estimates are sure
        state.estimator.seed(k, _LOW_PPM + (_HIGH_PPM - _LOW_PPM) * k // cells, _SIGMA_PPM)
    out = state.outputs
    longest_us = 0
    for number, sample in enumerate(_story(MadeUpPack(config), config)):
        if out.main_contactor and "switches.feedback" in config:
            sample.flags = inputs.FEEDBACK_CLOSED
        timed = clock and number < _TIMED_TICKS
        if timed:
            gc.collect()
            began_us = clock.ticks_us()
        core.step(state, sample)
        if timed:
            longest_us = max(longest_us, clock.ticks_diff(clock.ticks_us(), began_us))
        for name in outputs.FIELDS:
            sums.add("outputs", getattr(out, name))
    for label, part, name in snapshot.fields(state):
        sums.add(label.split(".")[0], getattr(part, name))
    return longest_us


def _drivers(config: Config, sums: Sums) -> None:
    devices = len(config.table("monitor.channels"))
    shares = pec.make_shares()
    frame = bytearray(k * 89 & 0xFF for k in range(4 + 8 * devices))
    words = array("H", (30_000 - k * 613 % 20_000 for k in range(WORDS * devices)))
    pec.seal(frame, shares, devices)
    frame[-1] ^= 1
    sums.add("drivers", pec.unseal(frame, shares, words, 0, (1 << devices) - 1))

    sample = Sample(config["cells"], config["sensors"])
    results = Results(config)
    results.unpack(words, sample.cell_100uv)
    results.withhold(sample.cell_100uv, 2)
    Thermistors(config).unpack(words, sample.temp_dk, 0)
    for values in (frame, words, results.verdicts, sample.cell_100uv, sample.temp_dk):
        sums.add("drivers", values)

    outbox = Outbox(1)
    outbox.put(TICK, BytesIO(frame), len(frame))
    sums.add("recording", outbox.take())


def _converter(sums: Sums) -> None:
    converter = Converter(
        sample_hz=2000, dead_ns=500, battery_uh=2000, grid_uh=5000, link_uf=2000, link_v=400,
        grid_v=230, grid_hz=50, trip_a=30,
    )  # fmt: skip
    for k in range(200):
        place = k % 20
        grid_10mv = 325 * place * (20 - place) * (1 if k % 40 < 20 else -1)  # parabolas, near to a sine
        converter.step(-5000, -4000 - k, 20_000, 39_900 + k, -grid_10mv // 8, grid_10mv)
        sums.add("converter", array("i", (converter.battery_duty, converter.inverter_duty)))


def checksums(config: Config, clock: "Any" = None) -> "tuple[dict[str, int], int]":
    """A checksum for each part; and, given MicroPython's `time`, the core's longest tick in microseconds."""
    sums = Sums()
    longest_us = _core(config, sums, clock)
    _drivers(config, sums)
    _converter(sums)
    return sums.by_name, longest_us


def survey(config: Config, blob: bytes) -> "dict[str, Any]":
    """The chips' last Sample, the longest time that reading them took, and the heap that the app leaves."""
    from ubms.app import Hardware, Recorder  # type: ignore[attr-defined]

    clock: "Any" = time
    sample = Sample(config["cells"], config["sensors"])
    no_bleeding, no_fans = bytearray(config["cells"]), bytearray(config["modules"])
    hardware = Hardware(config)
    longest_us = pec_errors = 0
    try:
        hardware.frontend.start(sample)
        for tick in range(_MOST_SURVEY_TICKS):
            clock.sleep_ms(config["tick_ms"])
            sample.elapsed_ms, sample.flags = config["tick_ms"], 0
            began_us = clock.ticks_us()
            hardware.measure(sample)
            hardware.frontend.actuate(no_bleeding, no_fans)
            hardware.frontend.diagnose()
            longest_us = max(longest_us, clock.ticks_diff(clock.ticks_us(), began_us))
            pec_errors += sample.pec_errors
            if tick + 1 >= _SURVEY_TICKS and not sample.monitor_faults & inputs.UNCHECKED:
                break
    finally:
        hardware.off()

    recorder = Recorder(core.State(config), sample, blob)
    gc.collect()
    found = {"free_bytes": gc.mem_free(), "reading_us": longest_us}  # type: ignore[attr-defined]
    recorder.stop()
    for name in inputs.FIELDS:
        value = getattr(sample, name)
        found[name] = value if isinstance(value, int) else list(value)
    found["pec_errors"] = pec_errors
    return found
