"""The cell model: counted charge, three RC pairs and hysteresis.

    v = OCV(z) + shift + M h + s (R i + R_knee i / (1 + |i| / knee) + s_slow (R1 f1 + R2 f2) + R3 f3)
    f' = f + a (i - f),  a = 1 - exp(-dt / tau)
    h' = h + dq / reach, within -1 and 1

The scales s are the cell's learned resistance over the profile's. The pairs are linear, so the pack's
current is filtered once for all cells. A cell's own balancing current, which is small and steady, goes
through one more pair that stands for all three. Currents are rates (see period.py).
"""

from array import array

from ubms.config import Config
from ubms.core.capacity import Capacity
from ubms.core.cell_terms import look_up
from ubms.core.period import Period, clamp
from ubms.core.soc import SocFilter
from ubms.viper import PAD, const, micropython, ptr16, ptr32, zeros

# Slots of a cell's terms (cell_terms.py). Those of charge and discharge come first, as in its scales.
_CHARGING = const(0)
_DISCHARGING = const(1)
_KNEE = const(2)
_FAST = const(3)
_MIDDLE = const(4)
_SLOW = const(5)
_SHIFT = const(6)
_HYSTERESIS = const(7)
_ERROR = const(8)
_TERMS = const(9)
_SHIFT_BIAS = const(4096)

# Slots of a cell's scales, in 2^-12 (resistance.py)
_OF_PAIRS = const(2)
_SCALES = const(3)

# Slots of what the cells share. The first six are the rates through the six resistances among the terms.
_CHARGE = const(6)
_SWING = const(7)  # of h, by the pack's current
_UNSURE_RATE = const(8)  # across all of a cell's resistance, this is the error that load adds
_OWN_SETTLING = const(9)
_OWN_WEIGHT = const(10)
_CAPACITY_MAH = const(11)
_MOST_STEPS = const(12)
_REACH = const(13)  # h is kept as a count, from 0 to twice this
_REACH_SHIFT = const(14)  # from charge to that count
_KNEE_RATE = const(15)
_LOAD_ERROR = const(16)
_SWING_CARRY = const(17)
FILTERED = const(18)  # three: each pair's current. From here, rates are in 2^-15.
_ACTIVITY = const(21)  # the size of the rate, filtered as the middle pair's
_UNKNOWN = const(22)  # by which the load before the start may have differed
_HISTORY_MS = const(23)  # for how long the load has been known, or counts as known
_LOADED = const(24)  # it has not been at rest all that time
_SHARED = const(25)

_BRIEF_GAP_S = const(30)
_PRIOR_MS = const(100_000)  # the load since the start counts for half after this
_RELAXED_MS = const(30_000_000)
_OFFSET_RATE = const(20)  # C/50
_REST_RATE = const(51)
_UNKNOWN_RATE = const(128)


@micropython.viper
def predict(
    cell: int,
    work: int,
    first: int,
    shared: ptr32,
    terms: ptr16,
    socs: ptr32,
    branches: ptr16,
    own_rates: ptr32,
    balancing: ptr32,
    moved: ptr32,
    gains: ptr16,
    scales: ptr16,
    cell_100uv: ptr16,
    plain_100uv: ptr16,
    implied: ptr16,
    doubts: ptr16,
) -> int:
    """From `first` to below `cell`: count a period's charge, and take the overpotential off each reading.

    A rate (2^15) times a term (2^13) is under 254,000 after the shift. With scales of 4 and 2.5 at most, in
    2^-8, the drops sum to under 2^31. Gains are the profile's capacity over the cell's: 2 at most, in 2^-13.
    `work` is scratch. A shift by 31 tests for a negative, and is quicker than a comparison.
    """
    pad = int(PAD)
    side = _CHARGING if shared[_CHARGING] else _DISCHARGING
    now = shared[side] << pad >> pad
    knee = shared[_KNEE] << pad >> pad
    fast = shared[_FAST] << pad >> pad
    middle = shared[_MIDDLE] << pad >> pad
    slow = shared[_SLOW] << pad >> pad
    relaxing_side = _CHARGING if middle > 0 else _DISCHARGING
    reach = shared[_REACH]
    shift = shared[_REACH_SHIFT]
    per_reach = (1 << 29) // reach
    while cell - first:
        cell -= 1
        charge = shared[_CHARGE] << pad >> pad
        branch = shared[_SWING] << pad >> pad
        own = 0
        work = balancing[cell] << pad >> pad
        if work | own_rates[cell]:
            # Whole steps leave the count and its remainder stays. Own rates are in 2^-23 C.
            steps = work // shared[_CAPACITY_MAH]
            balancing[cell] = work - shared[_CAPACITY_MAH] * steps
            work = shared[_MOST_STEPS]
            if work - steps >> 31:
                steps = work
            if work + steps >> 31:
                steps = 0 - work
            work = own_rates[cell] << pad >> pad
            work = shared[_OWN_WEIGHT] * steps + work - ((work >> 13) * shared[_OWN_SETTLING] >> 2)
            own_rates[cell] = work
            own = work >> 13
            work = steps * 611 >> 3
            charge = work + charge
            # What is too fine for h is carried in the low bits of the charge moved.
            branch = branch - (moved[cell] >> shift)
            work += moved[cell]
            branch = (work >> shift) + branch
            moved[cell] = work & 0x3FFFFFFF

        work = gains[cell]
        work = ((charge & 8191) * work + 4096 >> 13) + (charge >> 13) * work + socs[cell]
        if work >> 28:
            work = 0xFFFFFFF if work > 0 else 0
        socs[cell] = work

        work = branches[cell]
        work += branch
        if work >> 31:
            work = 0
        elif work >> 1 >= reach:
            work = reach << 1
        branches[cell] = work
        branch = (work - reach) * per_reach >> 16

        # Balancing is paused while the cells are read, so only the pack's current flows then.
        work = cell * _TERMS
        series = terms[work + side]
        instant = series * now + terms[work + _KNEE] * knee >> 10
        r1 = terms[work + _FAST]
        r2 = terms[work + _MIDDLE]
        r3 = terms[work + _SLOW]
        relaxing = r1 * fast + r2 * middle >> 10
        pairs = r1 + r2 + r3
        offset = (terms[work + _HYSTERESIS] * branch >> 13) + terms[work + _SHIFT] - _SHIFT_BIAS
        if own:
            offset = (pairs * own + 512 >> 10) + offset
        work = terms[work + _ERROR] + ((series + pairs) * shared[_UNSURE_RATE] >> 10)
        if work >> 16:
            work = 65_535
        doubts[cell] = work

        work = cell * _SCALES
        factor = scales[work + relaxing_side] >> 4
        drop = ((scales[work + _OF_PAIRS] >> 4) * relaxing >> 8) * factor
        drop = (scales[work + side] >> 4) * instant + drop >> 8
        work = cell_100uv[cell] - (((r3 * slow >> 10) * factor >> 8) + offset)
        plain_100uv[cell] = work - instant - relaxing & 65_535
        work -= drop
        if work >> 16:
            work = 65_535 if work > 0 else 0
        implied[cell] = work
    return 0


@micropython.viper
def settle(pair: int, span_ms: int, shares: ptr32, time_constants_ds: ptr32) -> int:
    """The a of each pair below `pair`, in 2^-15.

    1 - exp(-x) is x / (x + 1 / p), with p the series of (exp(x) - 1) / x: within 1.5 %. x is under 7.
    """
    while pair:
        pair -= 1
        lasts_ds = time_constants_ds[pair]
        share = 1 << 15
        if span_ms < lasts_ds * 700:
            x = ((span_ms // lasts_ds << 13) + (span_ms % lasts_ds << 13) // lasts_ds + 12) // 25
            series = (((x >> 8) + 512) * (x >> 6) >> 9) // 3 + 512
            inverse = 0xFFFFFF // (((x >> 6) * series >> 10) + 512)
            x += inverse
            share -= ((inverse << 15) + (x >> 1)) // x
        shares[pair] = share
    return 0


@micropython.viper
def advance(
    shared: ptr32, rate: int, mean_rate: int, shares: ptr32, charge: int, span_ms: int, passed_ms: int
) -> int:
    """Work out what all cells share in a period, from the `shares` that `settle` gave for it.

    Rates are under 2^15, so their differences times a share of 2^15 at most fit. A span is under 2^18 ms.
    """
    pad = int(PAD)
    shared[_CHARGING] = shared[_DISCHARGING] = 0
    load = rate
    if rate > 0:
        shared[_CHARGING] = rate
    else:
        shared[_DISCHARGING] = rate
        load = 0 - rate
    shared[_KNEE] = rate * shared[_KNEE_RATE] // (shared[_KNEE_RATE] + load)
    mean_load = mean_rate if mean_rate > 0 else 0 - mean_rate

    # The load before the start is taken to be like the load since. A start at rest soon rules that out.
    least = 0
    if shared[_HISTORY_MS] < _RELAXED_MS:
        if mean_load >= _REST_RATE:
            shared[_LOADED] = 1
        shared[_HISTORY_MS] = (1 if shared[_LOADED] else 10) * span_ms + shared[_HISTORY_MS]
        least = (span_ms << 11) // (shared[_HISTORY_MS] >> 4)
    pair = 0
    while pair - 3:
        share = shares[pair] if shares[pair] > least else least
        rate = shared[pair + FILTERED] << pad >> pad
        rate += (mean_rate - (rate >> 15)) * share
        shared[pair + FILTERED] = rate
        shared[pair + _FAST] = rate >> 15
        if pair == 1:  # a load that sums to nothing still heats the cell, and upsets its hysteresis
            shared[_ACTIVITY] = (mean_load - (shared[_ACTIVITY] >> 15)) * share + shared[_ACTIVITY]
        pair += 1
    shared[_OWN_SETTLING] = shares[3]
    shared[_OWN_WEIGHT] = (shares[3] * 262 + (passed_ms >> 1)) // passed_ms
    rate = shared[_UNKNOWN]
    rate -= (rate >> 15) * shares[3]
    shared[_UNKNOWN] = rate
    shared[_UNSURE_RATE] = (((shared[_ACTIVITY] >> 15) * 2 + load) * shared[_LOAD_ERROR] >> 10) + (rate >> 15)

    shared[_CHARGE] = charge
    rate = shared[_SWING_CARRY]
    if mean_load >= _OFFSET_RATE:  # less may be only the sensor's offset, and must not move h
        rate += charge
    shared[_SWING] = rate >> shared[_REACH_SHIFT]
    shared[_SWING_CARRY] = rate & (1 << shared[_REACH_SHIFT]) - 1
    return 0


class CellModel:
    def __init__(self, config: Config, terms: ptr16, implied: ptr16, doubts: ptr16) -> None:
        cells = config["cells"]
        self._terms, self._implied, self._doubts = terms, implied, doubts
        self._sensor = config.table("cell_sensor")
        self._grid = array("H", iter(config.table("cell.grid")))
        self._soc_nodes = config.table("cell.soc_nodes")
        self._temp_nodes_dk = config.table("cell.temp_nodes_dk")
        self._row_words = len(self._soc_nodes) * _TERMS
        self._span_dk = self._temp_nodes_dk[-1] - self._temp_nodes_dk[0]
        self.keys = zeros("H", cells)
        self._time_constants_ds = config.table("cell.time_constants_ds")  # three pairs, then the own pair
        self._shares = zeros("i", 4)
        self.branches = zeros("H", cells)
        self.own_rates = zeros("i", cells)
        self.plain_100uv = zeros("H", cells)  # the OCV implied if R, R1 and R2 had no scales, modulo 2^16
        self.shared = shared = zeros("i", _SHARED)
        shared[_CAPACITY_MAH] = config["cell.capacity_mah"]
        shared[_KNEE_RATE] = config["cell.knee_rate"]
        shared[_LOAD_ERROR] = config["cell.load_error"]
        # A period's balancing is held to 16C and to 7 % of the capacity.
        shared[_MOST_STEPS] = min(config["estimate_ms"] * 16, 1 << 18)
        shared[_REACH] = config["cell.hysteresis_reach"]
        while shared[_REACH] >> 15:
            shared[_REACH] >>= 1
            shared[_REACH_SHIFT] += 1
        self.forget(False, 0)

    def forget(self, relaxed: bool, least_rate: int) -> None:
        """The load until now is unknown unless the cells are `relaxed`, and by `least_rate` at least."""
        self.shared[_HISTORY_MS] = _RELAXED_MS if relaxed else _PRIOR_MS
        self.shared[_UNKNOWN] = max(0 if relaxed else _UNKNOWN_RATE, least_rate) << 15
        self.shared[_LOADED] = 0

    def begin(self, period: Period) -> None:
        if period.gap_s > _BRIEF_GAP_S:
            self.forget(False, 0)
        passed_ms = period.span_ms + period.gap_s * 1000
        settle(4, passed_ms, self._shares, self._time_constants_ds)
        advance(
            self.shared, period.rate, period.mean_rate, self._shares, period.charge, period.span_ms, passed_ms
        )

    def refresh(self, first: int, end: int, stride: int, socs: ptr32, temp_dk: ptr16) -> None:
        look_up(
            0, 0, self._grid, first, end, stride, self.keys, self._terms, socs, temp_dk, self._sensor,
            self._soc_nodes, self._temp_nodes_dk, self._row_words, self._span_dk,
        )  # fmt: skip

    def run(
        self, first: int, end: int, period: Period, soc: SocFilter, capacity: Capacity, scales: ptr16
    ) -> None:
        predict(
            end, 0, first, self.shared, self._terms, soc.socs, self.branches, self.own_rates,
            period.balancing, capacity.moved, capacity.gains, scales, period.cell_100uv, self.plain_100uv,
            self._implied, self._doubts,
        )  # fmt: skip

    def recent_load(self) -> int:
        """The size of the rate that the cells have yet to relax from."""
        return max(self.shared[_ACTIVITY], self.shared[_UNKNOWN]) >> 15

    def branch(self, cell: int) -> int:
        """The hysteresis state, from 0 after a discharge to 200 after a charge."""
        return self.branches[cell] * 100 // self.shared[_REACH]

    def set_branch(self, cell: int, branch: int) -> None:
        self.branches[cell] = (self.shared[_REACH] * clamp(branch, 0, 200) + 99) // 100

    def guess_branches(self, first: int, end: int, cell_100uv: ptr16, charged_100uv: int) -> None:
        """A pack is charged to the top and then drawn on."""
        for cell in range(first, end):
            self.branches[cell] = 2 * self.shared[_REACH] if cell_100uv[cell] > charged_100uv else 0
