"""The passive agent: sense, classify by a decision tree, act, and do nothing once the goal holds.

After Oh, Kim, Seo and Kim. A cell's "level" is what the agent compares: its voltage in `voltage` mode,
and in `charge` mode how nearly full it is, so that cells of unequal capacity meet at the top.
"""

from ubms.core.bleeders import Bleeders
from ubms.core.fans import Fans
from ubms.core.modes import (
    AT_FLOOR,
    BLEEDING,
    BLOCKED,
    CAPPED,
    EVEN,
    HOT,
    LOW_SOC,
    OFF,
    RING_FIRST,
    STRAY,
    UNSURE,
)
from ubms.viper import const, micropython, ptr8, ptr16, ptr32, zeros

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


@micropython.viper
def charge_levels(
    level: ptr32, soc_ppm: ptr32, capacity_mah: ptr32, cells: int, rated_mah: int, apart_q14: ptr32
) -> int:
    """Set level = top - (1 - SoC) * capacity / rated, note how far the ratios differ, and return the lowest.

    The ratio is in Q14 and at most 2, and the room left is in steps of 32 ppm: their product is under 2^30.
    """
    shift = 0
    while rated_mah >> shift >= 1 << 14:
        shift += 1
    scale = (1 << 28) // (rated_mah >> shift)
    lowest = _TOP
    smallest = _TOP
    largest = 0
    for cell in range(cells):
        capacity = capacity_mah[cell]
        if capacity > 2 * rated_mah:
            capacity = 2 * rated_mah
        ratio_q14 = (capacity >> shift) * scale >> 14
        if ratio_q14 < smallest:
            smallest = ratio_q14
        if ratio_q14 > largest:
            largest = ratio_q14
        value = _TOP - ((_FULL_PPM - soc_ppm[cell] >> 5) * ratio_q14 >> 9)
        if value < 0:
            value = 0
        level[cell] = value
        if value < lowest:
            lowest = value
    apart_q14[0] = largest - smallest
    return lowest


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


@micropython.viper
def mark(wanting: ptr8, level: ptr32, bled_mc: ptr32, cells: int, stop: int, start: int, cap_mc: int) -> int:
    """A cell wants bleeding from when it is above `start` until it is down to `stop`, or at its cap.

    Return the highest level of any cell that is not at its cap.
    """
    highest = 0
    for cell in range(cells):
        value = level[cell]
        if bled_mc[cell] >= cap_mc:
            wanting[cell] = 0
            continue
        if value <= stop:
            wanting[cell] = 0
        elif value > start:
            wanting[cell] = 1
        if value > highest:
            highest = value
    return highest


class Passive:
    def __init__(self, config: "Config") -> None:
        self._cells = config["cells"]
        self._level = zeros("i", self._cells)
        self._apart_q14 = zeros("i", 1)
        self.bleeders = Bleeders(config)
        self.fans = Fans(config)
        self.wanting = bytearray(self._cells)
        self.wanting_mode = 0  # the mode that marked them
        self.branch = BLOCKED if config["passive.enabled"] else OFF
        self.hot = False
        self.excess_ppm = 0  # what the highest cell still has to give
        self.configure(config)

    def configure(self, config: "Config") -> None:
        self.bleeders.configure(config)
        self.fans.configure(config)
        self._fitted = config["passive.enabled"]
        if not self._fitted:
            return
        self._mode = config["passive.mode"]
        self._max_dk = config["passive.max_dk"]
        self._max_die_dk = config["passive.max_die_dk"]
        self._min_soc_ppm = config["passive.min_soc_ppm"]
        self._goal_ppm = config["passive.goal_ppm"]
        self._goal_100uv = config["passive.goal_100uv"]
        self._floor_100uv = config["limit.floor_100uv"]
        self._rated_mah = config["cell.capacity_mah"]

    def halt(self) -> None:
        self.bleeders.stop()
        self.fans.stop()
        if self._fitted:
            self.branch = BLOCKED if self._mode else OFF

    def guard(self, sample: "Sample", readings: "Readings") -> bool:
        """The interlocks of every tick. Return whether they switched anything off."""
        if not self._fitted:
            return False
        margin_dk = _COOLED_BY_DK if self.hot else 0
        self.hot = (
            readings.hot_dk + margin_dk >= self._max_dk or sample.die_dk + margin_dk >= self._max_die_dk
        )
        if readings.low_100uv < self._floor_100uv and (self.bleeders.count or self.fans.count):
            self.halt()
            self.branch = AT_FLOOR
            return True
        if self.bleeders.count and (self.hot or not self._mode):
            self.bleeders.stop()
            self.branch = HOT if self._mode else OFF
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
        if self.wanting_mode != self._mode:
            self.wanting_mode = self._mode
            for cell in range(self._cells):
                self.wanting[cell] = 0
        self.branch = self._classify(sample, readings, soc_ppm, capacity_mah, levels, ring_ppm)
        if self.branch != BLEEDING:
            self.bleeders.stop()
        if readings.low_100uv >= self._floor_100uv:
            self.fans.switch(sample, readings.pack_100uv, self.branch == BLEEDING)
        self.bleeders.account(readings.high_100uv, self.fans.load_mc)

    def _classify(
        self,
        sample: "Sample",
        readings: "Readings",
        soc_ppm: "array[int]",
        capacity_mah: "array[int]",
        levels: "Levels",
        ring_ppm: int,
    ) -> int:
        if not self._mode:
            return OFF
        if levels.stray_cell:
            return STRAY
        if readings.low_100uv < self._floor_100uv:
            return AT_FLOOR
        if self.hot:
            return HOT
        if levels.low_ppm < self._min_soc_ppm + (_GATE_REOPENS_PPM if self.branch == LOW_SOC else 0):
            return LOW_SOC
        if ring_ppm != NO_RING:
            # The ring evens out SoC. By any other measure the two would undo each other's work.
            return self._by_charge(soc_ppm, levels.low_ppm, levels, ring_ppm, 0)
        if self._mode == _VOLTAGE:
            return self._by_voltage(sample, readings, levels)
        lowest = charge_levels(
            self._level, soc_ppm, capacity_mah, self._cells, self._rated_mah, self._apart_q14
        )
        return self._by_charge(self._level, lowest, levels, 0, self._apart_q14[0])

    def _by_voltage(self, sample: "Sample", readings: "Readings", levels: "Levels") -> int:
        goal = self._goal_100uv
        variance = voltage_levels(
            self._level, sample.cell_100uv, self._cells, readings.pack_100uv // self._cells
        )
        if variance <= goal * goal * (2 if self.branch == EVEN else 1):
            return EVEN
        reference = max(self._floor_100uv + _ABOVE_FLOOR_100UV, readings.low_100uv)
        self._bleed(self._level, reference + goal, reference + goal, True)
        self.excess_ppm = levels.high_ppm - levels.low_ppm
        if self.bleeders.count:
            return BLEEDING
        return CAPPED if self.bleeders.capped_cell else AT_FLOOR

    def _by_charge(
        self, level: "array[int]", lowest: int, levels: "Levels", ring_ppm: int, apart_q14: int
    ) -> int:
        goal = self._goal_ppm
        # Far from the top, an error in the capacities passes for an excess, and bleeding it would be undone
        # at the top. So half of what they seem to differ can wait, and more the emptier the pack is.
        to_come_q7 = (_FULL_PPM - levels.low_ppm) // (_FULL_PPM >> 7)
        doubt = levels.load_doubt_ppm + (to_come_q7 * apart_q14 * 61 >> 8)
        doubt += (to_come_q7 * to_come_q7 * to_come_q7 >> 8) * _EMPTY_DOUBT_PPM >> 13
        # Charge that is bled is gone, so an unsure agent stops short.
        stop = max(lowest + max(goal, doubt, levels.doubt_ppm // 2), ring_ppm)
        highest = self._bleed(
            level, stop, max(stop + goal, lowest + levels.load_doubt_ppm + levels.doubt_ppm), False
        )
        self.excess_ppm = highest - stop
        if self.bleeders.count:
            return BLEEDING
        if self.bleeders.capped_cell:
            return CAPPED
        if highest <= lowest + 2 * goal:
            return EVEN
        return RING_FIRST if highest <= ring_ppm + goal else UNSURE

    def _bleed(self, level: "array[int]", stop: int, start: int, volts: bool) -> int:
        bleeders = self.bleeders
        highest = mark(self.wanting, level, bleeders.bled_mc, self._cells, stop, start, bleeders.cap_mc)
        bleeders.switch(self.wanting, level)
        self.fans.offer(self.wanting, level, stop, volts)
        return highest

    def seconds_left(self) -> int:
        """A rough figure: the highest cell's excess, at its resistor's current. May allocate."""
        current_ma = self.bleeders.current_ma(self._floor_100uv + 5000)
        return max(self.excess_ppm, 0) * self._rated_mah * 36 // (current_ma * 10_000)
