"""When each of the monitors' tests runs, one in a tick, and what their results add up to.

A new failure counts at once and is soon tested again, so that a glitch clears. A test that twice gives
no result is owed, and the chain is not trusted while any is.
"""

from ubms.config import Config
from ubms.drivers.ltc681x import Chain
from ubms.drivers.ltc681x_checks import FAILED, UNKNOWN, WIRES, Checks
from ubms.drivers.ltc681x_config import Configuration
from ubms.viper import zeros


class Diagnostics:
    def __init__(self, config: Config, chain: Chain, configuration: Configuration, checks: Checks) -> None:
        self.open_wire = 0  # devices
        self.open_pins = checks.open_pins
        self.self_test = 0  # devices
        self.due = 0  # tests to run without waiting, a bit each
        self.owed = 0
        self._chain = chain
        self._configuration = configuration
        self._checks = checks
        self._count = checks.count
        self._failed = zeros("i", self._count)
        self._missed = 0  # tests whose last run left some device without a result
        self._outcome = zeros("i", 2)
        self._period_ms = config["monitor.diagnostic_ms"]
        self._waited_ms = self._turn = self._next = 0
        self.restart()

    def restart(self) -> None:
        """This may not be the chain that was last tested."""
        self.due = self.owed = (1 << self._count) - 1
        self._next = WIRES

    def advance(self, elapsed_ms: int) -> None:
        """Every other turn is the open-wire test's, since wires break more often than chips."""
        self._waited_ms += elapsed_ms
        if self._waited_ms >= self._period_ms:
            self._waited_ms %= self._period_ms
            turn = self._turn
            self.due |= 1 << (WIRES if turn & 1 else 1 + (turn >> 1))
            self._turn = (turn + 1) % (2 * self._count - 2)

    def run_next(self) -> None:
        """Run a test that is due. They take turns, so that none can hold up another."""
        test = self._next
        while not self.due >> test & 1:
            test = (test + 1) % self._count
        self._next = (test + 1) % self._count
        self._chain.begin()
        if test == WIRES:
            self._configuration.pause()
        self._run(test)
        if test == WIRES:
            self._configuration.resume()

    def check_wires_now(self) -> bool:
        """For a reading that looks like an open wire, before it is passed on. Bleeding must be paused.

        Returns False if the test is due again.
        """
        self._missed |= 1 << WIRES  # so that the reading is not trusted without a result
        self._run(WIRES)
        return not self.due & 1 << WIRES

    def _run(self, test: int) -> None:
        outcome = self._outcome
        outcome[FAILED] = outcome[UNKNOWN] = self._chain.stale = 0
        self._checks.run(test, outcome)
        # Old results neither pass nor fail a test, and nor do those of a device that may be bleeding. One
        # that lacks any result may have been converting still, and then gives a late result as the next.
        unknown = outcome[UNKNOWN] | self._chain.stale | self._chain.silent | self._configuration.stuck
        self._note(test, outcome[FAILED] & ~unknown, unknown)

    def _note(self, test: int, failed: int, unknown: int) -> None:
        bit = 1 << test
        before = self._failed[test]
        self._failed[test] = failed | before & unknown
        self.due = self.due | bit if unknown or failed & ~before else self.due & ~bit
        if unknown:
            self.owed |= self._missed & bit
            self._missed |= bit
        else:
            self.owed &= ~bit
            self._missed &= ~bit
        if failed or before:
            self.open_wire = self._failed[WIRES]
            self.self_test = 0
            test = WIRES + 1
            while test < self._count:  # a `for` would put this call's frame on the heap
                self.self_test |= self._failed[test]
                test += 1
