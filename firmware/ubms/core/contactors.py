"""A main contactor with precharge, and a signal each to the charger and the load.

A contactor cannot block one direction alone. It stays closed while either is permitted, and the signals
tell the equipment which. If forbidden current goes on, that is a fault that opens it; the fault's
release closes it again, so that an empty pack can be charged, until the third trip latches.
"""

from ubms.config import Config
from ubms.core.protection import Protection
from ubms.core.readings import Readings
from ubms.core.switches import Switches
from ubms.sample import FEEDBACK_CLOSED, Sample
from ubms.viper import const

# Stages
OPEN = const(0)
PRECHARGING = const(1)
CLOSING = const(2)  # both are closed, while the main contacts stop bouncing
CLOSED = const(3)
STAGES = ("open", "precharging", "closing", "closed")

_CLOSING_MS = const(200)
_REST_MS = const(5000)  # open, before the next try: the precharge resistor cools


class Contactors(Switches):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.connected = False
        self.stage = OPEN
        self.failures = 0

    def configure(self, config: Config) -> None:
        super().configure(config)
        self._timeout_ms = config["switches.precharge_ms"]
        self._within_pct = 100 - config["switches.precharge_pct"]
        self._tries = config["switches.precharge_tries"]
        self._has_feedback = config["switches.has_feedback"]

    def step(self, sample: Sample, readings: Readings, protection: Protection) -> None:
        if self.wait_ms:
            self.wait_ms = max(self.wait_ms - sample.elapsed_ms, 0)
        self.precharge_failed = False
        if self._has_feedback and self._obeyed:
            closed = sample.flags & FEEDBACK_CLOSED != 0
            self.welded = closed and not self.main_contactor
            self.stuck_open = not closed and self.main_contactor

        if protection.charge_ok or protection.discharge_ok:
            if self.stage != CLOSED:
                self._close(sample, readings)
        elif self.stage == PRECHARGING:
            self._give_up()
        elif self.stage != OPEN:
            self._enter(OPEN, _REST_MS)

        stage = self.stage
        self.precharge = stage == PRECHARGING or stage == CLOSING
        self.main_contactor = stage >= CLOSING
        self.connected = stage == CLOSED
        self.charge_switch = self.connected and protection.charge_ok
        self.discharge_switch = self.connected and protection.discharge_ok
        self._watch_current(sample, readings, protection)

    def _close(self, sample: Sample, readings: Readings) -> None:
        if self.stage == OPEN:
            if self.failures >= self._tries:  # the fault was cleared
                self.failures = 0
            if not self.wait_ms and readings.valid and not self.welded:
                self._enter(PRECHARGING, self._timeout_ms)
        elif self.stage == PRECHARGING:
            pack_mv = readings.pack_100uv // 10
            charged = abs(pack_mv - sample.load_mv) <= pack_mv * self._within_pct // 100
            if readings.valid and (charged or not self._obeyed):
                self._enter(CLOSING, _CLOSING_MS)
            elif not self.wait_ms:
                self._give_up()
        elif self.stage == CLOSING and not self.wait_ms and not self.stuck_open:
            self.failures = 0
            self._enter(CLOSED, 0)

    def _give_up(self) -> None:
        self.failures += 1
        self.precharge_failed = self.failures >= self._tries
        self._enter(OPEN, _REST_MS)

    def _enter(self, stage: int, wait_ms: int) -> None:
        self.stage = stage
        self.wait_ms = wait_ms

    def _watch_current(self, sample: Sample, readings: Readings, protection: Protection) -> None:
        """A trickle too small to count as flowing is forbidden too, once it has added up."""
        self._count_forbidden(sample, protection, readings.current_valid)
        current_ma = sample.current_ma if readings.current_valid and not self.precharge else 0
        self.forbidden = self.forbidden_mc >= self._most_mc or self._is_forbidden(current_ma, protection)
