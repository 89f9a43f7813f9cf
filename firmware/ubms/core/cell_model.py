"""The cell model: three RC pairs and hysteresis, on each cell's own current.

    v = OCV(z) + shift + M h + s (R i + R_knee i / (1 + |i| / knee)) + s s_slow (R1 f1 + R2 f2 + R3 f3)
    f' = f + a (i - f),  a = 1 - exp(-dt / tau)
    h' = h + gain dq, within -1 and 1

The scales s are the cell's learned resistance over the profile's. Currents are rates (see period.py).
"""

from ubms.config import Config
from ubms.core.cell_terms import CellTerms
from ubms.core.period import ONE_C, Period, scale
from ubms.core.workspace import Workspace
from ubms.viper import PAD, const, micropython, ptr16, ptr32, zeros

# Slots of a cell's state: the filtered rates in 2^-15, and h as the charge from midway between its ends
_FAST = const(0)
_MIDDLE = const(1)
_SLOW = const(2)
_BRANCH = const(3)
_STATE = const(4)

# Slots of a cell's terms (cell_terms.py)
_R_CHARGE = const(0)
_R_DISCHARGE = const(1)
_R_KNEE = const(2)
_R_FAST = const(3)
_R_MIDDLE = const(4)
_R_SLOW = const(5)
_SHIFT = const(6)
_HYSTERESIS = const(7)
_ERROR = const(8)
_TERMS = const(9)
_SHIFT_BIAS = const(4096)

# Slots of a cell's scales, in 2^-12 (resistance.py)
_OF_CHARGE = const(0)
_OF_DISCHARGE = const(1)
_OF_RELAXING = const(2)
_SCALES = const(3)

# Slots of what is given to `advance`. The first three are each pair's a, in 2^-15.
_CHARGE = const(3)
_MEAN_RATE = const(4)
_RATE = const(5)
_KNEE_RATE = const(6)
_UNKNOWN_RATE = const(7)
_SPAN_MS = const(8)
_CAPACITY_MAH = const(9)
_BRANCH_GAIN = const(10)
_LOAD_ERROR = const(11)
_REACH = const(12)
_GIVEN = const(13)

_MAX_RATE = const(31 * 1024)
_MAX_DROP = const(30_000)
_MAX_STEP = const(1 << 20)
_BRIEF_GAP_S = const(30)
_PRIOR_MS = const(2000)
_FADE = const(3)
_UNKNOWN_AT_START = const(256)  # the load before the first reading may have been C/4 off the load since


@micropython.viper
def advance(
    state: ptr32,
    terms: ptr16,
    given: ptr32,
    scales: ptr16,
    balancing: ptr32,
    cell_100uv: ptr16,
    charges: ptr32,
    instants: ptr32,
    relaxings: ptr32,
    drops: ptr32,
    open_100uv: ptr32,
    errors: ptr32,
    first: int,
    end: int,
) -> int:
    """Move the RC pairs and hysteresis on by a period, and take their voltages off the readings.

    Rates are under 2^15 and terms under 2^14, so three products sum to under 2^31. A filtered rate stays
    between its old value and its input. Drops are held to 3 V before the scales, of 4 at most, apply.
    """
    pad = int(PAD)
    pack_charge = given[_CHARGE] << pad >> pad
    pack_rate = given[_MEAN_RATE] << pad >> pad
    reach = given[_REACH]
    now = given[_RATE] << pad >> pad
    knee = given[_KNEE_RATE] << pad >> pad
    side = _R_CHARGE if now > 0 else _R_DISCHARGE
    for cell in range(first, end):
        k = cell - first
        charge = pack_charge
        rate = pack_rate
        if balancing[cell]:
            # Whole steps leave the count, and its remainder stays. A step is 611/8 of charge.
            counted = balancing[cell] << pad >> pad
            steps = counted // given[_CAPACITY_MAH]
            balancing[cell] = counted - steps * given[_CAPACITY_MAH]
            if steps:
                if steps > _MAX_STEP:
                    steps = _MAX_STEP
                elif steps < -_MAX_STEP:
                    steps = -_MAX_STEP
                charge += (steps * 611 + 4) >> 3
                rate += steps * 1049 // given[_SPAN_MS]
                if rate > _MAX_RATE:
                    rate = _MAX_RATE
                elif rate < -_MAX_RATE:
                    rate = -_MAX_RATE
        charges[k] = charge

        at = cell * _STATE
        row = cell * _TERMS
        value = state[at] << pad >> pad
        value += (rate - (value >> 15)) * given[_FAST]
        state[at] = value
        relaxing = (value >> 15) * terms[row + _R_FAST]
        value = state[at + _MIDDLE] << pad >> pad
        value += (rate - (value >> 15)) * given[_MIDDLE]
        state[at + _MIDDLE] = value
        relaxing += (value >> 15) * terms[row + _R_MIDDLE]
        value = state[at + _SLOW] << pad >> pad
        value += (rate - (value >> 15)) * given[_SLOW]
        state[at + _SLOW] = value
        relaxing = (relaxing + (value >> 15) * terms[row + _R_SLOW] + 512) >> 10

        value = (state[at + _BRANCH] << pad >> pad) + charge
        if value > reach:
            value = reach
        elif value + reach < 0:
            value = 0 - reach
        state[at + _BRANCH] = value
        value = (value >> 8) * given[_BRANCH_GAIN] >> 14
        offset = (value * terms[row + _HYSTERESIS] >> 14) + terms[row + _SHIFT] - _SHIFT_BIAS

        # Balancing is paused while the cells are read, so only the pack's current flows then.
        instant = (now * terms[row + side] + knee * terms[row + _R_KNEE] + 512) >> 10
        load = instant if instant > 0 else 0 - instant
        if load > _MAX_DROP:
            load = _MAX_DROP
            instant = _MAX_DROP if instant > 0 else -_MAX_DROP
        at = cell * _SCALES
        if relaxing > 0:
            if relaxing > _MAX_DROP:
                relaxing = _MAX_DROP
            load += relaxing
            value = scales[at + _OF_CHARGE]
        else:
            if relaxing < -_MAX_DROP:
                relaxing = -_MAX_DROP
            load -= relaxing
            value = scales[at + _OF_DISCHARGE]
        drop = (instant * scales[at + side] + (relaxing * scales[at + _OF_RELAXING] >> 12) * value) >> 12
        instants[k] = instant
        relaxings[k] = relaxing
        drops[k] = drop
        open_100uv[k] = cell_100uv[cell] - drop - offset
        load = (load * given[_LOAD_ERROR] >> 8) + terms[row + _ERROR]
        if given[_UNKNOWN_RATE]:
            load += (terms[row + _R_MIDDLE] + terms[row + _R_SLOW]) * given[_UNKNOWN_RATE] >> 10
        errors[k] = load
    return 0


@micropython.viper
def guess_branch(
    state: ptr32, cell_100uv: ptr16, charged_100uv: int, reach: int, first: int, end: int
) -> int:
    """A pack is charged to the top and then drawn on, so a cell found below the top was last discharged."""
    for cell in range(first, end):
        state[cell * _STATE + _BRANCH] = reach if cell_100uv[cell] > charged_100uv else 0 - reach
    return 0


def settling(span_ms: int, time_constant_ds: int) -> int:
    """1 - exp(-x) in 2^-15, as x / (x + 1 / p), with p the series of (exp(x) - 1) / x. Within 1.3 %."""
    if span_ms >= 700 * time_constant_ds:
        return 1 << 15
    x = (scale(span_ms, 8192, time_constant_ds) + 12) // 25
    series = 512 + (x >> 8)
    series = 512 + ((x >> 6) * series >> 9) // 3
    series = 512 + ((x >> 6) * series >> 10)
    inverse = 0xFFFFFF // series
    return (1 << 15) - (inverse * (1 << 15) + ((x + inverse) >> 1)) // (x + inverse)


class CellModel:
    def __init__(self, config: Config) -> None:
        self.states = zeros("i", config["cells"] * _STATE)
        self.given = zeros("i", _GIVEN)
        self._terms = CellTerms(config)
        self._time_constants_ds = config.table("cell.time_constants_ds")
        self._knee_rate = config["cell.knee_rate"]
        self.given[_CAPACITY_MAH] = config["cell.capacity_mah"]
        self.given[_BRANCH_GAIN] = config["cell.hysteresis_gain"]
        self.given[_REACH] = (1 << 28) // config["cell.hysteresis_gain"] << 8
        self.given[_LOAD_ERROR] = config["cell.load_error"]
        self._charged_100uv = config.table("cell.ocv_100uv")[-5]
        self.reset()

    def reset(self) -> None:
        self.watched_ms = 0  # since the start or a gap
        self.branch_known = False

    def terms(self) -> ptr16:
        return self._terms.rows

    def begin(self, period: Period) -> None:
        """Work out what all cells share in this period."""
        given = self.given
        span_ms = period.span_ms + min(period.gap_s, 86_400) * 1000
        memory_ms = self._time_constants_ds[_SLOW] * 100
        if period.gap_s > _BRIEF_GAP_S:
            self.watched_ms = 0
        self.watched_ms = min(self.watched_ms + period.span_ms, 4 * memory_ms)
        # Until the pairs have a history, take the load before the start to be like the load since.
        since_start = 0
        given[_UNKNOWN_RATE] = 0
        if self.watched_ms < 4 * memory_ms:
            since_start = min((period.span_ms << 12) // ((self.watched_ms + _PRIOR_MS) >> 3), 1 << 15)
            given[_UNKNOWN_RATE] = (
                _UNKNOWN_AT_START * ((1 << 15) - settling(self.watched_ms * _FADE, memory_ms // 100)) >> 15
            )
        for pair in range(3):
            given[pair] = max(settling(span_ms, self._time_constants_ds[pair]), since_start)
        given[_SPAN_MS] = period.span_ms
        given[_CHARGE] = period.charge
        given[_MEAN_RATE] = period.mean_rate
        given[_RATE] = period.rate
        given[_KNEE_RATE] = period.rate * self._knee_rate // (self._knee_rate + abs(period.rate))

    def run(self, period: Period, work: Workspace, soc: ptr32, scales: ptr16) -> None:
        if not self.branch_known:
            guess_branch(
                self.states, period.cell_100uv, self._charged_100uv, self.given[_REACH], work.first, work.end
            )
            self.branch_known = work.end == len(period.cell_100uv)
        self._terms.refresh(soc, period.temp_dk, work.first, work.end)
        advance(
            self.states, self._terms.rows, self.given, scales, period.balancing, period.cell_100uv,
            work.charge, work.instant, work.relaxing, work.drop, work.open_100uv, work.error,
            work.first, work.end,
        )  # fmt: skip

    def knee_share(self, rate: int) -> int:
        """How much of the knee's resistance is left at a rate, in 2^-10."""
        return self._knee_rate * ONE_C // (self._knee_rate + rate)

    def branch(self, cell: int) -> int:
        """The hysteresis state, from -100 to 100."""
        return self.states[cell * _STATE + _BRANCH] // (self.given[_REACH] // 100)

    def set_branch(self, cell: int, percent: int) -> None:
        self.states[cell * _STATE + _BRANCH] = self.given[_REACH] // 100 * percent
        self.branch_known = True
