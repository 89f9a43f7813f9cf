"""What `ubms selftest` runs in maintenance mode. No output is switched on.

`checksums` puts made-up inputs through the kernels. The host runs it too, and the two must agree.
`survey` runs only on a board: it reads the real chips.
"""

import gc
from array import array
from binascii import crc32

from ubms import core
from ubms import sample as inputs
from ubms.config import Config
from ubms.core import outputs, snapshot
from ubms.core.converter import Converter
from ubms.core.settings import NUMBERS, SETTINGS
from ubms.drivers.frontend import FrontEnd
from ubms.sample import Sample
from ubms.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from typing import Any

_TIMED_TICKS = const(16)
_SURVEY_TICKS = const(3)
_MOST_SURVEY_TICKS = const(40)
_LOW_PPM = const(700_000)
_HIGH_PPM = const(820_000)
_SIGMA_PPM = const(3000)
_ROOM_DK = const(2982)
_DROP_AT_1C_100UV = const(700)

# Each way of balancing gets a turn alone.
_CHOICES = (
    ("passive_mode", "off"),
    ("flyback_law", "flow"),
    ("flyback_law", "pi"),
    ("flyback_law", "consensus"),
    ("flyback_law", "off"),
    ("passive_mode", "voltage"),
    ("passive_mode", "charge"),
)


class Sums:
    """A running CRC-32 under each name."""

    def __init__(self) -> None:
        self.by_name: "dict[str, int]" = {}

    def add(self, name: str, value: "Any") -> None:
        words = array("i", [value]) if isinstance(value, (int, bool)) else value
        self.by_name[name] = crc32(words, self.by_name.get(name, 0))

    def add_outputs(self, out: outputs.Outputs) -> None:
        """The integers go together, which leaves little garbage."""
        values = [getattr(out, key) for _, _, key in snapshot.named("", out, outputs.FIELDS)]
        self.add("outputs", array("i", [value for value in values if isinstance(value, (int, bool))]))
        for value in values:
            if not isinstance(value, (int, bool)):
                self.add("outputs", value)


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
    """Each way of balancing, a pulse each way, a rest, a cell too high and a reading that fails."""
    period_ms = config["estimate_ms"]
    for name, choice in _CHOICES:
        if not config[name.split("_")[0] + ".enabled"]:
            continue
        sample = pack.tick(period_ms)
        sample.command, sample.command_key = inputs.SET, NUMBERS[name]
        sample.command_value = SETTINGS[NUMBERS[name]].parse(choice)
        yield sample
        for _ in range(2):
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


def _play(config: Config, samples: "Iterable[Sample]", sums: Sums, clock: "Any") -> int:
    """Run a new core over the samples, and return its longest tick in microseconds if there is a clock."""
    state = core.State(config)
    cells = config["cells"]
    for k in range(cells):  # balancing waits until the estimates are sure
        state.estimator.seed(k, _LOW_PPM + (_HIGH_PPM - _LOW_PPM) * k // cells, _SIGMA_PPM)
    out = state.outputs
    longest_us = 0
    gc.collect()  # now, and not within a tick that is timed
    for sample in samples:
        if out.main_contactor and "switches.feedback" in config:
            sample.flags = inputs.FEEDBACK_CLOSED
        began_us = clock.ticks_us() if clock else 0
        core.step(state, sample)
        if clock:
            longest_us = max(longest_us, clock.ticks_diff(clock.ticks_us(), began_us))
        sums.add_outputs(out)
    for label, part, key in snapshot.walk(state):
        sums.add(label.split(".")[0], getattr(part, key))
    return longest_us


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
    pack = MadeUpPack(config)
    longest_us = _play(config, (pack.tick(config["tick_ms"]) for _ in range(_TIMED_TICKS)), sums, clock)
    slow = Config(dict(config.values))
    slow["tick_ms"] = config["estimate_ms"]  # a whole estimate in each tick, to get far in few
    gc.collect()
    _play(slow, _story(MadeUpPack(config), slow), sums, None)
    _converter(sums)
    return sums.by_name, longest_us


def _values(sample: Sample) -> "dict[str, Any]":
    found = {name: getattr(sample, key) for name, _, key in snapshot.named("", sample, inputs.FIELDS)}
    return {name: value if isinstance(value, int) else list(value) for name, value in found.items()}


def read_once(config: Config, spi: "Any", cs: "Any", clock: "Any") -> "dict[str, Any]":
    """What a new driver makes of the chain's replies. The host gives its own driver the same replies."""
    sample = Sample(config["cells"], config["sensors"])
    frontend = FrontEnd(config, spi, cs, clock)
    frontend.silence()
    frontend.measure(sample)
    return _values(sample)


class _Tap:
    """An SPI bus that keeps what it hears."""

    def __init__(self, spi: "Any") -> None:
        self._spi = spi
        self.write = spi.write
        self.replies: "list[bytes]" = []

    def write_readinto(self, data: "Any", reply: "Any") -> None:
        self._spi.write_readinto(data, reply)
        self.replies.append(bytes(reply))


def survey(config: Config, clock: "Any") -> "dict[str, Any]":
    """The chips' Sample after their diagnostics, the longest that reading them took, and a tapped reading."""
    from ubms.drivers.hardware import Hardware, port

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
        tap = _Tap(port.spi(config))
        tapped = read_once(config, tap, port.pin(config.text("monitor.cs")), clock)
    finally:
        hardware.off()
    sample.pec_errors = pec_errors
    return {"sample": _values(sample), "reading_us": longest_us, "replies": tap.replies, "tapped": tapped}
