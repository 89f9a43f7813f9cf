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
_FAILURES = const(4)
_FAILED_AT = const(5)


@micropython.viper
def scan(place: int, values: ptr16, result: ptr32) -> int:
    """Find the extremes and the failures among the readings up to `place`, and return the others' sum.

    Places count from 1, and the first of equals is named. The sum stays under 288 * 2^16.
    """
    count = place
    low = _FAILED
    high = -1
    total = place = 0
    result[_LOW_AT] = result[_HIGH_AT] = result[_FAILURES] = result[_FAILED_AT] = 0
    while count - place:
        value = values[place]
        place += 1
        total += value
        if (value - low | high - value) >> 16:  # one test passes all that lie within the extremes
            if value == _FAILED:
                total -= value
                result[_FAILURES] += 1
                if result[_FAILURES] == 1:
                    result[_FAILED_AT] = place
                continue
            if value < low:
                low = value
                result[_LOW_AT] = place
            if value > high:
                high = value
                result[_HIGH_AT] = place
    result[_LOW] = low if result[_LOW_AT] else 0
    result[_HIGH] = high if result[_HIGH_AT] else 0
    return total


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
        self.pack_100uv = scan(len(sample.cell_100uv), sample.cell_100uv, result)
        self.failed_cells = result[_FAILURES]
        self.failed_cell = result[_FAILED_AT]
        self.low_100uv = result[_LOW]
        self.low_cell = result[_LOW_AT]
        self.high_100uv = result[_HIGH]
        self.high_cell = result[_HIGH_AT]

        scan(len(sample.temp_dk), sample.temp_dk, result)
        self.failed_sensors = result[_FAILURES]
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
