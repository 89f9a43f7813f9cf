"""Both kinds of balancing as one: move energy first, and bleed only what the ring cannot move."""

from ubms.core.ledger import Ledger
from ubms.core.levels import Levels
from ubms.core.modes import BLEEDING, BLOCKED, CAPPED, MOVING, OFF, STALLED, WORDS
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

# The work on fresh estimates. A large pack's takes a tick for each part, while the estimator is idle.
_COUNT = const(1)
_SURVEY = const(2)
_DECIDE = const(4)
_SMALL_PACK = const(32)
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
        self.passive = Passive(config)
        self.ring = None
        if config["flyback.enabled"]:
            from ubms.core.flyback import Flyback  # code takes RAM, so only a board with a ring loads it

            self.ring = Flyback(config, self.duty)
        self.bleed = self.passive.bleeders.bleed
        self.fan = self.passive.fans.fan
        self.status = self.age_ms = 0  # the age is that of the last decision
        self.busy = False
        self.next_work = 0
        self.flowing = False  # `current_ua` is not all zeros
        self.silent_module = self.refused_module = self.capped_cell = self.stray_cell = 0
        self._fitted = config["passive.enabled"] or config["flyback.enabled"]
        hurried = config["cells"] <= _SMALL_PACK or config["estimate_ms"] < _SPARE_TICKS * config["tick_ms"]
        self._first_work = _COUNT | _SURVEY | _DECIDE if hurried else _COUNT
        self._stale_ms = 2 * max(config["estimate_ms"], config["tick_ms"]) + _LATE_MS

    def configure(self, config: "Config") -> None:
        self.ledger.configure(config)
        self.levels.configure(config)
        self.passive.configure(config)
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
        if not self._fitted:
            return
        agent = self.passive
        ring = self.ring
        if estimator.fresh:
            self.age_ms = 0
        elif self.age_ms < self._stale_ms:
            self.age_ms += sample.elapsed_ms
        sound = allowed and readings.valid and estimator.ready and self.age_ms < self._stale_ms
        work = (self._first_work if estimator.fresh else self.next_work) if sound else 0
        self.next_work = work << 1 if work < _DECIDE else 0
        self.busy = work != 0
        changed = agent.guard(sample, readings) if sound else self.flowing
        if not sound:
            agent.halt(BLOCKED)
        ledger, levels = self.ledger, self.levels
        if work & _COUNT:
            if not levels.settled:
                ledger.close()  # or it would take the filters' settling for hysteresis
            ledger.step(estimator, self.current_ua, self.flowing, sample.current_ma, levels.plain_ppm)
        soc_ppm = ledger.level_ppm if ledger.size else estimator.soc_ppm
        if work & _SURVEY:
            levels.step(sample, readings, soc_ppm, estimator.sigma_ppm)
            self.stray_cell = levels.stray_cell

        ring_ppm = NO_RING
        state = OFF
        if ring:
            changed = changed or ring.state == MOVING
            if sound and equalize:
                ring.step(
                    sample,
                    readings,
                    levels,
                    work & _SURVEY != 0,
                    not (agent.bleeders.count or agent.fans.count),
                )
            else:
                ring.halt(BLOCKED)
            state = ring.state
            self.refused_module = ring.refused_module
            if ring.response.silent_module != self.silent_module:
                self.silent_module = ring.response.silent_module
                ledger.close()  # it has counted charge that never moved
            if work and state >= STALLED:
                ring_ppm = ring.keeps_ppm(levels)
        if work & _DECIDE:
            agent.decide(sample, readings, soc_ppm, estimator.capacity_mah, levels, ring_ppm)
            self.capped_cell = agent.bleeders.capped_cell

        if changed or work & _DECIDE or state == MOVING:
            self._count_currents(sample, readings, state == MOVING)
        self.status = agent.branch | state << _RING_SHIFT

    def _count_currents(self, sample: "Sample", readings: "Readings", moving: bool) -> None:
        agent = self.passive
        flowing = bool(moving or agent.bleeders.count or agent.fans.count)
        if flowing or self.flowing:
            fan_ua = agent.fans.count and agent.fans.current_ua(readings.pack_100uv)
            agent.bleeders.currents(self.current_ua, sample.cell_100uv, self.fan, fan_ua)
        if moving and self.ring:
            self.ring.windings.add_currents(self.current_ua, sample.cell_100uv)
        self.flowing = flowing

    def clear(self) -> None:
        """The operator has looked at the pack: forget a capped cell, a slipping cell and a silent module."""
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
        return f"bleeders: {bleeders}; ring: {ring}{stray}"
