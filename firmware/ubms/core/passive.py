"""The passive agent: sense, classify by a decision tree, act, and do nothing once the goal holds.

After Oh, Kim, Seo and Kim. A cell's "level" is what the agent compares: its voltage in `voltage` mode,
and in `charge` mode how nearly full it is, so that cells of unequal capacity meet at the top.
"""

from ubms.core.bleeders import Bleeders
from ubms.core.fans import NO_LOAD, Fans
from ubms.core.levels import extreme
from ubms.core.modes import (
    AT_FLOOR,
    BLEEDING,
    CAPPED,
    EVEN,
    HOT,
    LOW_SOC,
    OFF,
    RING_FIRST,
    STRAY,
    UNSURE,
)
from ubms.viper import const, micropython, ptr16, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from ubms.config import Config
    from ubms.core.levels import Levels
    from ubms.core.readings import Readings
    from ubms.sample import Sample

_VOLTAGE = const(2)

NO_RING = const(-1)

_FULL_PPM = const(1_000_000)
_TOP = const(2_000_000)  # the level of a full cell; an empty one of twice the rated capacity is at 0
_COOLED_BY_DK = const(50)
_GATE_REOPENS_PPM = const(10_000)
_ABOVE_FLOOR_100UV = const(200)
_FARTHEST_100UV = const(1500)
_EMPTY_DOUBT_PPM = const(64_000)
_TYPICAL_100UV = const(36_000)
_PPM_A_100UV = const(125)  # on a curve of 8 mV a point


@micropython.viper
def charge_levels(
    level: ptr32, soc_ppm: ptr32, capacity_mah: ptr32, cells: int, shift: int, scale: int
) -> int:
    """Set level = top - (1 - SoC) * capacity / rated, and return how far the ratios differ.

    The ratio is (capacity >> shift) * scale >> 14, in Q14 and at most 2. The room left is in steps of 32 ppm,
    so their product is under 2^30.
    """
    most = (1 << 29) // scale
    smallest = 1 << 15
    largest = 0
    cell = 0
    while cell < cells:
        ratio_q14 = capacity_mah[cell] >> shift
        if ratio_q14 > most:
            ratio_q14 = most
        ratio_q14 = ratio_q14 * scale >> 14
        if ratio_q14 < smallest:
            smallest = ratio_q14
        if ratio_q14 > largest:
            largest = ratio_q14
        level[cell] = _TOP - ((_FULL_PPM - soc_ppm[cell] >> 5) * ratio_q14 >> 9)
        cell += 1
    return largest - smallest


@micropython.viper
def voltage_levels(level: ptr32, cell_100uv: ptr16, cells: int, mean_100uv: int) -> int:
    """Set level = voltage, and return the variance. A cell counts as at most 150 mV from the mean."""
    squares = 0
    for cell in range(cells):
        level[cell] = cell_100uv[cell]
        off = cell_100uv[cell] - mean_100uv
        if off > _FARTHEST_100UV or off < 0 - _FARTHEST_100UV:
            off = _FARTHEST_100UV
        squares += off * off
    return squares // cells


class Passive:
    def __init__(self, config: "Config") -> None:
        self._cells = config["cells"]
        self._level = zeros("i", self._cells)
        self._rated_mah = config["cell.capacity_mah"]
        self._fitted = config["passive.enabled"]
        self._fan_takes_ppm = self._fan_above = (
            0  # scratch: a period's drain, and the level that can spare it
        )
        if self._fitted:
            self._max_dk = config["passive.max_dk"]
            self._max_die_dk = config["passive.max_die_dk"]
            self._min_soc_ppm = config["passive.min_soc_ppm"]
            self._goal_ppm = config["passive.goal_ppm"]
            self._goal_100uv = config["passive.goal_100uv"]
            self._shift, self._scale = config.table("passive.rated")
        self.bleeders = Bleeders(config)
        self.fans = Fans(config)
        self.branch = OFF
        self.bleeding_mode = 0  # the mode that chose the cells
        self.hot = False
        self.excess_ppm = 0  # what the highest cell still has to give
        self.configure(config)

    def configure(self, config: "Config") -> None:
        self._mode = self._fitted and config["passive.mode"]
        self._floor_100uv = config["limit.floor_100uv"]

    def halt(self, branch: int) -> None:
        self.bleeders.pause()
        self.fans.stop()
        self.branch = branch if self._mode else OFF

    def guard(self, sample: "Sample", readings: "Readings") -> bool:
        """The interlocks of every tick. Return whether they switched anything off."""
        if not self._fitted:
            return False
        margin_dk = _COOLED_BY_DK if self.hot else 0
        self.hot = (
            readings.hot_dk + margin_dk >= self._max_dk or sample.die_dk + margin_dk >= self._max_die_dk
        )
        if readings.low_100uv < self._floor_100uv and (self.bleeders.count or self.fans.count):
            self.halt(AT_FLOOR)
            return True
        if self._mode != self.bleeding_mode:
            self.bleeding_mode = self._mode
            self.bleeders.forget()
            self.branch = OFF
            return True
        if self.hot and self.bleeders.count:
            self.bleeders.pause()
            self.branch = HOT
            return True
        return False

    def decide(
        self,
        sample: "Sample",
        readings: "Readings",
        soc_ppm: "array[int]",
        capacity_mah: "array[int]",
        levels: "Levels",
        ring_ppm: int,
    ) -> None:
        """Act on fresh estimates. Cells up to the SoC `ring_ppm` are left to the equalizers."""
        if not self._fitted:
            return
        bleeders, fans, level = self.bleeders, self.fans, self._level
        at_floor = readings.low_100uv < self._floor_100uv
        fan_ua = fans.current_ua(readings.pack_100uv)
        self._fan_takes_ppm = min(bleeders.period_mc(fan_ua) * 278 // self._rated_mah, _FULL_PPM)

        if not self._mode:
            branch = OFF
        elif levels.stray_cell:
            branch = STRAY
        elif at_floor:
            branch = AT_FLOOR
        elif self.hot:
            branch = HOT
        elif levels.low_ppm < self._min_soc_ppm + (_GATE_REOPENS_PPM if self.branch == LOW_SOC else 0):
            branch = LOW_SOC
        elif ring_ppm != NO_RING:
            # The ring evens out SoC. By any other measure the two would undo each other's work.
            level = soc_ppm
            branch = self._by_charge(sample, level, levels, ring_ppm, 0)
        elif self._mode == _VOLTAGE:
            branch = self._by_voltage(sample, readings, levels)
        else:
            apart_q14 = charge_levels(level, soc_ppm, capacity_mah, self._cells, self._shift, self._scale)
            branch = self._by_charge(sample, level, levels, 0, apart_q14)

        self.branch = branch
        if branch != BLEEDING:
            bleeders.pause()
            self._fan_above = NO_LOAD
        if not at_floor:
            fans.switch(sample.temp_dk, bleeders.wanting, level, self._fan_above)
        bleeders.account(readings.high_100uv, fans.use, fan_ua)

    def _by_voltage(self, sample: "Sample", readings: "Readings", levels: "Levels") -> int:
        goal = self._goal_100uv
        variance = voltage_levels(
            self._level, sample.cell_100uv, self._cells, readings.pack_100uv // self._cells
        )
        if variance <= goal * goal * (2 if self.branch == EVEN else 1):
            return EVEN
        stop = max(self._floor_100uv + _ABOVE_FLOOR_100UV, readings.low_100uv) + goal
        self.bleeders.switch(self._level, stop, stop, sample.cell_100uv, 0)
        self._fan_above = stop + self._fan_takes_ppm // _PPM_A_100UV
        self.excess_ppm = levels.high_ppm - levels.low_ppm
        if self.bleeders.count:
            return BLEEDING
        return CAPPED if self.bleeders.capped_cell else AT_FLOOR

    def _by_charge(
        self, sample: "Sample", level: "array[int]", levels: "Levels", ring_ppm: int, apart_q14: int
    ) -> int:
        goal = self._goal_ppm
        lowest, highest = extreme(level, self._cells, -1), extreme(level, self._cells, 1)
        # Far from the top, an error in the capacities passes for an excess, and bleeding it would be undone
        # at the top. So half of what they seem to differ can wait, and more the emptier the pack is.
        to_come_q7 = (_FULL_PPM - levels.low_ppm) // (_FULL_PPM >> 7)
        doubt = levels.load_doubt_ppm + (to_come_q7 * apart_q14 * 61 >> 8)
        doubt += (to_come_q7 * to_come_q7 * to_come_q7 >> 8) * _EMPTY_DOUBT_PPM >> 13
        # Charge that is bled is gone, so an unsure agent stops short.
        stop = max(lowest + max(goal, doubt, levels.doubt_ppm // 2), ring_ppm)
        start = max(stop + goal, lowest + levels.load_doubt_ppm + levels.doubt_ppm)
        self.bleeders.switch(level, stop, start, sample.cell_100uv, levels.plain_100uv)
        self._fan_above = stop + self._fan_takes_ppm
        self.excess_ppm = highest - stop
        if self.bleeders.count:
            return BLEEDING
        if self.bleeders.capped_cell:
            return CAPPED
        if highest <= lowest + 2 * goal:
            return EVEN
        return RING_FIRST if highest <= ring_ppm + goal else UNSURE

    def seconds_left(self) -> int:
        """A rough figure: the highest cell's excess, at its resistor's current. May allocate."""
        return self.excess_ppm * self._rated_mah * 36 // (10 * self.bleeders.current_ua(_TYPICAL_100UV))
