"""The passive agent's `voltage` mode, which is the paper's."""

from ubms.core.bleeders import ABOVE_ALL, LEAST_100UV, SPARE, START, STOP
from ubms.core.modes import AT_FLOOR, EVEN
from ubms.viper import const, micropython, ptr16

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from ubms.config import Config
    from ubms.core.passive import Passive
    from ubms.core.readings import Readings

_ABOVE_FLOOR_100UV = const(200)
_FARTHEST_100UV = const(1500)
_PPM_A_100UV = const(125)  # on a curve of 8 mV a point
_BLED_PPM_A_100UV = const(20)  # 50 mV a point: the curve, and the sag of a cell that has just been bled


@micropython.viper
def voltage_levels(level: ptr16, cell_100uv: ptr16, cells: int, mean_100uv: int) -> int:
    """Set level = voltage, and return the variance. A cell counts as at most 150 mV from the mean."""
    squares = 0
    for cell in range(cells):
        level[cell] = cell_100uv[cell]
        off = cell_100uv[cell] - mean_100uv
        if off > _FARTHEST_100UV or off < 0 - _FARTHEST_100UV:
            off = _FARTHEST_100UV
        squares += off * off
    return squares // cells


class ByVoltage:
    def __init__(self, config: "Config", level: "array[int]", period_ppm: int) -> None:
        """`period_ppm` is what a resistor takes in a period. A goal of 0 asks for no margin at all."""
        self._level = level
        goal = self._goal_100uv = config["passive.goal_100uv"]
        self._margin_100uv = goal and max(goal, period_ppm // _BLED_PPM_A_100UV)  # left above the lowest
        self._least_100uv = config["limit.floor_100uv"] + _ABOVE_FLOOR_100UV

    def take_aim(
        self, agent: "Passive", cell_100uv: "array[int]", readings: "Readings", fan_ppm: int
    ) -> None:
        """`fan_ppm` is what a fan would take in a period."""
        goal = self._goal_100uv
        cells = len(cell_100uv)
        variance = voltage_levels(self._level, cell_100uv, cells, readings.pack_100uv // cells)
        even = variance <= goal * goal * (2 if agent.branch == EVEN else 1)
        low, least = readings.low_100uv, self._least_100uv
        stop = ABOVE_ALL if even else max(least, low) + self._margin_100uv
        aim = agent.bleeders.aim
        aim[STOP] = aim[START] = stop
        aim[SPARE] = stop + fan_ppm // _PPM_A_100UV
        aim[LEAST_100UV] = 0
        agent.idle_branch = EVEN if even or low >= least else AT_FLOOR
