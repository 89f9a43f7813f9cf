"""The monitors' self-tests and the open-wire test."""

from ubms.config import Config
from ubms.drivers import ltc681x
from ubms.drivers.ltc681x import AUX, CELLS, CONFIG, NORMAL_MODE, PATTERN, STATUS, Chain, Draft
from ubms.viper import const, micropython, ptr8, ptr16, ptr32

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.drivers.ltc681x import Script

# The tests. 1 to 3 are those of the cell, GPIO and status filters.
WIRES = const(0)
_MULTIPLEXER = const(4)
_OVERLAP = const(5)

# Slots of `outcome`, each a set of devices
FAILED = const(0)
UNKNOWN = const(1)

# Rooms that a test borrows in `Chain.words`
_PROOF = CONFIG  # for what it has cleared
_PULLED_UP = STATUS  # for a second set of cells, which overwrites the thermistors' results too
_GROUPS_TO_PULLED_UP = const(-6)  # from the cells

_NO_RESULT = const(0xFFFF)
_FIRST_PATTERN = const(0x9555)
_SECOND_PATTERN = const(0x6AAA)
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
    to_pulled_up = _GROUPS_TO_PULLED_UP * (2 + (devices << 2))
    end = 0
    for device in range(devices):
        first = end
        end = ends[device]
        least = _NO_RESULT
        most = 0 - _NO_RESULT
        codes = 0
        cell = first
        while end - cell:
            at = slots[cell]
            down = words[at]
            up = words[at + to_pulled_up]
            codes = up + 1 | down + 1 | codes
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
            at = slots[cell]
            if words[at + to_pulled_up] - words[at] < limit:
                pin = channels[cell - 1] + 1  # the pins of any spare channels above it are tied to it
        if words[slots[first] + to_pulled_up] < _NEAR_ZERO_100UV:
            pin = 0
        if pin >= 0:
            pins[device] = pin
            outcome[FAILED] = outcome[FAILED] | 1 << device
    return outcome[FAILED]


@micropython.viper
def match_pattern(words: ptr16, outcome: ptr32, group: int, results: int, pattern: int, devices: int) -> int:
    """Compare each device's results from this group on."""
    size = 2 + (devices << 2)
    result = 0
    while results - result:
        at = (group + result // 3) * size + 2 + result % 3
        device = 0
        while devices - device:
            if words[at] ^ pattern:
                verdict = UNKNOWN if words[at] + 1 >> 16 else FAILED
                outcome[verdict] = outcome[verdict] | 1 << device
            at += 4
            device += 1
        result += 1
    return outcome[FAILED]


class Checks:
    def __init__(self, config: Config, chain: Chain, slots: ptr16) -> None:
        self.open_pins = bytearray(chain.devices)
        self._chain = chain
        self._slots = slots
        channels = config["monitor.chip_channels"]
        _, cells_us, aux_us, status_us, _ = config.table("monitor.times_us")

        pulls = []
        for code, room in ((ltc681x.ADOW_UP, _PULLED_UP), (ltc681x.ADOW_DOWN, CELLS)):
            draft = Draft(chain)
            for _ in range(config["monitor.open_wire_runs"] - 1):
                draft.send(code + NORMAL_MODE, cells_us)
            draft.clear(CELLS, _PROOF).send(code + NORMAL_MODE, cells_us)
            pulls.append(draft.read(CELLS, channels // 3, room).script())
        self._pull_up, self._pull_down = pulls

        self._filters = (
            _filter_test(chain, ltc681x.CVST, cells_us, CELLS, channels),
            _filter_test(chain, ltc681x.AXST, aux_us, AUX, 6 if channels == 12 else 10),
            _filter_test(chain, ltc681x.STATST, status_us, STATUS, 4),
        )
        self._multiplexer = (
            Draft(chain).send(ltc681x.CLRSTAT).send(ltc681x.DIAGN, _DIAGN_US).read(STATUS + 1, 1).script()
        )

        # Each pair of readings lies at the start of group C or E.
        self._pairs = config["monitor.overlaps"]
        draft = Draft(chain).clear(CELLS + 2, _PROOF).send(ltc681x.ADOL + NORMAL_MODE, cells_us)
        for pair in range(1, self._pairs + 1):
            draft.read(CELLS + 2 * pair, 1)
        self._overlap = draft.script()
        self.count = _OVERLAP + 1 if self._pairs else _OVERLAP

    def run(self, test: int, outcome: ptr32) -> None:
        """Add to `outcome` the devices that fail the test, and those that give no result.

        Neither means anything for a device that the chain then has as silent or stale.
        """
        if test == WIRES:
            self._test_wires(outcome)
        elif test == _MULTIPLEXER:
            # A command that was lost looks like a failure, so a failure must show twice.
            outcome[FAILED] = self._failing_multiplexers() and self._failing_multiplexers()
        elif test == _OVERLAP:
            self._test_overlap(outcome)
        else:
            self._test_filters(self._filters[test - 1], outcome)

    def _test_wires(self, outcome: ptr32) -> None:
        """Bleeding must be paused, since a closed switch holds an open pin in place."""
        chain = self._chain
        chain.run(self._pull_up)
        chain.run(self._pull_down)
        find_open_pins(
            chain.words, self._slots, chain.ends, chain.channels, self.open_pins, outcome, chain.devices
        )

    def _test_filters(self, test: "tuple[Script, Script, int, int]", outcome: ptr32) -> None:
        """The digital filters are fed two known bit streams, whose results set and clear every bit."""
        chain = self._chain
        first, second, group, results = test
        chain.run(first)
        match_pattern(chain.words, outcome, group, results, _FIRST_PATTERN, chain.devices)
        chain.run(second)
        match_pattern(chain.words, outcome, group, results, _SECOND_PATTERN, chain.devices)

    def _failing_multiplexers(self) -> int:
        """Clearing sets MUXFAIL, so only a test that ran and passed can leave it low."""
        chain = self._chain
        chain.run(self._multiplexer)
        flags = chain.slot(0, STATUS + 1, 2)
        failed = 0
        for device in range(chain.devices):
            if chain.words[flags + 4 * device] & _MUXFAIL:
                failed |= 1 << device
        return failed

    def _test_overlap(self, outcome: ptr32) -> None:
        """Two ADCs convert the same cell at the same time, and must agree."""
        chain = self._chain
        words = chain.words
        chain.run(self._overlap)
        for pair in range(1, self._pairs + 1):
            at = chain.slot(0, CELLS + 2 * pair, 0)
            for device in range(chain.devices):
                one = words[at]
                other = words[at + 1]
                if one == _NO_RESULT or other == _NO_RESULT:
                    outcome[UNKNOWN] |= 1 << device
                elif not -_OVERLAP_100UV <= one - other <= _OVERLAP_100UV:
                    outcome[FAILED] |= 1 << device
                at += 4


def _filter_test(
    chain: Chain, code: int, wait_us: int, group: int, results: int
) -> "tuple[Script, Script, int, int]":
    first, second = [
        Draft(chain)
        .clear(group, _PROOF)
        .send(code + NORMAL_MODE + pattern * PATTERN, wait_us)
        .read(group, (results + 2) // 3)
        .script()
        for pattern in (1, 2)
    ]
    return first, second, group, results
