"""Runs the table of faults: delays, releases and latches, and from them the permissions."""

from ubms.config import Config
from ubms.core import events
from ubms.core.faults import BALANCE, CHARGE, DEEP_DISCHARGE, DISCHARGE, FAULTS, ROWS
from ubms.viper import PAD, const, micropython, ptr8, ptr32, zeros

UNKNOWN = const(-0x3FFFFFFF)  # in place of a value that could not be measured

_FORGIVE_MS = const(600_000)  # this long with nothing blocked, and earlier trips no longer count to a latch
_WARNING_HOLD_MS = const(3000)

_CLEAR = const(0)
_WARNING = const(1)
_TRIPPED = const(2)
_LATCHED = const(3)

# Slots of a fault's rule. Its levels are multiplied by its sign, so that above is always worse.
_SIGN = const(0)
_TRIP_LEVEL = const(1)
_WARN_LEVEL = const(2)
_RELEASE_LEVEL = const(3)
_DELAY_MS = const(4)
_RELEASE_MS = const(5)
_LATCH = const(6)
_BLOCKS = const(7)
_RULE = const(8)

# Slots of a fault's timers
_BEYOND_MS = const(0)
_INSIDE_MS = const(1)
_TRIPS = const(2)
_TIMERS = const(3)

# Slots of the verdict
_BLOCKED = const(0)
_FAULT_COUNT = const(1)
_WARNING_COUNT = const(2)


@micropython.viper
def judge(
    values: ptr32, rules: ptr32, timers: ptr32, levels: ptr8, new: ptr8, verdict: ptr32,
    count: int, elapsed_ms: int, first: int,
) -> int:  # fmt: skip
    """Advance every fault by one tick. Mark those that trip in `new`, and return how many did.

    Time beyond the limit leaks away at half the rate at which it builds, so a fault that comes and goes
    still trips. While a value is unknown nothing releases, and a fault that was building goes on building
    unless it would latch. On the `first` tick no fault that can release waits for its delay. Timers stop
    at their delay, so none passes 2^17 + 60,000.
    """
    pad = int(PAD)
    blocked = 0
    faults = 0
    warnings = 0
    news = 0
    for row in range(count):
        rule = row * _RULE
        timer = row * _TIMERS
        level = levels[row]
        value = values[row] << pad >> pad
        known = value != UNKNOWN
        value *= rules[rule + _SIGN] << pad >> pad
        beyond_ms = timers[timer + _BEYOND_MS]
        if level == _CLEAR and beyond_ms == 0:  # noqa: SIM102
            if value <= rules[rule + _WARN_LEVEL] << pad >> pad or not known:
                continue

        inside_ms = timers[timer + _INSIDE_MS]
        if level >= _TRIPPED:
            if known and value <= rules[rule + _RELEASE_LEVEL] << pad >> pad:
                if inside_ms < rules[rule + _RELEASE_MS]:
                    inside_ms += elapsed_ms
                if level == _TRIPPED and inside_ms >= rules[rule + _RELEASE_MS]:
                    level = _CLEAR
                    inside_ms = 0
            else:
                inside_ms = 0
        else:
            latch = rules[rule + _LATCH]
            if known:
                beyond = value > rules[rule + _TRIP_LEVEL] << pad >> pad
            else:
                beyond = beyond_ms > 0 and timers[timer + _TRIPS] + 1 != latch
            if beyond:
                beyond_ms += elapsed_ms
            elif known:
                beyond_ms -= elapsed_ms + 1 >> 1
                if beyond_ms < 0:
                    beyond_ms = 0

            if beyond and (beyond_ms >= rules[rule + _DELAY_MS] or (first != 0 and latch != 1)):
                level = _TRIPPED
                if latch != 0:
                    if timers[timer + _TRIPS] + 1 >= latch:
                        level = _LATCHED
                    else:
                        timers[timer + _TRIPS] += 1
                beyond_ms = 0
                inside_ms = 0
                new[row] = 1
                news += 1
            elif beyond_ms > 0 or (known and value > rules[rule + _WARN_LEVEL] << pad >> pad):
                level = _WARNING
                inside_ms = 0
            else:
                inside_ms += elapsed_ms
                if inside_ms >= _WARNING_HOLD_MS:
                    level = _CLEAR
                    inside_ms = 0

        levels[row] = level
        timers[timer + _BEYOND_MS] = beyond_ms
        timers[timer + _INSIDE_MS] = inside_ms
        if level >= _TRIPPED:
            blocked |= rules[rule + _BLOCKS]
            faults += 1
        elif level == _WARNING:
            warnings += 1
    verdict[_BLOCKED] = blocked
    verdict[_FAULT_COUNT] = faults
    verdict[_WARNING_COUNT] = warnings
    return news


class Protection:
    """Takes one value and one place for each row of the table, from `symptoms`."""

    def __init__(self, config: Config, log: events.EventLog) -> None:
        self._log = log
        self._rules = zeros("i", _RULE * ROWS)
        self._new = bytearray(ROWS)
        self._verdict = zeros("i", 3)
        self.levels = bytearray(ROWS)
        self.timers = zeros("i", _TIMERS * ROWS)
        self.started = False  # there has been one whole, valid reading
        self.unblocked_ms = 0
        self.faults = self.warnings = 0
        self.charge_ok = self.discharge_ok = self.balance_ok = self.equalize_ok = False
        self.configure(config)

    def configure(self, config: Config) -> None:
        for row, fault in enumerate(FAULTS):
            trip = fault.sign * config[fault.limit] if fault.limit else 0
            working = fault.sign * config[fault.warn] if fault.warn else trip
            rule = row * _RULE
            self._rules[rule + _SIGN] = fault.sign
            self._rules[rule + _TRIP_LEVEL] = trip
            self._rules[rule + _WARN_LEVEL] = (working + trip) // 2 if fault.warn else trip - fault.margin
            self._rules[rule + _RELEASE_LEVEL] = min(working, trip - fault.margin)
            self._rules[rule + _DELAY_MS] = fault.delay_ms
            self._rules[rule + _RELEASE_MS] = fault.release_ms
            self._rules[rule + _LATCH] = fault.latch
            self._rules[rule + _BLOCKS] = fault.blocks

    def step(self, values: ptr32, places: ptr32, elapsed_ms: int, valid: bool) -> None:
        first = 1 if valid and not self.started else 0
        if valid:
            self.started = True
        levels = self.levels
        verdict = self._verdict
        if judge(
            values, self._rules, self.timers, levels, self._new, verdict, len(levels), elapsed_ms, first
        ):
            for row in range(len(levels)):
                if self._new[row]:
                    self._new[row] = 0
                    self.log_trip(row, places[row], values[row])

        self.faults = verdict[_FAULT_COUNT]
        self.warnings = verdict[_WARNING_COUNT]
        blocked = verdict[_BLOCKED] if self.started else CHARGE | DISCHARGE | BALANCE
        if self.timers[DEEP_DISCHARGE * _TIMERS + _BEYOND_MS]:
            blocked |= CHARGE  # or a charger would lift the cell out of the latch's reach
        if not valid:  # nothing is permitted anew on readings that cannot be believed
            blocked |= (0 if self.charge_ok else CHARGE) | (0 if self.discharge_ok else DISCHARGE)
        self.charge_ok = not blocked & CHARGE
        self.discharge_ok = not blocked & DISCHARGE
        self.balance_ok = not blocked & BALANCE
        self.equalize_ok = not blocked

        if blocked:
            self.unblocked_ms = 0
        elif self.unblocked_ms < _FORGIVE_MS:
            self.unblocked_ms += elapsed_ms
            if self.unblocked_ms >= _FORGIVE_MS:
                for row in range(len(levels)):
                    self.timers[row * _TIMERS + _TRIPS] = 0

    def log_trip(self, row: int, place: int, value: int) -> None:
        limit = self._rules[row * _RULE + _TRIP_LEVEL] * self._rules[row * _RULE + _SIGN]
        if value == UNKNOWN:  # it was last seen beyond the limit, and then could not be read
            place = 0
            value = limit
        self._log.add(events.LATCH if self.levels[row] == _LATCHED else events.TRIP, row, place, value, limit)

    def clear(self) -> None:
        """Release each latch whose cause has been gone for the fault's release time."""
        for row in range(len(self.levels)):
            inside_ms = self.timers[row * _TIMERS + _INSIDE_MS]
            if self.levels[row] == _LATCHED and inside_ms >= FAULTS[row].release_ms:
                self.levels[row] = _CLEAR
                self.timers[row * _TIMERS + _INSIDE_MS] = 0
                self.timers[row * _TIMERS + _TRIPS] = 0
                self._log.add(events.CLEAR, row, 0, 0, 0)
