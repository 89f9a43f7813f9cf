"""Gathers ticks into the estimator's periods, and puts each in units that suit a cell of any size.

A *rate* is a current in 1/1024 of the profile's capacity an hour, and *charge* is in 2^-28 of that capacity.
"""

from ubms.config import Config
from ubms.core.readings import Readings
from ubms.sample import FAILED, HELD, MAX_GAP_S, ZERO_C_DK, Sample
from ubms.viper import PAD, const, micropython, ptr16, ptr32, zeros

ONE_C = const(1024)
MAX_RATE = const(31 * 1024)

_MAX_MC = const(500_000_000)
_MAX_BALANCE_UA = const(8_000_000)
_MAX_BALANCE = const(1_000_000_000)
_MAX_MS = const(180_000)
_SETTLE_MS = const(200)  # after a step in the current, the voltage may lag by this
_PATIENCE_MS = const(300)  # a period's end waits this long for a better reading
_MAX_BLIND_PPM = const(300_000)
_GAP_PPM_PER_S = const(70)  # C/4: what may have flowed while nobody looked


@micropython.viper
def count_balancing(counted: ptr32, balance_ua: ptr32, cells: int, elapsed_ms: int) -> int:
    """Add each cell's balancing charge, in 1024 nC. A tick adds under 2^29 to a sum held within 2^30."""
    pad = int(PAD)
    for cell in range(cells):
        current = balance_ua[cell]
        if current:
            current = current << pad >> pad
            if current > _MAX_BALANCE_UA:
                current = _MAX_BALANCE_UA
            elif current < -_MAX_BALANCE_UA:
                current = -_MAX_BALANCE_UA
            total = (counted[cell] << pad >> pad) + (current >> 10) * elapsed_ms
            total += ((current & 1023) * elapsed_ms + 512) >> 10
            if -_MAX_BALANCE < total and total < _MAX_BALANCE:  # noqa: SIM300
                counted[cell] = total
    return 0


@micropython.viper
def keep(kept: ptr16, readings: ptr16, count: int, failed: int) -> int:
    """Copy the readings that did not fail."""
    for k in range(count):
        if readings[k] != failed:
            kept[k] = readings[k]
    return 0


def scale(value: int, times: int, over: int) -> int:
    """`value * times // over`, with no intermediate above the result or `over * times`."""
    return value // over * times + value % over * times // over


def clamp(value: int, low: int, high: int) -> int:
    return low if value < low else high if value > high else value


class Period:
    def __init__(self, config: Config) -> None:
        # The period being gathered
        self.open_ms = self.open_mc = self.open_gap_s = self.open_blind_ppm = 0
        self.last_ma = self.steady_ms = self.unread_ms = self.charge_carry = 0
        self.balancing = zeros("i", config["cells"])
        # The period that ended last
        self.span_ms = 0
        self.gap_s = 0
        self.charge = self.mean_rate = 0
        self.rate = 0  # as the voltages were read
        self.blind_ppm = 0  # charge that may have gone uncounted
        self.read = False  # there are new voltages, and the current that goes with them
        self.held = False  # there are none because the table is slow, and not for a fault
        self.settled = False  # they are clear of any step in the current
        self.read_ms = 0  # the time that they stand for
        self.pack_100uv = self.high_100uv = 0
        self.cell_100uv = zeros("H", config["cells"])
        self.temp_dk = zeros("H", max(config["sensors"], 1))
        for sensor in range(len(self.temp_dk)):
            self.temp_dk[sensor] = ZERO_C_DK + 250
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._capacity_mah = config["cell.capacity_mah"]
        self._due_ms = max(config["estimate_ms"] - config["tick_ms"] // 2, 1)
        self._late_ms = self._due_ms + (_PATIENCE_MS if config["tick_ms"] <= _PATIENCE_MS else 0)

    def gather(self, sample: Sample, readings: Readings, balance_ua: ptr32) -> bool:
        """Count a tick, and say whether the period should end with it."""
        elapsed_ms = sample.elapsed_ms
        self.open_ms = min(self.open_ms + elapsed_ms, _MAX_MS)
        self.unread_ms = min(self.unread_ms + elapsed_ms, _MAX_MS)
        count_balancing(self.balancing, balance_ua, len(self.balancing), elapsed_ms)
        if readings.current_valid:
            self.open_mc = max(-_MAX_MC, min(self.open_mc + sample.charge_mc, _MAX_MC))
            stepped = abs(sample.current_ma - self.last_ma) > self._capacity_mah >> 3
            self.steady_ms = 0 if stepped and elapsed_ms < _PATIENCE_MS else self.steady_ms + elapsed_ms
            self.steady_ms = min(self.steady_ms, _SETTLE_MS)
            self.last_ma = sample.current_ma
        else:
            # The last current may go on. One rate for a millisecond is 1/3686 ppm.
            unseen = abs(self.rate_of(self.last_ma)) + ONE_C // 50
            self.open_blind_ppm = min(self.open_blind_ppm + scale(elapsed_ms, unseen, 3686), _MAX_BLIND_PPM)
        if sample.gap_s:
            self.open_gap_s = min(self.open_gap_s + sample.gap_s, MAX_GAP_S)
            return True
        if self.open_ms >= self._late_ms:
            return True
        return (
            self.unread_ms >= self._due_ms and self.steady_ms > _SETTLE_MS - 20 and is_read(sample, readings)
        )

    def end(self, sample: Sample, readings: Readings) -> None:
        self.span_ms = max(self.open_ms, 1)
        self.gap_s = self.open_gap_s
        self.blind_ppm = min(self.open_blind_ppm + self.gap_s * _GAP_PPM_PER_S, _MAX_BLIND_PPM)
        self.charge = self._charge_of(self.open_mc)
        self.read = is_read(sample, readings)
        self.held = readings.valid and not self.read
        self.settled = self.read and self.steady_ms > _SETTLE_MS - 20
        self.rate = self.rate_of(sample.current_ma) if readings.current_valid else 0
        if self.open_ms:
            most = self.span_ms * 2400  # a little over MAX_RATE; one rate is 64/879 of charge a millisecond
            mean_rate = (scale(clamp(self.charge, -most, most), 879, self.span_ms) + 32) >> 6
            self.mean_rate = clamp(mean_rate, -MAX_RATE, MAX_RATE)
        else:
            self.mean_rate = self.rate
        self.open_ms = self.open_mc = self.open_gap_s = self.open_blind_ppm = 0
        keep(self.temp_dk, sample.temp_dk, len(sample.temp_dk), FAILED)
        if self.read:
            keep(self.cell_100uv, sample.cell_100uv, len(self.cell_100uv), FAILED)
            self.pack_100uv = readings.pack_100uv
            self.high_100uv = readings.high_100uv
            self.read_ms = self.unread_ms
            self.unread_ms = 0

    def rate_of(self, current_ma: int) -> int:
        capacity_mah = self._capacity_mah
        return 2 * clamp(
            (current_ma * 512 + (capacity_mah >> 1)) // capacity_mah, -MAX_RATE // 2, MAX_RATE // 2
        )

    def _charge_of(self, charge_mc: int) -> int:
        """Long division by the capacity, with the remainder carried. 2^28 / 3600 is 320 * 233."""
        capacity_mah = self._capacity_mah
        whole = clamp(charge_mc // capacity_mah, -1800, 1800)
        part = charge_mc % capacity_mah * 320
        rest = part % capacity_mah * 233 + self.charge_carry
        self.charge_carry = rest % capacity_mah
        return (whole * 320 + part // capacity_mah) * 233 + rest // capacity_mah


def is_read(sample: Sample, readings: Readings) -> bool:
    return readings.cells_valid and readings.current_valid and not sample.flags & HELD
