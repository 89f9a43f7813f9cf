"""Both kinds of balancing as one: move energy first, and bleed only what the ring cannot move."""

from ubms.core.ledger import Ledger
from ubms.core.levels import Levels
from ubms.core.modes import AT_FLOOR, BLEEDING, BLOCKED, CAPPED, HOT, MOVING, WORDS
from ubms.core.passive import NO_RING, Passive
from ubms.viper import const, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.config import Config
    from ubms.core.estimator import Estimator
    from ubms.core.readings import Readings
    from ubms.sample import Sample

_RING_SHIFT = const(5)  # `status` holds the agent's branch, and above it the ring's state
_LATE_MS = const(5000)
_LONGEST_PERIOD_MS = const(60_000)
_MOST_HUNDREDTHS_C = const(10_000)
_COOLED_BY_DK = const(50)
_NEW_MODE = const(-1)  # in place of an interlock

# The work on fresh estimates. Each part has a tick while the estimator is idle, if there are enough.
_COUNT = const(1)
_SURVEY = const(2)
_DECIDE = const(4)
_SPARE_TICKS = const(8)


def explain(status: int) -> "tuple[str, str]":
    """A balancer's `status` in words: the passive agent's, and the ring's."""
    return WORDS[min(status & 31, MOVING)], WORDS[min(status >> _RING_SHIFT & 31, MOVING)]


def _about(seconds: int) -> str:
    minutes = seconds // 60 + 1
    return f"about {minutes} min left" if minutes < 100 else f"about {(minutes + 30) // 60} h left"


class Balancer:
    """Cells and modules that are named count from 1, and 0 is none."""

    def __init__(self, config: "Config") -> None:
        self.duty = zeros("H", config["modules"])
        self.current_ua = zeros("i", config["cells"])  # into each cell, from now until the next tick
        self.ledger = Ledger(config)
        self.levels = Levels(config)
        self.passive = Passive(config, self.levels, self.ledger.level, self.current_ua)
        self.ring = None
        if config["flyback.enabled"]:
            from ubms.core.flyback import Flyback  # code takes RAM, so only a board with a ring loads it

            self.ring = Flyback(config, self)
        self.bleed = self.passive.bleeders.bleed
        self.fan = self.passive.fans.fan
        self.status = self.next_work = 0
        self.age_ms = self.period_ms = 0  # the age of the last estimate, and that of the one it replaced
        self.barred = 0  # the interlock that holds: BLOCKED, AT_FLOOR or HOT
        self.heeded = 0  # the one that the outputs have been brought in line with
        self._equalize = False
        self.hot_dk = self._max_dk = config["passive.enabled"] and config["passive.max_dk"]  # lower while hot
        self.hot_die_dk = self._max_die_dk = config["passive.enabled"] and config["passive.max_die_dk"]
        self.busy = False
        self.flowing = False  # `current_ua` is not all zeros
        self.silent_module = self.refused_module = self.capped_cell = self.stray_cell = 0
        self._fitted = config["passive.enabled"] or config["flyback.enabled"]
        self._rated_mah = config["cell.capacity_mah"]
        hurried = config["estimate_ms"] < _SPARE_TICKS * config["tick_ms"]
        self._first_work = _COUNT | _SURVEY | _DECIDE if hurried else _COUNT
        self._stale_ms = 2 * max(config["estimate_ms"], config["tick_ms"]) + _LATE_MS
        self.configure(config)

    def configure(self, config: "Config") -> None:
        self._floor_100uv = config["limit.floor_100uv"]
        self.ledger.configure(config)
        self.levels.configure(config)
        mode = self.passive.mode
        self.passive.configure(config)
        if self.passive.mode != mode:
            self.heeded = _NEW_MODE
        if self.ring:
            self.ring.configure(config)

    def step(
        self,
        sample: "Sample",
        readings: "Readings",
        estimator: "Estimator",
        allowed: bool,
        equalize: bool = True,
    ) -> None:
        """`allowed` false switches everything off in this tick, and `equalize` false the ring."""
        # Most ticks end here. It has no locals, as a frame of one word more would come from the heap.
        self.age_ms += sample.elapsed_ms
        if estimator.fresh:
            self.period_ms = min(self.age_ms, _LONGEST_PERIOD_MS)
            self.age_ms = 0
            self.next_work = self.next_work or self._first_work
        if self.age_ms >= self._stale_ms:
            self.age_ms = self._stale_ms
            self.barred = BLOCKED
        elif not (allowed and readings.valid and estimator.ready):
            self.barred = BLOCKED
        elif readings.low_100uv < self._floor_100uv:
            self.barred = AT_FLOOR
        elif readings.hot_dk >= self.hot_dk or sample.die_dk >= self.hot_die_dk:
            self.barred = HOT
        else:
            self.barred = 0
        if self.next_work or self.ring or self.barred != self.heeded:
            self._equalize = equalize
            self._work(sample, readings, estimator)
        elif self.busy:
            self.busy = False

    def _work(self, sample: "Sample", readings: "Readings", estimator: "Estimator") -> None:
        barred = self.barred
        work = self.next_work if barred != BLOCKED and self._fitted else 0
        self.next_work = work << 1 if work < _DECIDE else 0
        self.busy = work != 0
        agent, ring = self.passive, self.ring
        may_cool = not barred or barred == HOT
        changed = False
        if barred != self.heeded:
            self.heeded = barred
            if may_cool:
                margin_dk = barred and _COOLED_BY_DK
                self.hot_dk = self._max_dk - margin_dk
                self.hot_die_dk = self._max_die_dk - margin_dk
            if barred and agent.mode:
                agent.branch = barred
            changed = self.flowing
            agent.bleeders.count = 0

        if work & (_COUNT | _SURVEY):
            ledger, levels = self.ledger, self.levels
            # Under C/100 a current may be the sensor's offset, and counts as none.
            hundredths_c = min(abs(sample.current_ma) * 100 // self._rated_mah, _MOST_HUNDREDTHS_C)
            if work & _COUNT:
                if not levels.settled:
                    ledger.size = 0  # or it would take the filters' settling for hysteresis
                ledger.step(estimator, self.current_ua, self.flowing, hundredths_c, levels.plain_ppm)
            if work & _SURVEY:
                if not levels.doubt_ppm:  # the first survey: the load before a restart is in the estimates
                    hundredths_c = max(hundredths_c, estimator.restored_load * 100 >> 10)
                levels.step(sample, readings, ledger.level, estimator.sigmas, hundredths_c)
                self.stray_cell = levels.stray_cell
        if ring and ring.step(sample, readings, work & _SURVEY != 0, self._equalize and barred != BLOCKED):
            changed = True
        if work & _SURVEY:
            ring_ppm = ring.keeps_ppm() if ring else NO_RING
            agent.take_aim(sample, readings, estimator, ring_ppm, self.period_ms)
        if work & _DECIDE:
            agent.decide(sample.cell_100uv, barred)

        if changed or work & _DECIDE:
            bleeders = agent.bleeders
            agent.fans.switch(sample.temp_dk, may_cool, bleeders.count)
            bleeders.draw(sample.cell_100uv, readings, work & _DECIDE and self.period_ms)
            self.capped_cell = bleeders.capped_cell
            self.flowing = bleeders.count + agent.fans.count > 0
            if ring and ring.state == MOVING:
                ring.windings.add_currents(self.current_ua, sample.cell_100uv)
                self.flowing = True
        self.status = agent.branch | ring.state << _RING_SHIFT if ring else agent.branch

    def clear(self) -> None:
        """The operator has seen the pack: forget a capped, slipping or stuck cell, and a silent module."""
        self.passive.bleeders.clear()
        self.levels.clear()
        if self.ring:
            self.ring.clear()
        self.capped_cell = self.silent_module = 0

    def describe(self) -> str:
        agent = self.passive
        bleeders, ring = explain(self.status)
        if agent.branch == BLEEDING:
            count = agent.bleeders.count
            bleeders += f" {count} cell{'' if count == 1 else 's'}, {_about(agent.seconds_left())}"
        elif agent.branch == CAPPED:
            bleeders += f" (cell {self.capped_cell})"
        if agent.fans.count:
            bleeders += f", fans on: {agent.fans.count}"
        stray = f" (cell {self.stray_cell})" if self.stray_cell else ""
        if not self.ring:
            return f"bleeders: {bleeders}{stray}"
        if self.ring.state == MOVING:
            ring += (
                f", {_about(self.ring.seconds_left())}" if self.ring.busiest_ppm else " inside the modules"
            )
        elif self.refused_module or self.silent_module:
            ring += f" (module {self.refused_module or self.silent_module})"
        return f"bleeders: {bleeders}; equalizers: {ring}{stray}"
