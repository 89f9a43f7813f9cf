"""Finds a low cell that goes on falling while the pack rests, as one with an internal leak does."""

from ubms.config import Config
from ubms.core.readings import Readings
from ubms.sample import Sample
from ubms.viper import PAD, const, micropython, ptr16, ptr32, zeros

SETTLE_MS = const(600_000)  # after current has flowed, cells relax at different rates

_CHECK_MS = const(1000)
_STEADY_MS = const(1_800_000)  # a low cell that rests this long without a fall is not falling
_PACK_MOVED_100UV = const(200)  # the mean has moved this far: the pack was used, or has cooled
_LOW_100UV = const(300)  # a suspect is at least this far under the mean


@micropython.viper
def find_fall(cells: ptr16, marks: ptr16, balance_ua: ptr32, count: int, under: int, fall: int) -> int:
    """Return a cell, from 1, that is below `under` and more than `fall` below its mark.

    A cell that balancing drains is marked afresh, as all are when `fall` is 0.
    """
    pad = int(PAD)
    found = 0
    while count > 0:
        count -= 1
        value = cells[count]
        if fall == 0 or balance_ua[count] << pad >> pad < 0:
            marks[count] = value
        elif value < under and marks[count] - value > fall:
            found = count + 1
    return found


class Falling:
    def __init__(self, config: Config) -> None:
        self.marks_100uv = zeros("H", config["cells"])
        self.named = bytearray(config["cells"])
        self.marked_mean_100uv = 0  # 0 while there are no marks
        self.rest_ms = self.steady_ms = self.due_ms = 0
        self.cell = self.fall_100uv = 0  # named in this tick, from 1
        self.sound = False  # no cell is low, or none has fallen for a long rest
        self._cells = config["cells"]
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._rest_ma = config["cell.capacity_mah"] // 100
        self._fall_100uv = config["limit.falling_100uv"]

    def step(self, sample: Sample, readings: Readings, balance_ua: ptr32, may_check: bool) -> None:
        self.cell = 0
        mean = readings.pack_100uv // self._cells
        if not (readings.current_valid and -self._rest_ma <= sample.current_ma <= self._rest_ma):
            self.rest_ms = self.marked_mean_100uv = 0
        elif self.rest_ms < SETTLE_MS:
            self.rest_ms += sample.elapsed_ms
        elif readings.cells_valid:
            if self.steady_ms < _STEADY_MS:
                self.steady_ms += sample.elapsed_ms
            self.due_ms -= sample.elapsed_ms
            if self.due_ms <= (0 if may_check else -_CHECK_MS):
                self.due_ms = _CHECK_MS
                self._check(sample.cell_100uv, mean, balance_ua)
        level = readings.cells_valid and readings.low_100uv >= mean - _LOW_100UV
        self.sound = level or self.steady_ms >= _STEADY_MS

    def _check(self, cells: ptr16, mean: int, balance_ua: ptr32) -> None:
        pack_fall = self.marked_mean_100uv - mean
        fall = self._fall_100uv + max(pack_fall, 0)
        if abs(pack_fall) > _PACK_MOVED_100UV:
            self.marked_mean_100uv = mean
            fall = 0
        marks = self.marks_100uv
        cell = find_fall(cells, marks, balance_ua, self._cells, mean - _LOW_100UV, fall)
        if cell:
            self.steady_ms = 0
            self.fall_100uv = marks[cell - 1] - cells[cell - 1]
            marks[cell - 1] = cells[cell - 1]
            if not self.named[cell - 1]:
                self.named[cell - 1] = 1
                self.cell = cell

    def clear(self) -> None:
        """Watch every cell anew."""
        self.marked_mean_100uv = 0
        for k in range(self._cells):
            self.named[k] = 0
