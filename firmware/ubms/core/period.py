"""Gathers ticks into the estimator's periods, and puts each in units that suit a cell of any size.

A *rate* is a current in 1/1024 C, and *charge* is in 2^-28 of the profile's capacity.
"""

from ubms.config import Config
from ubms.core.readings import Readings
from ubms.sample import HELD, ZERO_C_DK, Sample
from ubms.viper import PAD, const, micropython, ptr16, ptr32, zeros

ONE_C = const(1024)
MAX_RATE = const(31 * 1024)

_FAILED = const(0xFFFF)
_MAX_MC = const(500_000_000)
_MAX_MS = const(180_000)
_BALANCING_MS = const(70_000)  # with the longest tick after it, 16 A for this long fits a word
_SETTLE_MS = const(180)  # after a step in the current, the voltage may lag by this
_PATIENCE_MS = const(300)  # a period's end waits this long for a better reading
_TURNS = const(4)
_SLOW_READ_MS = const(2000)  # readings this far apart are all used for every cell
_MAX_BLIND_PPM = const(300_000)
_GAP_PPM_PER_S = const(70)  # C/4: what may have flowed while nobody looked
_MAX_GAP_S = const(86_400)  # a longer one changes nothing more


@micropython.viper
def count_balancing(cell: int, elapsed_ms: int, counted: ptr32, balance_ua: ptr32) -> int:
    """Add the balancing charge, in 1024 nC, of each cell below `cell`.

    Currents are within 16 A, so their product with a tick fits up to 127 ms, and is split beyond that.
    """
    pad = int(PAD)
    if elapsed_ms >> 7:
        while cell:
            cell -= 1
            current = balance_ua[cell] << pad >> pad
            current = (((current & 1023) * elapsed_ms + 512) >> 10) + (current >> 10) * elapsed_ms
            counted[cell] = (counted[cell] << pad >> pad) + current
    while cell:
        cell -= 1
        counted[cell] = (((balance_ua[cell] << pad >> pad) * elapsed_ms >> 9) + 1 >> 1) + (
            counted[cell] << pad >> pad
        )
    return 0


@micropython.viper
def keep(count: int, kept: ptr16, readings: ptr16) -> int:
    """Copy the readings that did not fail."""
    while count:
        count -= 1
        if readings[count] ^ _FAILED:
            kept[count] = readings[count]
    return 0


def scale(value: int, times: int, over: int) -> int:
    """`value * times // over`, with no intermediate above the result or `over * times`."""
    return value // over * times + value % over * times // over


def clamp(value: int, low: int, high: int) -> int:
    """Quicker on the board than the built-in functions, whose names are looked up on each call."""
    return low if value < low else high if value > high else value


def is_readable(sample: Sample, readings: Readings) -> bool:
    """The tick has new voltages, and the current that goes with them."""
    return readings.cells_valid and readings.current_valid and not sample.flags & HELD


class Period:
    def __init__(self, config: Config) -> None:
        self._cells = config["cells"]
        self._sensors = config["sensors"]
        self._capacity_mah = config["cell.capacity_mah"]
        self._step_ma = (self._capacity_mah + 7) // 8  # a change of C/8 is a step
        self._due_ms = config["estimate_ms"] - config["tick_ms"] // 2
        self._late_ms = self._due_ms + (_PATIENCE_MS if config["tick_ms"] <= _PATIENCE_MS else 0)
        # The period being gathered
        self.open_ms = self.open_mc = self.failed_ms = 0
        self.last_ma = self.steady_ms = self.unread_ms = self.carry = 0
        self.balancing = zeros("i", self._cells)
        # The period that ended last
        self.span_ms = self.gap_s = self.charge = self.mean_rate = 0
        self.blind_ppm = 0  # charge that may have gone uncounted
        self.read_ms = 0  # the time that its reading stands for; 0 if it has none
        self.held = False  # it has none because the table is slow, and not for a fault
        self.settled = False  # the reading is clear of any step in the current
        self.stride = 1  # one cell in this many has its turn at the work that need not be done each period
        self.turn = 0
        self.rate = self.mean_100uv = self.high_100uv = 0  # as read
        self.cell_100uv = zeros("H", self._cells)
        self.temp_dk = zeros("H", self._sensors or 1)
        for sensor in range(self._sensors or 1):
            self.temp_dk[sensor] = ZERO_C_DK + 250

    def gather(self, sample: Sample, readings: Readings, balance_ua: ptr32) -> bool:
        """Count a tick, and say whether the period should end with it."""
        elapsed_ms, open_ms = sample.elapsed_ms, self.open_ms
        if open_ms < _BALANCING_MS:  # only a wait for the first reading lasts longer
            count_balancing(self._cells, elapsed_ms, self.balancing, balance_ua)
        if self.unread_ms < _MAX_MS:
            self.unread_ms += elapsed_ms
        if readings.current_valid:
            change = self.open_mc + sample.charge_mc
            if abs(change) < _MAX_MC:
                self.open_mc = change
            change = sample.current_ma - self.last_ma
            self.last_ma = sample.current_ma
            if abs(change) >= self._step_ma and elapsed_ms < _PATIENCE_MS:
                self.steady_ms = 0
            elif self.steady_ms < _SETTLE_MS:
                self.steady_ms += elapsed_ms
        elif open_ms < _MAX_MS:
            self.failed_ms += elapsed_ms
        if open_ms < _MAX_MS:
            self.open_ms = open_ms = open_ms + elapsed_ms
        if sample.gap_s or open_ms >= self._late_ms:
            return True
        return (
            self.unread_ms >= self._due_ms and self.steady_ms >= _SETTLE_MS and is_readable(sample, readings)
        )

    def end(self, sample: Sample, readings: Readings, starting: bool) -> None:
        capacity_mah = self._capacity_mah
        self.span_ms = span_ms = self.open_ms or 1
        self.gap_s = clamp(sample.gap_s, 0, _MAX_GAP_S)
        self.rate = rate = 2 * clamp(
            (self.last_ma * 512 + (capacity_mah >> 1)) // capacity_mah, -MAX_RATE // 2, MAX_RATE // 2
        )
        # With the sensor silent, its last current may have gone on. A rate for 3686 ms is a ppm.
        blind_ppm = scale(self.failed_ms, (rate if rate > 0 else -rate) + ONE_C // 50, 3686)
        self.blind_ppm = clamp(blind_ppm + self.gap_s * _GAP_PPM_PER_S, 0, _MAX_BLIND_PPM)

        # Long division by the capacity, with the remainder carried. 2^28 / 3600 is 320 * 233.
        part = self.open_mc % capacity_mah * 320
        rest = part % capacity_mah * 233 + self.carry
        self.carry = rest % capacity_mah
        whole = clamp(self.open_mc // capacity_mah, -1800, 1800) * 320 + part // capacity_mah
        self.charge = whole * 233 + rest // capacity_mah
        # A rate for a millisecond is 64/879 of charge.
        most = span_ms * 2311
        self.mean_rate = (scale(clamp(self.charge, -most, most), 879, span_ms) + 32) >> 6

        self.open_ms = self.open_mc = self.failed_ms = self.read_ms = 0
        readable = is_readable(sample, readings)
        self.held = readings.valid and not readable
        self.settled = readable and self.steady_ms >= _SETTLE_MS
        keep(self._sensors, self.temp_dk, sample.temp_dk)
        if readable:
            keep(self._cells, self.cell_100uv, sample.cell_100uv)
            self.mean_100uv = readings.pack_100uv // self._cells
            self.high_100uv = readings.high_100uv
            self.read_ms = clamp(self.unread_ms, 500, 60_000)
            self.unread_ms = 0
        self.turn = (self.turn + 1) % _TURNS
        self.stride = _TURNS if 0 < self.read_ms < _SLOW_READ_MS and not (starting or self.blind_ppm) else 1

    def first_turn(self, first: int) -> int:
        """The first cell from `first` whose turn it is."""
        return first + (self.turn - first) % self.stride
