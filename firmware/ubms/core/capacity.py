"""Each cell's capacity: the charge counted between two SoCs that its voltage shows well.

From an anchor, the best far point so far is kept: the one with the least (u_anchor + u_point) / span. When
the cell turns back, or rests there, that span is weighed into the estimate, and the point is the new anchor.
"""

from ubms.config import Config
from ubms.core.period import Period, clamp, scale
from ubms.core.workspace import Workspace
from ubms.viper import PAD, const, micropython, ptr16, ptr32, zeros

GAIN_ONE = const(8192)  # a gain is the profile's capacity over the cell's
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
_LEAST_SPAN = const(19_661)  # 30 points
_NEARBY = const(490)  # 3 % of the capacity
_MAX_MOVED = const(1 << 29)
_FIRST_VARIANCE = const(6700)  # (8 %)^2
_RESTORED_VARIANCE = const(944)  # (3 %)^2
_AGEING = const(10)  # (0.3 %)^2 a span
_REST_RATE = const(20)  # C/50
_REST_MS = const(600_000)
_EVERY_MS = const(4000)


@micropython.viper
def count(moved: ptr32, charges: ptr32, first: int, end: int) -> int:
    """Add a period's charge, under 2^28, to what has moved since each anchor, held within 2^29."""
    pad = int(PAD)
    for cell in range(first, end):
        total = (moved[cell] << pad >> pad) + (charges[cell - first] << pad >> pad)
        if total < _MAX_MOVED and total > -_MAX_MOVED:
            moved[cell] = total
    return 0


@micropython.viper
def measure(
    records: ptr16,
    moved: ptr32,
    gains: ptr16,
    capacity_mah: ptr32,
    implied: ptr32,
    doubts: ptr32,
    profile_mah: int,
    drift: int,
    rested: int,
    first: int,
    end: int,
) -> int:
    """Offer each cell's present point, and return how many spans were weighed in.

    Doubts are under 2^13 and charges under 2^15, so their products fit.
    """
    pad = int(PAD)
    spans = 0
    for cell in range(first, end):
        at = cell * _RECORD
        doubt = doubts[cell - first]
        soc = implied[cell - first]
        anchor_doubt = records[at + _ANCHOR_DOUBT] + drift
        if anchor_doubt > _UNKNOWN:
            anchor_doubt = _UNKNOWN
        signed = moved[cell] << pad >> pad
        away = signed >> 14 if signed > 0 else (0 - signed) >> 14
        best_away = records[at + _BEST_MOVED]
        both = anchor_doubt + records[at + _BEST_DOUBT]

        if best_away and (away + _NEARBY < best_away or rested):
            span = records[at + _BEST] - records[at + _ANCHOR]
            moved[cell] = signed - (best_away << 14) if span > 0 else signed + (best_away << 14)
            if span < 0:
                span = 0 - span
            error = (both << 10) // span
            variance = records[at + _VARIANCE] + _AGEING
            weight = (variance << 12) // (variance + error * error + 1)
            gain = (span << 11) // best_away
            if gain > _LEAST_GAIN >> 1 and gain < _MOST_GAIN << 1:
                gain = gains[cell] + (((gain - gains[cell]) * weight + 2048) >> 12)
                gain = _LEAST_GAIN if gain < _LEAST_GAIN else _MOST_GAIN if gain > _MOST_GAIN else gain
                gains[cell] = gain
                capacity_mah[cell] = (profile_mah // gain << 13) + (
                    (profile_mah % gain << 13) + (gain >> 1)
                ) // gain
                variance -= variance * weight >> 12
                records[at + _VARIANCE] = variance if variance < _FIRST_VARIANCE else _FIRST_VARIANCE
                spans += 1
            records[at + _ANCHOR] = records[at + _BEST]
            anchor_doubt = records[at + _BEST_DOUBT]
            records[at + _BEST_MOVED] = 0
        elif doubt < _WELL_KNOWN:
            span = soc - records[at + _ANCHOR] if signed > 0 else records[at + _ANCHOR] - soc
            if not best_away and (anchor_doubt == _UNKNOWN or (away < _NEARBY and doubt < anchor_doubt)):
                records[at + _ANCHOR] = soc
                anchor_doubt = doubt
                moved[cell] = 0
            elif span > _LEAST_SPAN and (anchor_doubt + doubt) * best_away < both * away + 1:
                records[at + _BEST] = soc
                records[at + _BEST_DOUBT] = doubt
                records[at + _BEST_MOVED] = away
        records[at + _ANCHOR_DOUBT] = anchor_doubt
    return spans


class Capacity:
    def __init__(self, config: Config) -> None:
        cells = config["cells"]
        self._profile_mah = config["cell.capacity_mah"]
        self.capacity_mah = zeros("i", cells)
        self.gains = zeros("H", cells)
        self.moved = zeros("i", cells)
        self.records = zeros("H", cells * _RECORD)
        self.spans = 0  # measured so far, over all cells
        self.rest_ms = self.waited_ms = self.drift_ppm = self.drift = 0
        self.measuring = False

    def seed(self, cell: int, capacity_mah: int) -> None:
        """0 is the profile's capacity, which is trusted less than one that was measured."""
        profile_mah = self._profile_mah
        known = capacity_mah not in (0, profile_mah)
        capacity_mah = clamp(capacity_mah or profile_mah, (profile_mah + 1) // 2, profile_mah * 4 // 3)
        self.capacity_mah[cell] = capacity_mah
        self.gains[cell] = scale(profile_mah * 256, 32, capacity_mah)
        at = cell * _RECORD
        self.records[at + _ANCHOR_DOUBT] = _UNKNOWN
        self.records[at + _BEST_MOVED] = 0
        self.records[at + _VARIANCE] = _RESTORED_VARIANCE if known else _FIRST_VARIANCE

    def begin(self, period: Period, drift_ppm: int) -> None:
        resting = abs(period.mean_rate) < _REST_RATE
        self.rest_ms = min(self.rest_ms + period.span_ms, _REST_MS) if resting else 0
        self.waited_ms = min(self.waited_ms + period.span_ms, _EVERY_MS)
        self.drift_ppm = min(self.drift_ppm + drift_ppm, 1_000_000)
        self.measuring = period.settled and self.waited_ms == _EVERY_MS
        if self.measuring:
            self.waited_ms = 0
            self.drift = self.drift_ppm >> 4
            self.drift_ppm &= 15

    def run(self, work: Workspace) -> None:
        count(self.moved, work.charge, work.first, work.end)
        if self.measuring:
            spans = measure(
                self.records, self.moved, self.gains, self.capacity_mah, work.implied, work.doubt,
                self._profile_mah, self.drift, self.rest_ms == _REST_MS, work.first, work.end,
            )  # fmt: skip
            self.spans = (self.spans + spans) & 0xFFFFFF
