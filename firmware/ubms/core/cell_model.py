"""The cell model: counted charge, three RC pairs and hysteresis.

    v = OCV(z) + shift + M h + s (R i + R_knee i / (1 + |i| / knee) + s_slow (R1 f1 + R2 f2) + R3 f3)
    f' = f + a (i - f),  a = 1 - exp(-dt / tau)
    h' = h + dq / reach, within -1 and 1

The scales s are the cell's learned resistance over the profile's. The pairs are linear, so the pack's
current is filtered once for all cells. A cell's own balancing current, which is small and steady, goes
through one more pair that stands for all three. Currents are rates (see period.py).
"""

from ubms.config import Config
from ubms.core.capacity import Capacity
from ubms.core.cell_terms import CellTerms
from ubms.core.period import ONE_C, Period, clamp, scale
from ubms.core.soc import SocFilter
from ubms.viper import PAD, const, micropython, ptr16, ptr32, zeros

# Slots of a cell's terms (cell_terms.py). Those of charge and discharge come first, as in its scales.
_CHARGING = const(0)
_DISCHARGING = const(1)
_R_KNEE = const(2)
_R1 = const(3)
_R2 = const(4)
_R3 = const(5)
_SHIFT = const(6)
_HYSTERESIS = const(7)
_ERROR = const(8)
_TERMS = const(9)
_SHIFT_BIAS = const(4096)

# Slots of a cell's scales, in 2^-12 (resistance.py)
_OF_PAIRS = const(2)
_SCALES = const(3)

# Slots of a cell's view: what the kernels hand each other within a tick. Voltages are in 100 uV.
_OPEN = const(0)  # the OCV that the reading implies
_OPEN_ERROR = const(1)  # one sigma
_INSTANT = const(2)  # the drop across the profile's series resistance
_RELAXING = const(3)  # and across its two faster pairs
_DROP = const(4)  # both, with the cell's scales
VIEW = const(7)  # soc.py fills the rest

# Slots of what is given to `predict`. The first three are the filtered rates.
_RATE = const(3)
_KNEE_RATE = const(4)
_CHARGE = const(5)
_UNSURE_RATE = const(6)  # across all of a cell's resistance, this is the error that load adds
_OWN_SETTLING = const(7)
_OWN_WEIGHT = const(8)
_CAPACITY_MAH = const(9)
_REACH = const(10)  # the charge that takes h from 0 to 1
_STRAY = const(11)  # charge that may be only the sensor's offset, and must not move h
_GIVEN = const(12)

_BRIEF_GAP_S = const(30)
_PRIOR_MS = const(100_000)  # the load since the start counts for half after this
_RELAXED_MS = const(30_000_000)
_OFFSET_RATE = const(20)  # C/50
_REST_RATE = const(51)
_UNKNOWN_RATE = const(128)  # by which the load before the start may have differed


@micropython.viper
def predict(
    cell: int,
    terms: ptr16,
    view: ptr32,
    end: int,
    given: ptr32,
    socs: ptr32,
    soc_ppm: ptr32,
    branches: ptr32,
    own_rates: ptr32,
    balancing: ptr32,
    moved: ptr32,
    gains: ptr16,
    scales: ptr16,
    cell_100uv: ptr16,
) -> int:
    """Count a period's charge, and take the model's overpotential off each reading.

    A rate (2^15) times a term (2^13) is under 254,000 after the shift. With scales of 4 and 2.5 at most, in
    2^-8, the drops sum to under 2^31. Gains are the profile's capacity over the cell's: 2 at most, in 2^-13.
    """
    pad = int(PAD)
    fast = given[0] << pad >> pad
    middle = given[1] << pad >> pad
    slow = given[2] << pad >> pad
    now = given[_RATE] << pad >> pad
    knee = given[_KNEE_RATE] << pad >> pad
    pack_charge = given[_CHARGE] << pad >> pad
    stray = given[_STRAY] << pad >> pad
    capacity_mah = given[_CAPACITY_MAH]
    reach = given[_REACH]
    side = _CHARGING if now > 0 else _DISCHARGING
    relaxing_side = _CHARGING if middle > 0 else _DISCHARGING
    per_reach = (1 << 29) // (reach >> 8)
    seen = 0
    while cell < end:
        row = cell * _TERMS
        r1 = terms[row + _R1]
        r2 = terms[row + _R2]
        r3 = terms[row + _R3]
        pairs = r1 + r2 + r3
        charge = pack_charge
        offset = terms[row + _SHIFT] - _SHIFT_BIAS
        if balancing[cell] | own_rates[cell]:
            # Whole steps, 2^18 at most, leave the count and its remainder stays. Own rates are in 2^-23 C.
            value = balancing[cell] << pad >> pad
            steps = value // capacity_mah
            balancing[cell] = value - steps * capacity_mah
            value = own_rates[cell] << pad >> pad
            value += steps * given[_OWN_WEIGHT] - ((value >> 13) * given[_OWN_SETTLING] >> 2)
            own_rates[cell] = value
            offset += ((value >> 13) * pairs + 512) >> 10
            steps = steps * 611 >> 3
            charge += steps
            moved[cell] = (moved[cell] + steps) & 0x3FFFFFFF

        gain = gains[cell]
        value = socs[cell] + (charge >> 13) * gain + (((charge & 8191) * gain + 4096) >> 13)
        if value >> 28:
            value = 0xFFFFFFF if value > 0 else 0
        socs[cell] = value
        soc_ppm[cell] = ((value >> 10) + 1 >> 1) * 15_625 >> 11

        value = branches[cell] + charge - stray  # from 0 to twice the reach
        if value < 0:
            value = 0
        elif value >> 1 > reach:
            value = reach << 1
        branches[cell] = value
        offset += (((value - reach) >> 8) * per_reach >> 16) * terms[row + _HYSTERESIS] >> 13

        # Balancing is paused while the cells are read, so only the pack's current flows then.
        series = terms[row + side]
        instant = (now * series + knee * terms[row + _R_KNEE]) >> 10
        relaxing = (fast * r1 + middle * r2) >> 10
        at = cell * _SCALES
        gain = scales[at + relaxing_side] >> 4
        drop = (
            instant * (scales[at + side] >> 4) + (relaxing * (scales[at + _OF_PAIRS] >> 4) >> 8) * gain
        ) >> 8
        value = cell_100uv[cell] - offset - drop - ((slow * r3 >> 10) * gain >> 8)
        if value >> 16:
            value = 65_535 if value > 0 else 0
        view[seen] = value
        view[seen + _OPEN_ERROR] = terms[row + _ERROR] + ((series + pairs) * given[_UNSURE_RATE] >> 10)
        view[seen + _INSTANT] = instant
        view[seen + _RELAXING] = relaxing
        view[seen + _DROP] = drop
        seen += VIEW
        cell += 1
    return 0


def settling(span_ms: int, time_constant_ds: int) -> int:
    """1 - exp(-x) in 2^-15, as x / (x + 1 / p), with p the series of (exp(x) - 1) / x. Within 1.5 %."""
    if span_ms >= 700 * time_constant_ds:
        return 1 << 15
    x = (scale(span_ms, 8192, time_constant_ds) + 12) // 25
    series = 512 + ((x >> 6) * (512 + (x >> 8)) >> 9) // 3
    inverse = 0xFFFFFF // (512 + ((x >> 6) * series >> 10))
    return (1 << 15) - ((inverse << 15) + ((x + inverse) >> 1)) // (x + inverse)


class CellModel:
    def __init__(self, config: Config, view: ptr32) -> None:
        cells = config["cells"]
        self._view = view
        self.terms = CellTerms(config)
        self._time_constants_ds = config.table(
            "cell.time_constants_ds"
        )  # the three pairs', and the own pair's
        self._knee_rate = config["cell.knee_rate"]
        self._load_error = config["cell.load_error"]
        self.filtered = zeros("i", 3)  # rates, in 2^-15
        self.activity = 0  # the size of the rate, filtered as the middle pair's
        self.branches = zeros("i", cells)
        self.own_rates = zeros("i", cells)
        self.given = zeros("i", _GIVEN)
        self.given[_CAPACITY_MAH] = config["cell.capacity_mah"]
        self.given[_REACH] = self._reach = config["cell.hysteresis_reach"]
        self.forget(False)

    def forget(self, relaxed: bool) -> None:
        """The load until now is unknown, unless the cells are known to be `relaxed`."""
        self.history_ms = _RELAXED_MS if relaxed else _PRIOR_MS
        self.unknown = 0 if relaxed else _UNKNOWN_RATE << 15
        self.resting = True

    def begin(self, period: Period) -> None:
        """Work out what all cells share in this period."""
        given, filtered, time_constants_ds = self.given, self.filtered, self._time_constants_ds
        span_ms, mean_rate, rate = period.span_ms, period.mean_rate, period.rate
        passed_ms = span_ms + period.gap_s * 1000
        if period.gap_s > _BRIEF_GAP_S:
            self.forget(False)
        # The load before the start is taken to be like the load since. A start at rest soon rules that out.
        least = 0
        if self.history_ms < _RELAXED_MS:
            self.resting = self.resting and -_REST_RATE < mean_rate < _REST_RATE
            self.history_ms += span_ms * 10 if self.resting else span_ms
            least = (span_ms << 11) // (self.history_ms >> 4)
        load = rate if rate > 0 else -rate
        given[_RATE] = rate
        given[_KNEE_RATE] = rate * self._knee_rate // (self._knee_rate + load)
        for pair in range(3):
            share = settling(passed_ms, time_constants_ds[pair])
            share = share if share > least else least
            miss = mean_rate - (filtered[pair] >> 15)
            filtered[pair] += (miss >> 1) * share  # in halves, to stay a small integer
            filtered[pair] += (miss - (miss >> 1)) * share
            given[pair] = filtered[pair] >> 15
            if pair == 1:  # a load that sums to nothing still heats the cell, and upsets its hysteresis
                miss = (mean_rate if mean_rate > 0 else -mean_rate) - (self.activity >> 15)
                self.activity += miss * share
        given[_OWN_SETTLING] = share = settling(passed_ms, time_constants_ds[3])
        given[_OWN_WEIGHT] = (262 * share + (passed_ms >> 1)) // passed_ms
        self.unknown -= (self.unknown >> 15) * share
        given[_UNSURE_RATE] = ((load + 2 * (self.activity >> 15)) * self._load_error >> 10) + (
            self.unknown >> 15
        )
        given[_CHARGE] = period.charge
        given[_STRAY] = period.charge if -_OFFSET_RATE < mean_rate < _OFFSET_RATE else 0

    def run(
        self, first: int, end: int, period: Period, soc: SocFilter, capacity: Capacity, scales: ptr16
    ) -> None:
        self.terms.refresh(period.first_turn(first), end, period.stride, soc.socs, period.temp_dk, False)
        predict(
            first, self.terms.rows(), self._view, end, self.given, soc.socs, soc.soc_ppm, self.branches,
            self.own_rates, period.balancing, capacity.moved, capacity.gains, scales, period.cell_100uv,
        )  # fmt: skip

    def recent_load(self) -> int:
        """The size of the rate that the cells have yet to relax from."""
        return max(self.activity, self.unknown) >> 15

    def knee_share(self, rate: int) -> int:
        """How much of the knee's resistance is left at a rate, in 2^-10."""
        return self._knee_rate * ONE_C // (self._knee_rate + rate)

    def branch(self, cell: int) -> int:
        """The hysteresis state, from 0 after a discharge to 200 after a charge."""
        return self.branches[cell] // (self._reach // 100)

    def set_branch(self, cell: int, branch: int) -> None:
        self.branches[cell] = self._reach // 100 * clamp(branch, 0, 200)
