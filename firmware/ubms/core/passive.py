"""The passive agent: sense, classify by a decision tree, act, and do nothing once the goal holds.

After Oh, Kim, Seo and Kim. A cell's "level" is what the agent compares: its voltage in `voltage` mode,
and in `charge` mode how nearly full it is, so that cells of unequal capacity meet at the top.
"""

from ubms.core.bleeders import LEAST_100UV, SPARE, START, STOP, Bleeders
from ubms.core.by_voltage import ByVoltage
from ubms.core.fans import Fans
from ubms.core.levels import HIGH, LOW, survey
from ubms.core.modes import (
    BLEEDING,
    CAPPED,
    EVEN,
    LOW_SOC,
    OFF,
    RING_FIRST,
    STRAY,
    UNSURE,
)
from ubms.viper import const, micropython, ptr16

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from ubms.config import Config
    from ubms.core.estimator import Estimator
    from ubms.core.levels import Levels
    from ubms.core.readings import Readings
    from ubms.sample import Sample

_VOLTAGE = const(2)

NO_RING = const(-1)

_FULL_PPM = const(1_000_000)
_LEVEL_SHIFT = const(5)
_FULL = const(_FULL_PPM >> _LEVEL_SHIFT)
_GATE_REOPENS_PPM = const(10_000)
_EMPTY_DOUBT_PPM = const(64_000)
_WIDEST_GOAL_PPM = const(100_000)


@micropython.viper
def charge_levels(cell: int, level: ptr16, gains: ptr16) -> int:
    """Turn each SoC below `cell` into 2 - (1 - SoC) * capacity / rated. Return how far the ratios differ.

    A gain is rated / capacity in Q13, and a half at least. So the ratio, in Q14, is at most 2, no level is
    negative, and the ratio's product with the room left is under 2^30.
    """
    full = _FULL
    smallest = full + full
    largest = 0
    while cell:
        cell -= 1
        ratio = (1 << 27) // gains[cell]
        if ratio < smallest:
            smallest = ratio
        if ratio > largest:
            largest = ratio
        level[cell] = full + full - ((full - level[cell]) * ratio >> 14)
    return largest - smallest


class Passive:
    """It aims at fresh estimates, and in that tick or the next it decides."""

    def __init__(
        self, config: "Config", levels: "Levels", level: "array[int]", current_ua: "array[int]"
    ) -> None:
        self._levels = levels
        self._level = level
        self._result = levels.scratch()
        self._rated_mah = config["cell.capacity_mah"]
        self.fans = Fans(config)
        self.bleeders = Bleeders(config, self.fans, current_ua)
        if config["passive.enabled"]:
            self._min_soc_ppm = config["passive.min_soc_ppm"]
            self._goal_ppm = max(config["passive.goal_ppm"], self._period_ppm(config))
        self.mode = 0
        self.branch = self.idle_branch = OFF  # the second holds if the aim leaves no cell to bleed
        self.excess_ppm = 0  # what the highest cell still has to give
        self.configure(config)

    def configure(self, config: "Config") -> None:
        mode = config["passive.enabled"] and config["passive.mode"]
        if mode != self.mode:
            self.mode = mode
            self.branch = self.idle_branch = OFF
            self.bleeders.start_afresh()
        self._by_voltage = None
        if mode == _VOLTAGE:
            self._by_voltage = ByVoltage(config, self._level, self._period_ppm(config))

    def _period_ppm(self, config: "Config") -> int:
        """What a resistor takes in a period. With a finer goal, cells are bled past each other in turn."""
        period_ms = max(config["estimate_ms"], config["tick_ms"])
        return min(self.bleeders.typical_ua() * period_ms // (3600 * self._rated_mah), _WIDEST_GOAL_PPM)

    def take_aim(
        self,
        sample: "Sample",
        readings: "Readings",
        estimator: "Estimator",
        ring_ppm: int,
        period_ms: int,
    ) -> None:
        """Turn each SoC into this mode's level. Cells up to the SoC `ring_ppm` are left to the ring."""
        if not self.mode:
            return
        levels, goal = self._levels, self._goal_ppm
        lowest, highest = levels.low_ppm, levels.high_ppm
        fan_mc = (self.fans.running_ua(readings.pack_100uv) + 999) // 1000 * period_ms // 1000
        fan_ppm = fan_mc * 278 // self._rated_mah
        apart_q14 = 0
        if ring_ppm == NO_RING:  # a ring evens out SoC, and by any other measure each would undo the other
            if self._by_voltage:
                self.excess_ppm = highest - lowest
                self._by_voltage.take_aim(self, sample.cell_100uv, readings, fan_ppm)
                return
            level = self._level
            apart_q14 = charge_levels(len(level), level, estimator.gains)
            survey(len(level), level, self._result, estimator.sigmas)
            lowest, highest = self._result[LOW], self._result[HIGH]
        # Far from the top, an error in the capacities passes for an excess, and bleeding it would be undone
        # at the top. So half of what they seem to differ can wait, and more the emptier the pack is.
        to_come_q7 = (_FULL_PPM - levels.low_ppm) // (_FULL_PPM >> 7)
        doubt = levels.load_doubt_ppm + (to_come_q7 * apart_q14 * 61 >> 8)
        doubt += (to_come_q7 * to_come_q7 * to_come_q7 >> 8) * _EMPTY_DOUBT_PPM >> 13
        # Charge that is bled is gone, so an unsure agent stops short.
        stop = max(lowest + max(goal, doubt, levels.doubt_ppm // 2), ring_ppm)
        aim = self.bleeders.aim
        aim[STOP] = stop >> _LEVEL_SHIFT
        aim[START] = max(stop + goal, lowest + levels.load_doubt_ppm + levels.doubt_ppm) >> _LEVEL_SHIFT
        aim[SPARE] = stop + fan_ppm >> _LEVEL_SHIFT
        aim[LEAST_100UV] = levels.plain_100uv
        self.excess_ppm = highest - stop
        self.idle_branch = (
            EVEN if highest <= lowest + 2 * goal else RING_FIRST if highest <= ring_ppm + goal else UNSURE
        )

    def decide(self, cell_100uv: "array[int]", barred: int) -> None:
        """Switch the bleeders, unless `barred` names an interlock."""
        bleeders, levels = self.bleeders, self._levels
        bleeders.count = 0
        if not self.mode:
            self.branch = OFF
        elif levels.stray_cell:
            self.branch = STRAY
        elif barred:
            self.branch = barred
        elif levels.low_ppm < self._min_soc_ppm + (_GATE_REOPENS_PPM if self.branch == LOW_SOC else 0):
            self.branch = LOW_SOC
        else:
            bleeders.switch(self._level, cell_100uv)
            self.branch = BLEEDING if bleeders.count else CAPPED if bleeders.capped_cell else self.idle_branch

    def seconds_left(self) -> int:
        """A rough figure: the highest cell's excess, at its resistor's current. May allocate."""
        return self.excess_ppm * self._rated_mah * 36 // (10 * self.bleeders.typical_ua())
