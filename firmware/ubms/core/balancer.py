"""Both kinds of balancing as one: move energy first, and bleed only what the ring cannot move."""

from ubms.core import flyback, passive
from ubms.core.flyback import Flyback
from ubms.core.ledger import Ledger
from ubms.core.levels import Levels
from ubms.core.passive import Passive
from ubms.viper import const, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.config import Config
    from ubms.core.estimator import Estimator
    from ubms.core.readings import Readings
    from ubms.sample import Sample

_RING_SHIFT = const(4)  # `status` holds the agent's branch, and above it the ring's state

_BLOCKED = "waiting for an estimate, or stopped by a fault"
_STRAY = "stopped, a cell is dead or far from the rest"
_AT_FLOOR = "paused, a cell is at the floor voltage"
_UNSURE = "waiting, the cells differ by less than the estimates' doubt"
_HOT = "paused, too hot"

_BRANCHES = {
    passive.OFF: "off",
    passive.BLOCKED: _BLOCKED,
    passive.STRAY: _STRAY,
    passive.AT_FLOOR: _AT_FLOOR,
    passive.HOT: _HOT,
    passive.LOW_SOC: "paused, the charge is low and charging comes first",
    passive.EVEN: "done, the cells are even",
    passive.UNSURE: _UNSURE,
    passive.RING_FIRST: "idle, the ring can move the difference",
    passive.CAPPED: "stopped, a cell has given all that it may; check it, then `clear`",
    passive.BLEEDING: "bleeding",
}
_STATES = {
    flyback.OFF: "off",
    flyback.BLOCKED: _BLOCKED,
    flyback.NO_GAIN: "off, consensus needs a [consensus] table in the board file",
    flyback.STRAY: _STRAY,
    flyback.SILENT: "stopped, a module does not respond; check it, then `clear`",
    flyback.REFUSED: "refused, a module's cells are too far apart",
    flyback.AT_FLOOR: _AT_FLOOR,
    flyback.STALLED: "gave up, it was gaining nothing",
    flyback.EVEN: "done, the modules are even",
    flyback.UNSURE: _UNSURE,
    flyback.HOT: _HOT,
    flyback.LOADED: "paused, the load is heavy",
    flyback.MOVING: "moving energy",
}


def explain(status: int) -> "tuple[str, str]":
    """A balancer's `status` in words: the passive agent's, and the ring's."""
    return _BRANCHES.get(status & 15, "unknown"), _STATES.get(status >> _RING_SHIFT, "unknown")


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
        self.ring = Flyback(config, self.duty) if config["flyback.enabled"] else None
        self.bleed = self.passive.bleeders.bleed
        self.fan = self.passive.fans.fan
        self.status = 0
        self.busy = False
        self.flowing = False  # `current_ua` is not all zeros
        self.silent_module = self.refused_module = self.capped_cell = self.stray_cell = 0
        self._fitted = config["passive.enabled"] or config["flyback.enabled"]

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
        sound = allowed and readings.valid and estimator.ready
        fresh = self.busy = sound and estimator.fresh
        changed = agent.guard(sample, readings) if sound else self.flowing
        if not sound:
            agent.halt()
        if fresh:
            if not self.levels.settled:
                self.ledger.close()  # or it would take the filters' settling for hysteresis
            soc_ppm = self.ledger.step(estimator, self.current_ua, self.flowing, sample.current_ma)
            self.levels.step(readings, soc_ppm, estimator.sigma_ppm, sample.current_ma)
            self.stray_cell = self.levels.stray_cell

        ring_ppm = passive.NO_RING
        state = flyback.OFF
        if ring:
            changed = changed or ring.state == flyback.MOVING
            if sound and equalize:
                ring.step(
                    sample, readings, self.levels, fresh, not (agent.bleeders.count or agent.fans.count)
                )
            else:
                ring.halt(flyback.BLOCKED)
            state = ring.state
            self.refused_module = ring.refused_module
            if ring.response.silent_module != self.silent_module:
                self.silent_module = ring.response.silent_module
                self.ledger.close()  # it has counted charge that never moved
            if fresh and state >= flyback.STALLED:
                ring_ppm = ring.keeps_ppm(self.levels)
        if fresh:
            agent.decide(sample, readings, soc_ppm, estimator.capacity_mah, self.levels, ring_ppm)
            self.capped_cell = agent.bleeders.capped_cell

        if fresh or changed:
            self._count_currents(sample, state == flyback.MOVING)
        self.status = agent.branch | state << _RING_SHIFT

    def _count_currents(self, sample: "Sample", moving: bool) -> None:
        agent = self.passive
        flowing = bool(moving or agent.bleeders.count or agent.fans.count)
        if flowing or self.flowing:
            agent.bleeders.currents(self.current_ua, sample.cell_100uv, agent.fans.fan_ua)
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
        if agent.branch == passive.BLEEDING:
            count = agent.bleeders.count
            bleeders += f" {count} cell{'' if count == 1 else 's'}, {_about(agent.seconds_left())}"
        elif agent.branch == passive.CAPPED:
            bleeders += f" (cell {self.capped_cell})"
        if agent.fans.count:
            bleeders += f", fans on: {agent.fans.count}"
        stray = f" (cell {self.stray_cell})" if self.stray_cell else ""
        if not self.ring:
            return f"bleeders: {bleeders}{stray}"
        if self.ring.state == flyback.MOVING:
            ring += (
                f", {_about(self.ring.seconds_left())}" if self.ring.busiest_ppm else " inside the modules"
            )
        elif self.ring.state in (flyback.SILENT, flyback.REFUSED):
            ring += f" (module {self.refused_module or self.silent_module})"
        return f"bleeders: {bleeders}; ring: {ring}{stray}"
