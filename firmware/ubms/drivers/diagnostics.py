"""The monitors' self-tests and the open-wire test, one in a tick, so that protection never pauses.

Each test ends with the devices that failed it and those that gave no result. A new failure counts at
once and is tested again in the next tick, so that a glitch soon clears.
"""

from ubms.config import Config
from ubms.drivers import ltc681x
from ubms.drivers.ltc681x import AUX, CELLS, NORMAL_MODE, STATUS, Chain, command
from ubms.drivers.ltc681x_config import Configuration
from ubms.viper import const, micropython, ptr8, ptr16, ptr32, zeros

# The tests
_OPEN_WIRE = const(0)
_CELL_ADC = const(1)
_AUX_ADC = const(2)
_STATUS_ADC = const(3)
_MULTIPLEXER = const(4)
_OVERLAP = const(5)  # last, since the LTC6804 lacks it

# Slots of `outcome`, each a set of devices
_FAILED = const(0)
_UNKNOWN = const(1)

# Slots among a device's words: see ltc681x.WORDS
_WORDS = const(42)
_OVERLAP_PAIR = const(6)  # a second pair lies as far again
_HEALTH = const(35)
_MUXFAIL = const(0x200)

_NO_RESULT = const(0xFFFF)
_PATTERNS = (0x9555, 0x6AAA)
_OPEN_100UV = const(4000)
_NEAR_ZERO_100UV = const(500)
_OVERLAP_100UV = const(50)
_DIAGN_US = const(500)


@micropython.viper
def find_open_pins(up: ptr16, down: ptr16, masks: ptr32, pins: ptr8, outcome: ptr32, devices: int) -> int:
    """Name each device's lowest open pin, from its cells with all pins pulled up and then down.

    An open pin follows the pull, so the cell above it reads over 400 mV lower when pulled up. A step in
    the load between the two readings moves all the cells alike, and is taken off first. The end pins
    cannot pass the supply: there the cell reads zero.
    """
    for device in range(devices):
        first = device * _WORDS
        mask = masks[device]
        step = 0 - _NO_RESULT
        unknown = 0
        channel = 0
        while mask >> channel:
            if mask >> channel & 1:
                if up[first + channel] == _NO_RESULT or down[first + channel] == _NO_RESULT:
                    unknown = 1
                if up[first + channel] - down[first + channel] > step:
                    step = up[first + channel] - down[first + channel]
            channel += 1
        if unknown:
            outcome[_UNKNOWN] = outcome[_UNKNOWN] | 1 << device
            continue
        if step > 0:
            step = 0

        pin = -1
        if up[first] < _NEAR_ZERO_100UV:
            pin = 0
        below = 1  # the pin on top of the last used channel; those of spare channels are tied to it
        for above in range(1, channel):
            if mask >> above & 1:
                if pin < 0 and up[first + above] - down[first + above] < step - _OPEN_100UV:
                    pin = below
                below = above + 1
        if pin < 0 and down[first + channel - 1] < _NEAR_ZERO_100UV:
            pin = channel
        if pin >= 0:
            pins[device] = pin
            outcome[_FAILED] = outcome[_FAILED] | 1 << device
    return outcome[_FAILED]


@micropython.viper
def match_pattern(words: ptr16, first: int, count: int, pattern: int, outcome: ptr32, devices: int) -> int:
    for device in range(devices):
        slot = device * _WORDS + first
        end = slot + count
        while slot < end:
            if words[slot] != pattern:
                if words[slot] == _NO_RESULT:
                    outcome[_UNKNOWN] = outcome[_UNKNOWN] | 1 << device
                else:
                    outcome[_FAILED] = outcome[_FAILED] | 1 << device
            slot += 1
    return outcome[_FAILED]


@micropython.viper
def match_pairs(words: ptr16, pairs: int, outcome: ptr32, devices: int) -> int:
    """Two ADCs converted the same cell at the same time."""
    for device in range(devices):
        for pair in range(pairs):
            slot = device * _WORDS + (pair + 1) * _OVERLAP_PAIR
            one = words[slot]
            other = words[slot + 1]
            if one == _NO_RESULT or other == _NO_RESULT:
                outcome[_UNKNOWN] = outcome[_UNKNOWN] | 1 << device
            elif one - other > _OVERLAP_100UV or other - one > _OVERLAP_100UV:
                outcome[_FAILED] = outcome[_FAILED] | 1 << device
    return outcome[_FAILED]


class Diagnostics:
    def __init__(self, config: Config, chain: Chain, configuration: Configuration) -> None:
        self.open_wire = 0  # devices
        self.open_pins = bytearray(chain.devices)
        self.self_test = 0  # devices
        self.due = 0  # tests to run without waiting, a bit each
        self.owed = 0  # tests without whose result the chain is not to be trusted
        self._chain = chain
        self._configuration = configuration
        self._masks = config.table("monitor.channels")
        self._cell_groups = config["monitor.chip_channels"] // 3
        self._check_us = config["monitor.check_us"]
        self._runs = config["monitor.open_wire_runs"]
        self._overlaps = config["monitor.overlaps"]
        self._tests = _OVERLAP + (self._overlaps > 0)
        self._failed = zeros("i", self._tests)
        self._missed = 0  # tests whose last run left some device without a result
        self._outcome = zeros("i", 2)
        self._pulled_up = zeros("H", len(chain.words))
        self._period_ms = config["monitor.diagnostic_ms"]
        self._waited_ms = self._turn = 0

        self._clear_cells = command(ltc681x.CLRCELL)
        self._clear_status = command(ltc681x.CLRSTAT)
        self._pull_up = command(ltc681x.ADOW_UP, NORMAL_MODE)
        self._pull_down = command(ltc681x.ADOW_DOWN, NORMAL_MODE)
        self._overlap = command(ltc681x.ADOL, NORMAL_MODE)
        self._diagnose = command(ltc681x.DIAGN)
        aux_results = 6 if self._cell_groups == 4 else 10
        self._adc_tests = {
            test: (
                command(clear),
                [command(code, NORMAL_MODE, k) for k in (1, 2)],
                config[time],
                group,
                count,
            )
            for test, clear, code, time, group, count in (
                (_CELL_ADC, ltc681x.CLRCELL, ltc681x.CVST, "monitor.check_us", CELLS, 3 * self._cell_groups),
                (_AUX_ADC, ltc681x.CLRAUX, ltc681x.AXST, "monitor.aux_us", AUX, aux_results),
                (_STATUS_ADC, ltc681x.CLRSTAT, ltc681x.STATST, "monitor.status_us", STATUS, 4),
            )
        }
        self.restart()

    def restart(self) -> None:
        """This may not be the chain that was last tested."""
        self.due = self.owed = (1 << self._tests) - 1
        self._next = _OPEN_WIRE

    @micropython.native
    def advance(self, elapsed_ms: int) -> None:
        """Every other turn is the open-wire test's, since wires break more often than chips."""
        self._waited_ms += elapsed_ms
        if self._waited_ms >= self._period_ms:
            self._waited_ms = 0
            turn = self._turn
            self.due |= 1 << (_OPEN_WIRE if turn & 1 else 1 + (turn >> 1))
            self._turn = (turn + 1) % (2 * self._tests - 2)

    def run_next(self) -> None:
        """Run a test that is due. They take turns, so that none can hold up another."""
        test = self._next
        while not self.due >> test & 1:
            test = (test + 1) % self._tests
        self._next = (test + 1) % self._tests
        self._chain.begin()
        outcome = self._outcome
        outcome[_FAILED] = outcome[_UNKNOWN] = 0
        if test == _OPEN_WIRE:
            self._configuration.pause()  # a closed switch would hold an open pin in place
            self._test_wires()
            self._configuration.resume()
        elif test == _MULTIPLEXER:
            self._test_multiplexer()
        elif test == _OVERLAP:
            self._test_overlap()
        else:
            self._test_adc(test)
        self._conclude(test)

    def check_wires_now(self) -> None:
        """For a reading that looks like an open wire, before it is passed on. Bleeding must be paused."""
        self._outcome[_FAILED] = self._outcome[_UNKNOWN] = 0
        self._missed |= 1 << _OPEN_WIRE  # so that the reading is not trusted without a result
        self._test_wires()
        self._conclude(_OPEN_WIRE)

    def _conclude(self, test: int) -> None:
        bit = 1 << test
        failed, unknown = self._outcome[_FAILED], self._outcome[_UNKNOWN]
        before = self._failed[test]
        self._failed[test] = failed | before & unknown
        self.due = self.due | bit if unknown or failed & ~before else self.due & ~bit
        if unknown:
            self.owed |= self._missed & bit
            self._missed |= bit
        else:
            self.owed &= ~bit
            self._missed &= ~bit
        self.open_wire = self._failed[_OPEN_WIRE]
        self.self_test = 0
        for other in range(_CELL_ADC, self._tests):
            self.self_test |= self._failed[other]

    def _test_wires(self) -> None:
        chain = self._chain
        self._pull(self._pull_up, self._pulled_up)
        self._pull(self._pull_down, chain.words)
        find_open_pins(
            self._pulled_up, chain.words, self._masks, self.open_pins, self._outcome, chain.devices
        )

    def _pull(self, conversion: bytearray, words: ptr16) -> None:
        chain = self._chain
        for _ in range(self._runs - 1):
            chain.send(conversion, self._check_us)
        chain.send(self._clear_cells, 0)
        chain.send(conversion, self._check_us)
        chain.read(CELLS, self._cell_groups, words)

    def _test_adc(self, test: int) -> None:
        """The digital filters are fed two known bit streams, whose results set and clear every bit."""
        chain = self._chain
        clear, conversions, wait_us, group, count = self._adc_tests[test]
        for k in range(2):
            chain.send(clear, 0)
            chain.send(conversions[k], wait_us)
            chain.read(group, (count + 2) // 3, chain.words)
            match_pattern(chain.words, 3 * group, count, _PATTERNS[k], self._outcome, chain.devices)

    def _test_multiplexer(self) -> None:
        """Clearing sets MUXFAIL, so only a test that ran and passed can leave it low."""
        chain = self._chain
        for _ in range(2):  # a command that was lost looks like a failure
            chain.send(self._clear_status, 0)
            chain.send(self._diagnose, _DIAGN_US)
            chain.read(STATUS + 1, 1, chain.words)
            failed = 0
            for device in range(chain.devices):
                if chain.words[device * _WORDS + _HEALTH] & _MUXFAIL:
                    failed |= 1 << device
            if not failed:
                break
        self._outcome[_FAILED] = failed & ~chain.silent
        self._outcome[_UNKNOWN] = chain.silent

    def _test_overlap(self) -> None:
        chain = self._chain
        chain.send(self._clear_cells, 0)
        chain.send(self._overlap, self._check_us)
        for pair in range(self._overlaps):
            chain.read(CELLS + 2 * (pair + 1), 1, chain.words)
        match_pairs(chain.words, self._overlaps, self._outcome, chain.devices)
