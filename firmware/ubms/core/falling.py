"""Finds a low cell that goes on falling while the pack rests, as one with an internal leak does."""

from ubms.config import Config
from ubms.core.readings import Readings
from ubms.sample import Sample
from ubms.viper import const, micropython, ptr8, ptr16, ptr32, zeros

_CHECK_MS = const(1000)
_SETTLE_MS = const(600_000)  # after current has flowed, cells relax at different rates
_PACK_MOVED_100UV = const(200)  # the mean has moved this far: the pack was used, or has cooled
_LOW_100UV = const(300)  # a suspect is at least this far under the mean


@micropython.viper
def find_fall(
    cells: ptr16, marks: ptr16, balance_ua: ptr32, named: ptr8, count: int, under: int, fall: int, remark: int
) -> int:
    """Return a cell, from 1, that is below `under`, more than `fall` below its mark, and not yet named.

    A cell that is being balanced is marked afresh, as all are with `remark`.
    """
    found = 0
    for k in range(count):
        value = cells[k]
        if remark != 0 or balance_ua[k] != 0:
            marks[k] = value
        elif value < under and marks[k] - value > fall and named[k] == 0 and found == 0:
            found = k + 1
    return found


class Falling:
    def __init__(self, config: Config) -> None:
        self.marks_100uv = zeros("H", config["cells"])
        self.named = bytearray(config["cells"])
        self.marked_mean_100uv = 0  # 0 while there are no marks
        self.rest_ms = _SETTLE_MS  # a pack that was switched off has been resting
        self.due_ms = 0
        self.cell = 0  # found in this tick, from 1
        self.fall_100uv = 0  # of the cell found last, for as long as a named cell is the lowest and is low
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._rest_ma = config["cell.capacity_mah"] // 100
        self._fall_100uv = config["limit.falling_100uv"]

    def step(self, sample: Sample, readings: Readings, balance_ua: ptr32) -> None:
        self.cell = 0
        if self.fall_100uv and readings.cells_valid:
            under = readings.pack_100uv // len(self.named) - _LOW_100UV
            if readings.low_100uv >= under or not self.named[readings.low_cell - 1]:
                self.fall_100uv = 0
        if not readings.current_valid or abs(sample.current_ma) > self._rest_ma:
            self.rest_ms = self.marked_mean_100uv = 0
        if self.rest_ms < _SETTLE_MS:
            self.rest_ms += sample.elapsed_ms
            return
        self.due_ms -= sample.elapsed_ms
        if self.due_ms > 0:
            return
        self.due_ms = _CHECK_MS
        if readings.cells_valid:
            self._check(sample.cell_100uv, readings.pack_100uv, balance_ua)

    def _check(self, cells: ptr16, pack_100uv: int, balance_ua: ptr32) -> None:
        mean = pack_100uv // len(cells)
        pack_fall = self.marked_mean_100uv - mean
        remark = 1 if abs(pack_fall) > _PACK_MOVED_100UV else 0
        if remark:
            self.marked_mean_100uv = mean
        fall = self._fall_100uv + max(pack_fall, 0)
        marks = self.marks_100uv
        cell = find_fall(cells, marks, balance_ua, self.named, len(cells), mean - _LOW_100UV, fall, remark)
        if cell:
            self.cell = cell
            self.fall_100uv = marks[cell - 1] - cells[cell - 1]
            self.named[cell - 1] = 1

    def clear(self) -> None:
        """Watch every cell anew."""
        self.marked_mean_100uv = 0
        for k in range(len(self.named)):
            self.named[k] = 0
