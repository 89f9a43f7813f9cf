"""Finds a low cell that goes on falling while the pack rests, as one with an internal leak does."""

from ubms.config import Config
from ubms.core.readings import Readings
from ubms.sample import Sample
from ubms.viper import const, micropython, ptr16, ptr32, zeros

SETTLE_MS = const(600_000)  # after current has flowed, cells relax at different rates

_SOONEST_MS = const(800)  # between checks: they wait for a tick with time to spare, but not for ever
_LATEST_MS = const(2000)
_DISTURBED = const(-1)  # in place of a time at rest: current may have flowed since the last check
_STEADY_MS = const(1_800_000)  # a low cell that rests this long without a fall is not falling
_PACK_MOVED_100UV = const(200)  # the mean has moved this far: the pack was used, or has cooled
_LOW_100UV = const(300)  # a suspect is at least this far under the mean


@micropython.viper
def find_fall(cell: int, cells: ptr16, marks: ptr16, balance_ua: ptr32, under: int, fall: int) -> int:
    """Of the cells below `cell`, return one, from 1, that is below `under` and over `fall` below its mark.

    A cell that balancing drains is marked afresh, as all are when `fall` is 0.
    """
    found = 0
    while cell:
        cell -= 1
        value = cells[cell]
        if not fall or balance_ua[cell] >> 31:  # the sign, on every runtime
            marks[cell] = value
        elif value < under and marks[cell] - value > fall:
            found = cell + 1
    return found


class Falling:
    def __init__(self, config: Config) -> None:
        self._cells = config["cells"]
        self._rest_ma = config["cell.capacity_mah"] // 100
        self.marks_100uv = zeros("H", self._cells)
        self.named = bytearray(self._cells + 7 >> 3)  # a bit for each cell
        self.marked_mean_100uv = 0  # 0 while there are no marks
        self.rest_ms = self.steady_ms = 0  # as they were at the last check
        self.since_ms = _LATEST_MS  # since that check
        self.cell = self.fall_100uv = 0  # named in this tick, from 1
        self.sound = False  # no cell is low, or none has fallen for a long rest
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._fall_100uv = config["limit.falling_100uv"]

    def step(self, sample: Sample, readings: Readings, balance_ua: ptr32, may_check: bool) -> None:
        self.since_ms = since_ms = self.since_ms + sample.elapsed_ms
        if not readings.current_valid or abs(sample.current_ma) > self._rest_ma:
            self.rest_ms = _DISTURBED
        if since_ms >= (_SOONEST_MS if may_check else _LATEST_MS):
            self._check(sample.cell_100uv, readings, balance_ua)
        elif self.cell:
            self.cell = 0

    def _check(self, cells: ptr16, readings: Readings, balance_ua: ptr32) -> None:
        self.cell = 0
        mean = readings.pack_100uv // self._cells
        if self.rest_ms < SETTLE_MS:
            self.rest_ms = 0 if self.rest_ms == _DISTURBED else self.rest_ms + self.since_ms
            self.marked_mean_100uv = 0
        elif readings.cells_valid:
            if self.steady_ms < _STEADY_MS:
                self.steady_ms += self.since_ms
            pack_fall = self.marked_mean_100uv - mean
            fall = self._fall_100uv + max(pack_fall, 0)
            if abs(pack_fall) > _PACK_MOVED_100UV:
                self.marked_mean_100uv = mean
                fall = 0
            marks = self.marks_100uv
            cell = find_fall(self._cells, cells, marks, balance_ua, mean - _LOW_100UV, fall) - 1
            if cell >= 0:
                self.steady_ms = 0
                self.fall_100uv = marks[cell] - cells[cell]
                marks[cell] = cells[cell]
                bit = 1 << (cell & 7)
                if not self.named[cell >> 3] & bit:
                    self.named[cell >> 3] |= bit
                    self.cell = cell + 1
        self.since_ms = 0
        level = readings.cells_valid and readings.low_100uv >= mean - _LOW_100UV
        self.sound = level or self.steady_ms >= _STEADY_MS

    def clear(self) -> None:
        """Watch every cell anew."""
        self.marked_mean_100uv = 0
        for k in range(len(self.named)):
            self.named[k] = 0
