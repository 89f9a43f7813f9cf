"""The monitors' self-tests and the open-wire test.

Each test's `run` adds to `outcome` the devices that failed it and those that gave no result.
"""

from array import array

from ubms.config import Config
from ubms.drivers import ltc681x
from ubms.drivers.ltc681x import CELLS, NORMAL_MODE, PULLED_UP, STATUS, Chain, Script, command, slot
from ubms.viper import const, micropython, ptr8, ptr16, ptr32

# Slots of `outcome`, each a set of devices
FAILED = const(0)
UNKNOWN = const(1)

_GROUP = const(66)  # words from one register group to the next: see ltc681x.slot
_TO_PULLED_UP = const(14 * _GROUP)
_NO_RESULT = const(0xFFFF)
_PATTERNS = (0x9555, 0x6AAA)
_MUXFAIL = const(0x200)
_OPEN_100UV = const(4000)
_NEAR_ZERO_100UV = const(500)
_OVERLAP_100UV = const(50)
_DIAGN_US = const(500)


@micropython.viper
def find_open_pins(
    words: ptr16, slots: ptr16, ends: ptr16, channels: ptr8, pins: ptr8, outcome: ptr32, devices: int
) -> int:
    """Name each device's lowest open pin, from its cells with all pins pulled up and then down.

    An open pin follows the pull, so the cell above it reads over 400 mV lower when pulled up. A step in
    the load between the two readings moves all the cells alike, and is taken off first. The end pins
    cannot pass the supply: there the cell reads zero.
    """
    to_pulled_up = _TO_PULLED_UP
    end = 0
    for device in range(devices):
        first = end
        end = ends[device]
        least = _NO_RESULT
        most = 0 - _NO_RESULT
        codes = 0
        cell = first
        while end - cell:
            down = words[slots[cell]]
            up = words[slots[cell] + to_pulled_up]
            codes |= up + 1 | down + 1
            change = up - down
            if change < least:
                least = change
            if change > most:
                most = change
            cell += 1
        if codes >> 16:
            outcome[UNKNOWN] = outcome[UNKNOWN] | 1 << device
            continue

        pin = -1
        if words[slots[end - 1]] < _NEAR_ZERO_100UV:
            pin = channels[end - 1] + 1
        limit = (most if most < 0 else 0) - _OPEN_100UV
        while least < limit and cell > first + 1:
            cell -= 1
            if words[slots[cell] + to_pulled_up] - words[slots[cell]] < limit:
                pin = channels[cell - 1] + 1  # the pins of any spare channels above it are tied to it
        if words[slots[first] + to_pulled_up] < _NEAR_ZERO_100UV:
            pin = 0
        if pin >= 0:
            pins[device] = pin
            outcome[FAILED] = outcome[FAILED] | 1 << device
    return outcome[FAILED]


@micropython.viper
def match_pattern(words: ptr16, slots: ptr16, count: int, pattern: int, outcome: ptr32, devices: int) -> int:
    """`slots` are the nearest device's."""
    for k in range(count):
        at = slots[k]
        device = 0
        while devices - device:
            if words[at] ^ pattern:
                verdict = UNKNOWN if words[at] == _NO_RESULT else FAILED
                outcome[verdict] = outcome[verdict] | 1 << device
            at += 4
            device += 1
    return outcome[FAILED]


class OpenWireTest:
    """Bleeding must be paused, since a closed switch holds an open pin in place."""

    def __init__(self, config: Config, chain: Chain, slots: ptr16) -> None:
        self.pins = bytearray(chain.devices)
        self._chain = chain
        self._slots = slots
        self._pulls = []
        wait_us = config.table("monitor.times_us")[1]
        for code, group in ((ltc681x.ADOW_UP, PULLED_UP), (ltc681x.ADOW_DOWN, CELLS)):
            script, pull = Script(chain), command(code, NORMAL_MODE)
            for _ in range(config["monitor.open_wire_runs"] - 1):
                script.send(pull, wait_us)
            script.send(command(ltc681x.CLRCELL)).send(pull, wait_us)
            self._pulls.append(script.read(group, config["monitor.chip_channels"] // 3))

    def run(self, outcome: ptr32) -> None:
        chain = self._chain
        for script in self._pulls:
            chain.run(script)
        find_open_pins(
            chain.words, self._slots, chain.ends, chain.channels, self.pins, outcome, chain.devices
        )


class AdcTest:
    """The digital filters are fed two known bit streams, whose results set and clear every bit."""

    def __init__(self, chain: Chain, clear: int, test: int, wait_us: int, group: int, results: int) -> None:
        self._chain = chain
        self._slots = array("H", [slot(0, group, result) for result in range(results)])
        self._count = results
        self._scripts = [
            Script(chain).send(command(clear)).send(command(test, NORMAL_MODE, pattern), wait_us)
            for pattern in (1, 2)
        ]
        for script in self._scripts:
            script.read(group, (results + 2) // 3)

    def run(self, outcome: ptr32) -> None:
        chain = self._chain
        for k in range(2):
            chain.run(self._scripts[k])
            match_pattern(chain.words, self._slots, self._count, _PATTERNS[k], outcome, chain.devices)


class MultiplexerTest:
    """Clearing sets MUXFAIL, so only a test that ran and passed can leave it low."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._script = Script(chain).send(command(ltc681x.CLRSTAT)).send(command(ltc681x.DIAGN), _DIAGN_US)
        self._script.read(STATUS + 1, 1)
        self._flags = slot(0, STATUS + 1, 2)

    def run(self, outcome: ptr32) -> None:
        # A command that was lost looks like a failure, so a failure must show twice.
        failed = self._failing() and self._failing()
        outcome[FAILED] = failed & ~self._chain.silent
        outcome[UNKNOWN] = self._chain.silent

    def _failing(self) -> int:
        chain = self._chain
        chain.run(self._script)
        failed = 0
        for device in range(chain.devices):
            if chain.words[self._flags + 4 * device] & _MUXFAIL:
                failed |= 1 << device
        return failed


class OverlapTest:
    """Two ADCs convert the same cell at the same time, and must agree."""

    def __init__(self, chain: Chain, pairs: int, wait_us: int) -> None:
        self._chain = chain
        self._script = Script(chain).send(command(ltc681x.CLRCELL))
        self._script.send(command(ltc681x.ADOL, NORMAL_MODE), wait_us)
        for pair in range(1, pairs + 1):
            self._script.read(CELLS + 2 * pair, 1)  # each lies at the start of group C or E

    def run(self, outcome: ptr32) -> None:
        chain = self._chain
        words = chain.words
        chain.run(self._script)
        for group in self._script.groups:
            at = group * _GROUP + 2
            for device in range(chain.devices):
                one = words[at]
                other = words[at + 1]
                if one == _NO_RESULT or other == _NO_RESULT:
                    outcome[UNKNOWN] |= 1 << device
                elif not -_OVERLAP_100UV <= one - other <= _OVERLAP_100UV:
                    outcome[FAILED] |= 1 << device
                at += 4
