"""The currents and powers that the pack can take and give, for an instant and for ten seconds.

    instant    I = (V_limit - V_open) / R,  with V_open the reading less its series drop
    horizon    I = (V_limit - V_open + sum a R_k f_k) / (R + sum a R_k + H t),  a = 1 - exp(-t / tau)

The weakest cell decides. Starting from the reading, not from the OCV, keeps an error in SoC out of it.
"""

from ubms.config import Config
from ubms.core.cell_model import settle
from ubms.core.period import MAX_RATE, ONE_C, Period, clamp, scale
from ubms.viper import PAD, const, micropython, ptr16, ptr32, zeros

HORIZON_MS = const(10_000)

# Slots of a cell's terms (cell_terms.py), of the rates through them (cell_model.py), and of its scales
_KNEE = const(2)
_FAST = const(3)
_MIDDLE = const(4)
_SLOW = const(5)
_TERMS = const(9)
_OF_PAIRS = const(2)
_SCALES = const(3)

# Slots of a side's table. Shares, such as each pair's a, are in 2^-10.
_PEAK_RATE = const(0)
_HELD_RATE = const(1)
_PEAK_DROP = const(2)  # the deciding cell's resistance
_HELD_DROP = const(3)
_SECOND_SUM = const(4)
_KNEE_SHARE = const(5)  # at the last limit, or at 1C: no credit is taken for a fall beyond that
_BOUND_100UV = const(6)
_RATED_MA = const(7)
_MIN_DK = const(8)
_MAX_DK = const(9)
_OVER_HORIZON = const(10)  # three: a
_OVER_SECOND = const(13)  # three: a
_KNEE_AT_1C = const(16)
_LOOK_AHEAD = const(17)  # in segments of the OCV
_TABLE = const(18)

_NO_BOUND = const(1 << 21)
_MAX_SECOND = const(21_000)
_LEAST_MARGIN = const(16)  # of 256: the resistance is an estimate
_NEAR_SEGMENTS = const(4)
_LEAST_AHEAD = const(8)
_SEGMENT_PPM = const(7812)
_TAPER_DK = const(100)
_TAPER_PPM = const(50_000)
_PPM_PER_RATE = const(13)  # ten seconds of discharge take about a fifth of what is left
_MOST_RESERVE_PPM = const(100_000)
_LEAST_RATE = const(512)
_LEAST_SHARE = const(102)  # SoC alone never stops the current, since it may be wrong


@micropython.viper
def project(
    at: int,
    table: ptr32,
    terms: ptr16,
    cell: int,
    side: int,
    rates: ptr32,
    scales: ptr16,
    ocv: ptr32,
    socs: ptr32,
    cell_100uv: ptr16,
    second_100uv: ptr16,
) -> int:
    """Find the rates that all cells below `cell` allow on a side, and each one's one-second resistance.

    Resistances are the drop at 1C, and scales are taken in 2^-8. Drops stay under 2^21 before their scale,
    and 2^16 of headroom is shifted by 10. `side` is 0 for charge and 1 for discharge. `at` is scratch.
    A shift by 31 tests for a negative, and is quicker than a comparison.
    """
    pad = int(PAD)
    sign = 1 - side - side
    flowing = 0 if rates[0] else 1
    now = rates[flowing] << pad >> pad
    fast = (rates[_FAST] << pad >> pad) * table[_OVER_HORIZON] >> 10
    middle = (rates[_MIDDLE] << pad >> pad) * table[_OVER_HORIZON + 1] >> 10
    slow = (rates[_SLOW] << pad >> pad) * table[_OVER_HORIZON + 2] >> 10
    knee = rates[_KNEE] << pad >> pad
    ahead = table[_LOOK_AHEAD] * sign
    total = 0
    table[_PEAK_RATE] = table[_HELD_RATE] = _NO_BOUND
    while cell:
        cell -= 1
        at = cell * _SCALES
        of_side = scales[at + side] >> 4
        of_flow = scales[at + flowing] >> 4
        of_pairs = scales[at + _OF_PAIRS] >> 4
        at = cell * _TERMS
        r1 = terms[at + _FAST] * of_pairs >> 8
        r2 = terms[at + _MIDDLE] * of_pairs >> 8
        r3 = terms[at + _SLOW]
        series = terms[at + side]
        room = terms[at + flowing] * now
        at = terms[at + _KNEE]
        room = (((at * knee + room >> 10) * of_flow >> 8) + table[_BOUND_100UV] - cell_100uv[cell]) * sign
        drop = (((at * table[_KNEE_SHARE] >> 10) + series) * of_side >> 8) + 1
        second = at * table[_KNEE_AT_1C]

        at = r1
        second = at * table[_OVER_SECOND] + second
        held = at * table[_OVER_HORIZON]
        fading = at * fast
        at = r2
        second = at * table[_OVER_SECOND + 1] + second
        held = at * table[_OVER_HORIZON + 1] + held
        fading = at * middle + fading
        at = r3
        held = (at * table[_OVER_HORIZON + 2] + held >> 10) * of_side >> 8
        fading = ((at * slow + fading >> 10) * of_flow >> 8) * sign
        at = ((at * table[_OVER_SECOND + 2] + second >> 10) + series) * of_side >> 8
        if at > _MAX_SECOND:
            at = _MAX_SECOND
        second_100uv[cell] = at
        total = at + total

        # 1C for 10 s moves the OCV by 0.356 of a segment. A knee ahead counts as if it lay within four
        # segments, for the electrodes' surface runs ahead of the count, and the count may be off.
        at = socs[cell] >> 21
        near = ocv[at]
        slope = ocv[at + 1] - near
        at += ahead
        if at >> 7:
            at = 0 if side else 128
        at = (ocv[at] - near - slope * ahead) * sign >> 2
        if at >> 31:
            at = 0
        held = ((at + slope) * 91 >> 8) + held

        at = room
        if at >> 16:
            at = 65_535 if at > 0 else 0
        at = (at << 10) // drop
        if at - table[_PEAK_RATE] >> 31:
            table[_PEAK_RATE] = at
            table[_PEAK_DROP] = drop
        at = room + fading
        if at >> 16:
            at = 65_535 if at > 0 else 0
        drop += held
        at = (at << 10) // drop
        if at - table[_HELD_RATE] >> 31:
            table[_HELD_RATE] = at
            table[_HELD_DROP] = drop
    table[_SECOND_SUM] = total
    return 0


class Limits:
    def __init__(self, config: Config, terms: ptr16, rates: ptr32) -> None:
        self._terms, self._rates = terms, rates
        self._cells = config["cells"]
        self._capacity_mah = config["cell.capacity_mah"]
        self._knee_rate = config["cell.knee_rate"]
        self._ocv = config.table("cell.ocv_100uv")
        self._trusted = 256 - max(config["cell.load_error"], _LEAST_MARGIN)
        self.one_second = 0  # the cells' mean drop at 1C
        self.charging = table = zeros("i", _TABLE)
        shares = zeros("i", 3)
        for slot, span_ms in ((_OVER_HORIZON, HORIZON_MS), (_OVER_SECOND, 1000)):
            settle(3, span_ms, shares, config.table("cell.time_constants_ds"))
            for pair in range(3):
                table[slot + pair] = (shares[pair] + 16) >> 5
        table[_KNEE_AT_1C] = self._knee_rate * ONE_C // (self._knee_rate + ONE_C)
        table[_KNEE_SHARE] = 1024
        table[_LOOK_AHEAD] = _NEAR_SEGMENTS + _MOST_RESERVE_PPM // _SEGMENT_PPM
        self.discharging = table[:]

    def configure(self, config: Config) -> None:
        for table, side, bound in (
            (self.charging, "charge", "full"),
            (self.discharging, "discharge", "empty"),
        ):
            table[_BOUND_100UV] = config["limit." + bound + "_100uv"]
            table[_RATED_MA] = config["limit." + side + "_ma"]
            table[_MIN_DK] = config["limit." + side + "_min_dk"]
            table[_MAX_DK] = config["limit." + side + "_max_dk"]

    def run(self, side: int, period: Period, socs: ptr32, scales: ptr16, second_100uv: ptr16) -> None:
        table = self.discharging if side else self.charging
        project(
            0, table, self._terms, self._cells, side, self._rates, scales, self._ocv, socs,
            period.cell_100uv, second_100uv,
        )  # fmt: skip
        self.one_second = (self.charging[_SECOND_SUM] + self.discharging[_SECOND_SUM]) // (2 * self._cells)

    def finish(self, side: int, period: Period, left_ppm: int, sigma_ppm: int, found: ptr32) -> None:
        """Derate a side, which has `left_ppm` of SoC to its end. Without a reading nothing is allowed.

        `found` takes the peak current and its watts, then the same for the horizon.
        """
        table, capacity_mah = self.discharging if side else self.charging, self._capacity_mah
        share = min(
            min(period.cold_dk - table[_MIN_DK], table[_MAX_DK] - period.hot_dk) * 1024 // _TAPER_DK,
            _LEAST_SHARE + left_ppm * 1024 // _TAPER_PPM,
            1024,
        )
        current_ma = scale(table[_RATED_MA], share, 1024) if period.read_ms and share > 0 else 0
        # Near an end, the knee may be nearer than the estimate says.
        reserve_ppm = min(3 * sigma_ppm, _MOST_RESERVE_PPM)
        ahead = _NEAR_SEGMENTS + reserve_ppm // _SEGMENT_PPM
        table[_LOOK_AHEAD] = ahead if ahead > _LEAST_AHEAD else _LEAST_AHEAD
        left_ppm = clamp(left_ppm - reserve_ppm, 0, 400_000)
        most = _LEAST_RATE + left_ppm // (_PPM_PER_RATE if side else 2 * _PPM_PER_RATE)
        trusted, knee_rate = self._trusted, self._knee_rate
        for kind in range(2):  # what may be held is never more than the peak
            rate = min(table[_PEAK_RATE + kind] * trusted >> 8, most if kind else MAX_RATE)
            found[2 * kind] = current_ma = min(scale(capacity_mah, rate, ONE_C), current_ma)
            # Watts are at the voltage that the pack will have under that current.
            rate = current_ma * 512 // capacity_mah * 2
            change = clamp((-rate if side else rate) - period.rate, -MAX_RATE, MAX_RATE)
            volts = period.mean_100uv + (change * min(table[_PEAK_DROP + kind], 32_767) >> 10)
            volts = clamp(volts, self.discharging[_BOUND_100UV], self.charging[_BOUND_100UV])
            found[2 * kind + 1] = scale(scale(current_ma, volts // 10, 1000), self._cells, 1000)
        table[_KNEE_SHARE] = knee_rate * ONE_C // (knee_rate + min(rate, ONE_C))
