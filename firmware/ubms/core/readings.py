"""What one Sample says of the pack as a whole: its extremes, and whether it can be believed."""

from ubms.sample import CURRENT_FAILED, Sample
from ubms.viper import const, micropython, ptr16, ptr32, zeros

_FAILED = const(0xFFFF)
_TAP_APART_100UV = const(8000)
_TAP_MATCH_100UV = const(1000)

# Slots of a scan's result
_LOW = const(0)
_LOW_AT = const(1)
_HIGH = const(2)
_HIGH_AT = const(3)
_SUM = const(4)
_FAILED_AT = const(5)


@micropython.viper
def scan(values: ptr16, count: int, result: ptr32) -> int:
    """Find the extremes and the sum of the readings, and return how many failed.

    Places count from 1. The sum stays under 288 * 2^16.
    """
    low = _FAILED
    high = -1
    total = 0
    failed = 0
    result[_LOW_AT] = 0
    result[_HIGH_AT] = 0
    result[_FAILED_AT] = 0
    for k in range(count):
        value = values[k]
        if value == _FAILED:
            if failed == 0:
                result[_FAILED_AT] = k + 1
            failed += 1
            continue
        total += value
        if value < low:
            low = value
            result[_LOW_AT] = k + 1
        if value > high:
            high = value
            result[_HIGH_AT] = k + 1
    if failed == count:
        low = 0
        high = 0
    result[_LOW] = low
    result[_HIGH] = high
    result[_SUM] = total
    return failed


class Readings:
    """Cells and sensors count from 1 here. The extremes are of those that were read, and 0 if none was."""

    def __init__(self) -> None:
        self._result = zeros("i", 6)
        self.low_100uv = self.low_cell = self.high_100uv = self.high_cell = self.pack_100uv = 0
        self.cold_dk = self.cold_sensor = self.hot_dk = self.hot_sensor = 0
        self.failed_cells = self.failed_cell = self.failed_sensors = self.failed_sensor = 0
        self.bad_tap = 0  # the cell below it
        self.cells_valid = False  # every cell was read, by monitors that pass their checks
        self.current_valid = False
        self.valid = False  # cells, temperatures and current alike

    def step(self, sample: Sample) -> None:
        result = self._result
        self.failed_cells = scan(sample.cell_100uv, len(sample.cell_100uv), result)
        self.failed_cell = result[_FAILED_AT]
        self.low_100uv = result[_LOW]
        self.low_cell = result[_LOW_AT]
        self.high_100uv = result[_HIGH]
        self.high_cell = result[_HIGH_AT]
        self.pack_100uv = result[_SUM]

        self.failed_sensors = scan(sample.temp_dk, len(sample.temp_dk), result)
        self.failed_sensor = result[_FAILED_AT]
        self.cold_dk = result[_LOW]
        self.cold_sensor = result[_LOW_AT]
        self.hot_dk = result[_HIGH]
        self.hot_sensor = result[_HIGH_AT]

        suspect = self.high_100uv - self.low_100uv > _TAP_APART_100UV and not self.failed_cells
        self.bad_tap = self._find_bad_tap(len(sample.cell_100uv)) if suspect else 0
        self.cells_valid = not (self.failed_cells or sample.monitor_faults or self.bad_tap)
        self.current_valid = not sample.flags & CURRENT_FAILED
        self.valid = self.cells_valid and self.current_valid and not self.failed_sensors

    def _find_bad_tap(self, cells: int) -> int:
        """A tap that has shifted makes neighbours the highest and the lowest, and leaves their mean right."""
        if cells < 3 or abs(self.high_cell - self.low_cell) != 1:
            return 0
        pair = self.high_100uv + self.low_100uv
        if abs(pair // 2 - (self.pack_100uv - pair) // (cells - 2)) > _TAP_MATCH_100UV:
            return 0
        return min(self.high_cell, self.low_cell)
