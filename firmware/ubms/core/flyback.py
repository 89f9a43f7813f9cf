"""The ring of flyback equalizers: when it runs, under which law, and what stops it."""

from ubms.core.consensus import agree
from ubms.core.flow import allocate, plan
from ubms.core.modes import (
    AT_FLOOR,
    BLOCKED,
    EVEN,
    HOT,
    LOADED,
    MOVING,
    NO_GAIN,
    OFF,
    REFUSED,
    SILENT,
    STALLED,
    STRAY,
    UNSURE,
)
from ubms.core.passive import NO_RING
from ubms.core.pi import Pi
from ubms.core.response import Response
from ubms.core.windings import Windings
from ubms.sample import SAVED
from ubms.viper import const, micropython, ptr8, ptr16, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.config import Config
    from ubms.core.balancer import Balancer
    from ubms.core.levels import Levels
    from ubms.core.readings import Readings
    from ubms.sample import Sample

_PI = const(2)
_CONSENSUS = const(3)

_COOLED_BY_DK = const(50)
_TIED_100UV = const(20)  # cells this close are as equal as a monitor can tell, and windings can make them
_LEAST_APPROACH_MS = const(120_000)
_LEVEL_SHIFT = const(5)
_FAR_PPM = const(1 << 29)


@micropython.viper
def survey_modules(module: int, level: ptr16, size: int, mean_ppm: ptr32, spread_ppm: ptr32) -> int:
    """Fill in the mean and the spread of each module below `module`."""
    while module:
        module -= 1
        low = _FAR_PPM
        high = 0
        total = 0
        for cell in range(module * size, module * size + size):
            soc = level[cell] << _LEVEL_SHIFT
            total += soc
            if soc < low:
                low = soc
            if soc > high:
                high = soc
        mean_ppm[module] = total // size
        spread_ppm[module] = high - low
    return 0


@micropython.viper
def find_uneven(
    uneven: ptr8, inside_ppm: ptr32, low: ptr32, high: ptr32, modules: int, least_ppm: int, starting: int
) -> int:
    """Mark the modules whose cells differ in charge, and in the voltage that the windings act on.

    Return the sum of their spreads. Once the ring runs, a module that has become even stays so until it
    is twice as far apart.
    """
    total = 0
    for module in range(modules):
        twice = 0 if uneven[module] or starting else 1
        uneven[module] = 0
        if inside_ppm[module] > least_ppm << twice and high[module] - low[module] > _TIED_100UV << twice:
            uneven[module] = 1
            total += inside_ppm[module]
    return total


@micropython.viper
def distance(module_ppm: ptr32, modules: int, mean_ppm: int) -> int:
    """The sum of the modules' distances from their mean."""
    total = 0
    for module in range(modules):
        above = module_ppm[module] - mean_ppm
        total += above if above > 0 else 0 - above
    return total


@micropython.viper
def keep_tied(duty: ptr16, uneven: ptr8, modules: int, min_duty: int) -> int:
    """An uneven module must switch to equalize inside, even if it has nothing to send."""
    for module in range(modules):
        if uneven[module] and duty[module] < min_duty:
            duty[module] = min_duty
    return 0


class Flyback:
    def __init__(self, config: "Config", balancer: "Balancer") -> None:
        modules = self._modules = config["modules"]
        self._size = config["module_cells"]
        self._balancer = balancer
        self._duty = balancer.duty
        self._module_ppm = zeros("i", modules)
        self._inside_ppm = zeros("i", modules)  # the spread of each module's cells
        self._flow_ppm = zeros("i", modules)
        self.windings = Windings(config)
        self.pi = Pi(config)
        self.response = Response(config, self.windings)
        self.wanted = zeros("H", modules)
        self.uneven = bytearray(modules)
        self.state = BLOCKED
        self.unfinished = False  # it has begun, and has not reached its goal
        self.hot = False
        self.busiest_ppm = 0  # the most that any link has still to carry
        self.best_ppm = _FAR_PPM  # the least unevenness so far, and how long ago that was
        self.since_best_ms = 0
        self.configure(config)

    def configure(self, config: "Config") -> None:
        self.windings.configure(config)
        self.pi.configure(config)
        self.response.configure(config)
        self._law = config["flyback.law"]
        self._min_duty = config["flyback.min_duty"]
        self._max_duty = config["flyback.max_duty"]
        self._max_spread_100uv = config["flyback.max_spread_100uv"]
        self._max_dk = config["flyback.max_dk"]
        self._max_load_ma = config["flyback.max_load_ma"]
        self._soft_start_ms = config["flyback.soft_start_ms"]
        self._goal_ppm = config["flyback.goal_ppm"]
        self._start_ppm = config["flyback.start_ppm"]
        self._patience_ms = config["flyback.patience_ms"]
        self._floor_100uv = config["limit.floor_100uv"]
        self._rest_ma = config["cell.capacity_mah"] // 20

        tick_ms = config["tick_ms"]
        self._period_ms = max(config["estimate_ms"], tick_ms)
        link_ua = config["flyback.ring_ua"] * (tick_ms - config["quiet_ms"]) // tick_ms
        per_hour = self._link_ppm_per_h = max(link_ua * 1000 // config["cell.capacity_mah"], 1)
        self._reach_ppm = min(per_hour * self._patience_ms // 3_600_000, 1_000_000)
        # Over its last few periods `flow` eases off, or it would overshoot between two estimates.
        self._approach_ppm = per_hour * max(4 * self._period_ms, _LEAST_APPROACH_MS) // 3_600_000 + 1
        self._certified = "consensus.links" in config
        if self._certified:
            self._links = config.table("consensus.links")
            # The disagreement at which gain * disagreement is all that a link can carry.
            self._linear_ppm = min(per_hour * 2500 // (9 * config["consensus.gain_ppm_per_s"]) + 1, _FAR_PPM)

    def halt(self, state: int) -> None:
        if self.state == MOVING:
            self.response.watching = False
            for module in range(self._modules):
                self._duty[module] = 0
        self.state = state if self._law else OFF

    def step(self, sample: "Sample", readings: "Readings", fresh: bool, allowed: bool) -> bool:
        """Return whether the cells' currents may have changed."""
        moving = self.state == MOVING
        if not allowed:
            state = BLOCKED
        elif fresh or moving:
            state = self._interlock(sample, readings)
        else:
            return False
        if fresh and state == MOVING:
            state = self._decide(self._balancer.levels, abs(sample.current_ma) <= self._rest_ma)
        if state != MOVING:
            self.halt(state)
            return moving
        self.state = MOVING
        rise = self._max_duty * sample.elapsed_ms // self._soft_start_ms
        if sample.flags & SAVED:
            self.response.watching = False
            rise = 0
            for module in range(self._modules):
                self._duty[module] = 0
        self.windings.drive(self._duty, self.wanted, rise)
        return True

    def _interlock(self, sample: "Sample", readings: "Readings") -> int:
        """Why the ring must not switch at this tick's readings, or else MOVING.

        One bad module stops them all, since the one before it would go on feeding it.
        """
        balancer = self._balancer
        widest = self.windings.measure(sample.cell_100uv)
        most_100uv = self._max_spread_100uv
        if balancer.refused_module:
            most_100uv -= most_100uv >> 3
        refused = self._law and self.windings.spread_100uv(widest) > most_100uv
        balancer.refused_module = widest + 1 if refused else 0
        self.hot = readings.hot_dk + (_COOLED_BY_DK if self.hot else 0) >= self._max_dk
        if not self._law:
            return OFF
        if self._law == _CONSENSUS and not self._certified:
            return NO_GAIN
        if refused:
            return REFUSED
        if balancer.stray_cell:
            return STRAY
        if self.response.silent_module:
            return SILENT
        if readings.low_100uv < self._floor_100uv:
            return AT_FLOOR
        if self.hot:
            return HOT
        if abs(sample.current_ma) > self._max_load_ma:
            return LOADED
        return MOVING

    def _decide(self, levels: "Levels", resting: bool) -> int:
        modules = self._modules
        survey_modules(modules, self._balancer.ledger.level, self._size, self._module_ppm, self._inside_ppm)
        goal = self._goal_ppm
        spread = levels.high_ppm - levels.low_ppm
        between = max(self._module_ppm) - min(self._module_ppm)
        inside = self._find_uneven(False)
        if self.unfinished:
            self.unfinished = inside > 0 or between > goal - goal // 32
        elif spread > max(self._start_ppm, levels.doubt_ppm) and (
            inside or between > (goal + self._start_ppm) // 2
        ):
            inside = self._find_uneven(True)
            self.unfinished = True
            self.best_ppm = _FAR_PPM
            self.pi.reset()
        if not self.unfinished:
            return UNSURE if self._start_ppm < spread <= levels.doubt_ppm else EVEN
        if self._stalled(inside + distance(self._module_ppm, modules, levels.mean_ppm), resting):
            return STALLED

        balancer = self._balancer
        if resting and not (balancer.passive.bleeders.count or balancer.passive.fans.count):
            self.response.step()
            balancer.silent_module = self.response.silent_module
            if balancer.silent_module:
                balancer.ledger.size = 0  # it has counted charge that never moved
        else:
            self.response.watching = False
        self._follow_law(levels)
        return MOVING

    def _find_uneven(self, starting: bool) -> int:
        low, high = self.windings.low_100uv, self.windings.high_100uv
        least_ppm = self._goal_ppm // 2
        return find_uneven(self.uneven, self._inside_ppm, low, high, self._modules, least_ppm, int(starting))

    def _stalled(self, uneven_ppm: int, resting: bool) -> bool:
        """Switching costs energy, so a ring that gains nothing at rest gives up until the pack is used."""
        if not resting or uneven_ppm < self.best_ppm - self._goal_ppm // 4:
            self.best_ppm = uneven_ppm
            if not resting or self.since_best_ms < self._patience_ms:
                self.since_best_ms = 0
        elif self.since_best_ms < self._patience_ms:
            self.since_best_ms += self._period_ms
        return self.since_best_ms >= self._patience_ms

    def _follow_law(self, levels: "Levels") -> None:
        flow_ppm = self._flow_ppm
        modules = self._modules
        # Aiming a little inside the goal gets there in a finite time.
        plan(flow_ppm, self._module_ppm, levels.mean_ppm, self._goal_ppm - self._goal_ppm // 8)
        self.busiest_ppm = max(flow_ppm)
        if self._law == _PI:
            self.pi.step(self.wanted, self.windings.total_100uv)
            return
        full_ppm = self._approach_ppm
        if self._law == _CONSENSUS:
            agree(flow_ppm, self._module_ppm, modules, self._links, len(self._links))
            full_ppm = self._linear_ppm
        allocate(self.wanted, flow_ppm, modules, full_ppm, self._max_duty)
        keep_tied(self.wanted, self.uneven, modules, self._min_duty)

    def keeps_ppm(self) -> int:
        """The SoC up to which a sound ring will deal with a cell itself."""
        levels = self._balancer.levels
        if self.state < STALLED:
            return NO_RING
        if self.state == STALLED:
            return levels.low_ppm
        if self.state == EVEN:
            return levels.low_ppm + self._start_ppm
        return levels.mean_ppm + self._reach_ppm

    def seconds_left(self) -> int:
        """The least time in which the links can carry what they must. May allocate."""
        return self.busiest_ppm * 3600 // self._link_ppm_per_h

    def clear(self) -> None:
        self.response.clear()
        self.since_best_ms = 0
