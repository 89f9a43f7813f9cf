"""Each cell's capacity: the charge counted between two SoCs that its voltage shows well.

From an anchor, the best far point so far is kept: the one with the least (u_anchor + u_point) / span. When
the cell turns back, or rests there, that span is weighed into the estimate, and the point is the new anchor.
"""

from ubms.config import Config
from ubms.core.period import Period, clamp
from ubms.viper import const, micropython, ptr16, ptr32, zeros

# A gain is the profile's capacity over the cell's, in 2^-13
_LEAST_GAIN = const(6144)
_MOST_GAIN = const(16_384)

# Slots of a cell's record. SoCs and their doubts are in 2^-16.
_ANCHOR = const(0)
_ANCHOR_DOUBT = const(1)
_BEST = const(2)
_BEST_DOUBT = const(3)
_BEST_MOVED = const(4)  # from the anchor, without its sign, in 2^-14 of the profile's capacity; 0 for none
_VARIANCE = const(5)  # of the gain, as a share of it, in 2^-20
_RECORD = const(6)

_WELL_KNOWN = const(2300)  # 3.5 points
_UNKNOWN = const(6000)
_LOST_PPM = const(10_000)  # no span reaches across this much charge that may have gone uncounted
_LEAST_SPAN = const(19_661)  # 30 points
_NEARBY = const(490)  # 3 % of the capacity
_MODULO = const(0x3FFFFFFF)  # charge is counted modulo four capacities
_FIRST_VARIANCE = const(6700)  # (8 %)^2
_RESTORED_VARIANCE = const(944)  # (3 %)^2
_AGEING = const(10)  # (0.3 %)^2 a span
_REST_RATE = const(20)  # C/50
_REST_MS = const(600_000)


@micropython.viper
def follow(
    cell: int,
    at: int,
    records: ptr16,
    end: int,
    stride: int,
    implied: ptr16,
    doubts: ptr16,
    moved: ptr32,
    counter: int,
    drift: int,
    lag: int,
    rested: int,
) -> int:
    """Offer each cell's present point. Return a cell whose span is complete, or else `end`.

    The charge since a cell's anchor is the pack's `counter` plus its `moved`, whose low 14 bits are also the
    hysteresis' carry. Doubts are under 2^13 and charges under 2^15, so their products fit. `at` is scratch.
    """
    modulo = _MODULO
    complete = end
    while cell < end:
        at = cell * _RECORD
        doubt = doubts[cell] + lag
        soc = implied[cell]
        anchor_doubt = records[at + _ANCHOR_DOUBT] + drift
        if anchor_doubt > _UNKNOWN:
            anchor_doubt = _UNKNOWN
            if drift == _UNKNOWN:
                records[at + _BEST_MOVED] = 0
        away = ((moved[cell] + counter) & modulo) >> 14
        span = soc - records[at + _ANCHOR]
        if away >> 15:
            away = 65_535 - away
            span = 0 - span
        best_away = records[at + _BEST_MOVED]
        if best_away and (away + _NEARBY < best_away or rested):
            complete = cell
        elif doubt < _WELL_KNOWN:
            if not best_away and (anchor_doubt == _UNKNOWN or (away < _NEARBY and doubt < anchor_doubt)):
                records[at + _ANCHOR] = soc
                anchor_doubt = doubt
                moved[cell] = moved[cell] - (moved[cell] + counter >> 14 << 14) & modulo
            elif (
                span > _LEAST_SPAN
                and (anchor_doubt + doubt) * best_away <= (anchor_doubt + records[at + _BEST_DOUBT]) * away
            ):
                records[at + _BEST] = soc
                records[at + _BEST_DOUBT] = doubt
                records[at + _BEST_MOVED] = away
        records[at + _ANCHOR_DOUBT] = anchor_doubt
        cell += stride
    return complete


class Capacity:
    def __init__(self, config: Config, implied: ptr16, doubts: ptr16) -> None:
        cells = config["cells"]
        self._implied, self._doubts = implied, doubts
        self._profile_mah = config["cell.capacity_mah"]
        self.gains = zeros("H", cells)
        self.moved = zeros("i", cells)
        self.records = zeros("H", cells * _RECORD)
        self.counter = self.rest_ms = self.drift_ppm = 0
        self.lag = 0  # by how much the voltage may be ahead of the SoC, under the recent load
        self.drift = -1  # in 2^-16, since the last reading; -1 with none now, _UNKNOWN if the count is lost

    def seed(self, cell: int, capacity_mah: int) -> None:
        """0 is the profile's capacity, which is trusted less than one that was measured."""
        gain = self._profile_mah * 8192 // capacity_mah if capacity_mah > 0 else 8192
        self.gains[cell] = clamp(gain, _LEAST_GAIN, _MOST_GAIN)
        at = cell * _RECORD
        self.records[at + _ANCHOR_DOUBT] = _UNKNOWN
        self.records[at + _BEST_MOVED] = 0
        self.records[at + _VARIANCE] = _FIRST_VARIANCE if self.gains[cell] == 8192 else _RESTORED_VARIANCE

    def begin(self, period: Period, drift_ppm: int, recent_rate: int) -> None:
        self.lag = abs(recent_rate) * 5 >> 2  # 2 points at 1C
        self.counter = (self.counter - (1 << 29) + period.charge) & _MODULO ^ 1 << 29
        resting = abs(period.mean_rate) < _REST_RATE
        self.rest_ms = min(self.rest_ms + period.span_ms, _REST_MS) if resting else 0
        self.drift_ppm = min(self.drift_ppm + drift_ppm, 1_000_000)
        self.drift = -1
        if period.blind_ppm and self.drift_ppm > _LOST_PPM:  # every cell has its turn, and starts anew
            self.drift = self.lag = _UNKNOWN
            self.drift_ppm = 0
        elif period.settled:
            self.drift = self.drift_ppm >> 4
            self.drift_ppm &= 15

    def run(self, first: int, end: int, period: Period) -> None:
        """Spans are rare, and are weighed one a tick, so that the cells of a pack take turns."""
        if self.drift >= 0:
            cell = follow(
                first + period.lead, 0, self.records, end, period.stride, self._implied, self._doubts,
                self.moved, self.counter, self.drift, self.lag, self.rest_ms == _REST_MS,
            )  # fmt: skip
            if cell < end:
                self._weigh(cell)

    def _weigh(self, cell: int) -> None:
        records, at = self.records, cell * _RECORD
        span, away = records[at + _BEST] - records[at + _ANCHOR], records[at + _BEST_MOVED]
        self.moved[cell] = (((self.moved[cell] >> 14) - (away if span > 0 else -away)) & 0xFFFF) << 14
        span = abs(span)
        gain = (span << 11) // away
        if _LEAST_GAIN >> 1 < gain < _MOST_GAIN << 1:
            error = ((records[at + _ANCHOR_DOUBT] + records[at + _BEST_DOUBT]) << 10) // span
            variance = records[at + _VARIANCE] + _AGEING
            weight = (variance << 12) // (variance + error * error)
            gain = self.gains[cell] + (((gain - self.gains[cell]) * weight + 2048) >> 12)
            self.gains[cell] = clamp(gain, _LEAST_GAIN, _MOST_GAIN)
            records[at + _VARIANCE] = variance - (variance * weight >> 12)
        records[at + _ANCHOR] = records[at + _BEST]
        records[at + _ANCHOR_DOUBT] = records[at + _BEST_DOUBT]
        records[at + _BEST_MOVED] = 0
