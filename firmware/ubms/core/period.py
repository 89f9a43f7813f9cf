"""Gathers ticks into the estimator's periods, and puts each in units that suit a cell of any size.

A *rate* is a current in 1/1024 C, and *charge* is in 2^-28 of the profile's capacity.
"""

from ubms.config import Config
from ubms.core.readings import Readings
from ubms.sample import HELD, ZERO_C_DK, Sample
from ubms.viper import PAD, const, micropython, ptr16, ptr32, zeros

ONE_C = const(1024)
MAX_RATE = const(31 * 1024)
TURNS = const(4)

_FAILED = const(0xFFFF)
_MAX_MC = const(500_000_000)
_MAX_MS = const(180_000)
_BALANCING_MS = const(70_000)  # with the longest tick after it, 16 A for this long fits a word
_SETTLE_MS = const(180)  # after a step in the current, the voltage may lag by this
_PATIENCE_MS = const(300)  # a period's end waits this long for a better reading
_SLOW_READ_MS = const(2000)  # readings this far apart are all used for every cell
_MAX_BLIND_PPM = const(300_000)
_GAP_PPM_PER_S = const(70)  # C/4: what may have flowed while nobody looked
_MAX_GAP_S = const(86_400)  # a longer one changes nothing more

# Slots of the period that is being gathered
_OPEN_MS = const(0)
_OPEN_MC = const(1)
_FAILED_MS = const(2)  # without a current
_UNREAD_MS = const(3)
_STEADY_MS = const(4)
_LAST_MA = const(5)
_STEP_MA = const(6)  # C/8
_DUE_MS = const(7)
_LATE_MS = const(8)
_TALLY = const(9)

# Whether a tick ends the period
DUE = const(1)  # it may, if it is readable
_LATE = const(2)  # it must


@micropython.viper
def count(tally: ptr32, elapsed_ms: int, current_ma: int, charge_mc: int, valid: int) -> int:
    """Add a tick to the tally. Times and the charge stop short of 2^29, and a current is under 2^29."""
    pad = int(PAD)
    if tally[_UNREAD_MS] < _MAX_MS:
        tally[_UNREAD_MS] = tally[_UNREAD_MS] + elapsed_ms
    if valid:
        charge_mc += tally[_OPEN_MC] << pad >> pad
        if charge_mc < _MAX_MC and charge_mc + _MAX_MC > 0:
            tally[_OPEN_MC] = charge_mc
        change = current_ma - (tally[_LAST_MA] << pad >> pad)
        tally[_LAST_MA] = current_ma
        if elapsed_ms < _PATIENCE_MS and (change >= tally[_STEP_MA] or change + tally[_STEP_MA] <= 0):
            tally[_STEADY_MS] = 0
        elif tally[_STEADY_MS] < _SETTLE_MS:
            tally[_STEADY_MS] = tally[_STEADY_MS] + elapsed_ms
    if tally[_OPEN_MS] < _MAX_MS:  # only a wait for the first reading lasts longer
        tally[_OPEN_MS] = tally[_OPEN_MS] + elapsed_ms
        if not valid:
            tally[_FAILED_MS] = tally[_FAILED_MS] + elapsed_ms
    if tally[_OPEN_MS] >= tally[_LATE_MS]:
        return _LATE
    if tally[_UNREAD_MS] >= tally[_DUE_MS] and tally[_STEADY_MS] >= _SETTLE_MS:
        return DUE
    return 0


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
def keep(at: int, kept: ptr16, readings: ptr16) -> int:
    """Copy the readings that did not fail."""
    while at:
        at -= 1
        if readings[at] ^ _FAILED:
            kept[at] = readings[at]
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
        # The period being gathered
        self.tally = tally = zeros("i", _TALLY)
        tally[_STEP_MA] = (self._capacity_mah + 7) // 8
        tally[_DUE_MS] = config["estimate_ms"] - config["tick_ms"] // 2
        tally[_LATE_MS] = tally[_DUE_MS] + (_PATIENCE_MS if config["tick_ms"] <= _PATIENCE_MS else 0)
        self.carry = 0
        self.balancing = zeros("i", self._cells)
        # The period that ended last
        self.span_ms = self.gap_s = self.charge = self.mean_rate = 0
        self.blind_ppm = 0  # charge that may have gone uncounted
        self.read_ms = 0  # the time that its reading stands for; 0 if it has none
        self.held = False  # it has none because the table is slow, and not for a fault
        self.settled = False  # the reading is clear of any step in the current
        self.starting = False  # its reading is the first
        self.brief = False  # so the cells take turns at looking up their terms
        self.stride = 1  # one cell in this many has its turn at the correction
        self.turn = self.lead = 0  # and `lead` cells come before the first of them
        self.rate = self.mean_100uv = self.high_100uv = 0  # as read
        self.cold_dk = self.hot_dk = 0  # when every sensor was last read
        self.cell_100uv = zeros("H", self._cells)
        self.temp_dk = zeros("H", self._sensors or 1)
        for sensor in range(self._sensors or 1):
            self.temp_dk[sensor] = ZERO_C_DK + 250

    def gather(self, sample: Sample, readings: Readings, balance_ua: ptr32) -> int:
        """Count a tick, and say whether the period ends with it: 0 if not."""
        if self.tally[_OPEN_MS] < _BALANCING_MS:
            count_balancing(self._cells, sample.elapsed_ms, self.balancing, balance_ua)
        due = count(
            self.tally, sample.elapsed_ms, sample.current_ma, sample.charge_mc, readings.current_valid
        )
        if sample.gap_s or due == _LATE:
            return _LATE
        return DUE if due and is_readable(sample, readings) else 0

    def end(self, sample: Sample, readings: Readings, starting: bool) -> None:
        tally, capacity_mah = self.tally, self._capacity_mah
        self.span_ms = span_ms = tally[_OPEN_MS] or 1
        self.gap_s = clamp(sample.gap_s, 0, _MAX_GAP_S)
        self.rate = rate = 2 * clamp(
            (tally[_LAST_MA] * 512 + (capacity_mah >> 1)) // capacity_mah, -MAX_RATE // 2, MAX_RATE // 2
        )
        # With the sensor silent, its last current may have gone on. A rate for 3686 ms is a ppm.
        blind_ppm = tally[_FAILED_MS] and scale(tally[_FAILED_MS], abs(rate) + ONE_C // 50, 3686)
        self.blind_ppm = min(blind_ppm + self.gap_s * _GAP_PPM_PER_S, _MAX_BLIND_PPM)

        # Long division by the capacity, with the remainder carried. 2^28 / 3600 is 320 * 233.
        part = tally[_OPEN_MC] % capacity_mah * 320
        rest = part % capacity_mah * 233 + self.carry
        self.carry = rest % capacity_mah
        whole = clamp(tally[_OPEN_MC] // capacity_mah, -1800, 1800) * 320 + part // capacity_mah
        self.charge = whole * 233 + rest // capacity_mah
        # A rate for a millisecond is 64/879 of charge.
        most = span_ms * 2311
        self.mean_rate = (scale(clamp(self.charge, -most, most), 879, span_ms) + 32) >> 6

        tally[_OPEN_MS] = tally[_OPEN_MC] = tally[_FAILED_MS] = self.read_ms = 0
        readable = is_readable(sample, readings)
        self.held = readings.valid and not readable
        self.settled = readable and tally[_STEADY_MS] >= _SETTLE_MS
        keep(self._sensors, self.temp_dk, sample.temp_dk)
        if not readings.failed_sensors:  # the one that failed may be the hottest
            self.cold_dk = readings.cold_dk
            self.hot_dk = readings.hot_dk
        if readable:
            keep(self._cells, self.cell_100uv, sample.cell_100uv)
            self.mean_100uv = readings.pack_100uv // self._cells
            self.high_100uv = readings.high_100uv
            self.read_ms = clamp(tally[_UNREAD_MS], 500, 60_000)
            tally[_UNREAD_MS] = 0
        self.turn = (self.turn + 1) % TURNS
        self.starting = starting
        self.brief = max(span_ms, self.read_ms) < _SLOW_READ_MS and not (starting or self.gap_s)
        self.stride = TURNS if self.brief and self.read_ms and not self.blind_ppm else 1
        self.lead = self.turn % self.stride
