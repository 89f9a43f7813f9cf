"""The currents and powers that the pack can take and give, for an instant and for ten seconds.

    instant    I = (V_limit - V_open) / R,  with V_open the reading less its series drop
    horizon    I = (V_limit - V_open + sum a R_k f_k) / (R + sum a R_k + H t),  a = 1 - exp(-t / tau)

The weakest cell decides. Starting from the reading, not from the OCV, keeps an error in SoC out of it.
"""

from ubms.config import Config
from ubms.core.cell_model import CellModel, settling
from ubms.core.period import MAX_RATE, ONE_C, Period, clamp, scale
from ubms.core.readings import Readings
from ubms.viper import PAD, const, micropython, ptr16, ptr32, zeros

HORIZON_MS = const(10_000)

# Slots of a cell's terms (cell_terms.py) and scales (resistance.py), after those of charge and discharge
_R_KNEE = const(2)
_R1 = const(3)
_R2 = const(4)
_R3 = const(5)
_TERMS = const(9)
_OF_PAIRS = const(2)
_SCALES = const(3)

# Slots of `table`. Shares, such as each pair's a, are in 2^-10.
_OVER_HORIZON = const(0)  # three: a
_OVER_SECOND = const(3)  # three: a
_FADING = const(6)  # three: a f, as rates
_KNEE_AT_1C = const(9)
_CAPACITY_MAH = const(10)
_SECOND_SUM = const(11)
_CHARGE = const(12)  # from here, a side's slots; then the same for discharge
_BOUND_100UV = const(0)
_KNEE_SHARE = const(1)  # at the last limit, or at 1C: no credit is taken for a fall beyond that
_PEAK_RATE = const(2)
_HELD_RATE = const(3)
_PEAK_DROP = const(4)  # the deciding cell's resistance
_HELD_DROP = const(5)
_SIDE = const(6)

_INSTANT = const(2)  # in a cell's view (cell_model.py)
_VIEW = const(7)

_NO_BOUND = const(1 << 21)
_MAX_SECOND = const(21_000)
_MARGIN = const(240)  # of 256: the resistance is an estimate
_TAPER_DK = const(100)
_TAPER_PPM = const(50_000)
_PPM_PER_RATE = const(13)  # ten seconds of discharge take about a fifth of what is left
_MOST_RESERVE_PPM = const(100_000)
_LEAST_RATE = const(512)
_LEAST_SHARE = const(102)  # SoC alone never stops the current, since it may be wrong


@micropython.viper
def project(
    cell: int,
    table: ptr32,
    terms: ptr16,
    end: int,
    view: ptr32,
    scales: ptr16,
    ocv: ptr32,
    socs: ptr32,
    cell_100uv: ptr16,
    r_chg_uohm: ptr32,
    r_dis_uohm: ptr32,
    flowing: int,
) -> int:
    """Lower the table's rates to what each cell allows, and publish its one-second resistances.

    Resistances are the drop at 1C, and scales are taken in 2^-8. Voltages stay under 2^21, and 2^20 of
    headroom is shifted by 10. `flowing` is the side of the present current.
    """
    pad = int(PAD)
    seen = _INSTANT
    while cell < end:
        row = cell * _TERMS
        at = cell * _SCALES
        factor = scales[at + _OF_PAIRS] >> 4
        r1 = terms[row + _R1] * factor >> 8
        r2 = terms[row + _R2] * factor >> 8
        r3 = terms[row + _R3]
        knee = terms[row + _R_KNEE]
        held = (
            r1 * table[_OVER_HORIZON] + r2 * table[_OVER_HORIZON + 1] + r3 * table[_OVER_HORIZON + 2]
        ) >> 10
        second = r1 * table[_OVER_SECOND] + r2 * table[_OVER_SECOND + 1] + r3 * table[_OVER_SECOND + 2]
        second = (second + knee * table[_KNEE_AT_1C]) >> 10
        fading = r1 * (table[_FADING] << pad >> pad) + r2 * (table[_FADING + 1] << pad >> pad)
        fading = (fading + r3 * (table[_FADING + 2] << pad >> pad)) >> 10
        factor = scales[at + flowing] >> 4
        fading = fading * factor >> 8
        open_100uv = cell_100uv[cell] - ((view[seen] << pad >> pad) * factor >> 8)
        near = socs[cell] >> 21
        slope = ocv[near + 1] - ocv[near]
        slot = _CHARGE
        side = 0
        while side < 2:
            factor = scales[at + side] >> 4
            series = terms[row + side]
            drop = (series + second) * factor >> 8
            if drop > _MAX_SECOND:
                drop = _MAX_SECOND
            table[_SECOND_SUM] += drop
            drop = drop * 100_000 // table[_CAPACITY_MAH]
            room = table[slot] - open_100uv
            if side:
                r_dis_uohm[cell] = drop
                room = 0 - room
                fading = 0 - fading
                ahead = ocv[near] - ocv[near - 8 if near > 8 else 0]
            else:
                r_chg_uohm[cell] = drop
                ahead = ocv[near + 8 if near < 120 else 128] - ocv[near]
            # 1C for 10 s moves the OCV by 0.356 of a segment. A knee within eight segments counts double,
            # for the electrodes' surface runs ahead of the count.
            ahead = (ahead >> 2) - slope
            ahead = (held * factor >> 8) + ((ahead if ahead > slope else slope) * 91 >> 8)
            drop = ((series + (knee * table[slot + _KNEE_SHARE] >> 10)) * factor >> 8) + 1
            for kind in range(slot + _PEAK_RATE, slot + _HELD_RATE + 1):
                rate = 0 if room < 0 else 65_535 if room >> 16 else room
                rate = (rate << 10) // drop
                if rate <= table[kind]:
                    table[kind] = rate
                    table[kind + 2] = drop
                room += fading
                drop += ahead
            slot += _SIDE
            side += 1
        seen += _VIEW
        cell += 1
    return 0


class Limits:
    """`amps_ma` and `watts` hold peak charge, charge, peak discharge and discharge."""

    def __init__(self, config: Config, model: CellModel, view: ptr32) -> None:
        self._model = model
        self._view = view
        self._cells = config["cells"]
        self._ocv = config.table("cell.ocv_100uv")
        self.r_chg_uohm = zeros("i", self._cells)
        self.r_dis_uohm = zeros("i", self._cells)
        self.amps_ma = zeros("i", 4)
        self.watts = zeros("i", 4)
        self.one_second = 0  # the cells' mean drop at 1C
        self.table = table = zeros("i", _CHARGE + 2 * _SIDE)
        for pair in range(3):
            time_constant_ds = config.table("cell.time_constants_ds")[pair]
            table[_OVER_HORIZON + pair] = (settling(HORIZON_MS, time_constant_ds) + 16) >> 5
            table[_OVER_SECOND + pair] = (settling(1000, time_constant_ds) + 16) >> 5
        table[_KNEE_AT_1C] = model.knee_share(ONE_C)
        table[_CAPACITY_MAH] = config["cell.capacity_mah"]
        table[_CHARGE + _KNEE_SHARE] = table[_CHARGE + _SIDE + _KNEE_SHARE] = 1024

    def configure(self, config: Config) -> None:
        self.table[_CHARGE + _BOUND_100UV] = config["limit.full_100uv"]
        self.table[_CHARGE + _SIDE + _BOUND_100UV] = config["limit.empty_100uv"]
        self._rated = [
            [config["limit." + side + key] for key in ("_ma", "_min_dk", "_max_dk")]
            for side in ("charge", "discharge")
        ]

    def begin(self) -> None:
        table = self.table
        table[_SECOND_SUM] = 0
        for pair in range(3):
            table[_FADING + pair] = (self._model.filtered[pair] >> 15) * table[_OVER_HORIZON + pair] >> 10
        for slot in range(_CHARGE, _CHARGE + 2 * _SIDE, _SIDE):
            table[slot + _PEAK_RATE] = table[slot + _HELD_RATE] = _NO_BOUND

    def run(self, first: int, end: int, period: Period, socs: ptr32, scales: ptr16) -> None:
        project(
            first, self.table, self._model.terms.rows(), end, self._view, scales, self._ocv, socs,
            period.cell_100uv, self.r_chg_uohm, self.r_dis_uohm, period.rate <= 0,
        )  # fmt: skip

    def finish(self, period: Period, readings: Readings, pack_soc_ppm: int, sigma_ppm: int) -> None:
        """Derate and publish. Without a reading nothing is allowed."""
        table, capacity_mah = self.table, self.table[_CAPACITY_MAH]
        if period.read_ms:
            self.one_second = table[_SECOND_SUM] // (2 * self._cells)
        for side in range(2):
            slot = _CHARGE + side * _SIDE
            rated_ma, min_dk, max_dk = self._rated[side]
            share = clamp((readings.cold_dk - min_dk) * 1024 // _TAPER_DK, 0, 1024 if period.read_ms else 0)
            share = clamp((max_dk - readings.hot_dk) * 1024 // _TAPER_DK, 0, share)
            left_ppm = pack_soc_ppm if side else 1_000_000 - pack_soc_ppm
            share = clamp(_LEAST_SHARE + left_ppm * 1024 // _TAPER_PPM, 0, share)
            current_ma = scale(rated_ma, share, 1024)
            # Near an end, the knee may be nearer than the estimate says.
            left_ppm = clamp(left_ppm - clamp(3 * sigma_ppm, 0, _MOST_RESERVE_PPM), 0, 400_000)
            most = _LEAST_RATE + left_ppm // (_PPM_PER_RATE if side else 2 * _PPM_PER_RATE)
            for kind in range(2):  # what may be held is never more than the peak
                rate = clamp(table[slot + _PEAK_RATE + kind] * _MARGIN >> 8, 0, most if kind else MAX_RATE)
                current_ma = clamp(scale(capacity_mah, rate, ONE_C), 0, current_ma)
                # Watts are at the voltage that the pack will have under that current.
                rate = current_ma * 512 // capacity_mah * 2
                change = clamp((-rate if side else rate) - period.rate, -MAX_RATE, MAX_RATE)
                volts = period.mean_100uv + (change * clamp(table[slot + _PEAK_DROP + kind], 0, 32_767) >> 10)
                volts = clamp(volts, table[_CHARGE + _SIDE + _BOUND_100UV], table[_CHARGE + _BOUND_100UV])
                self.amps_ma[2 * side + kind] = current_ma
                self.watts[2 * side + kind] = scale(scale(current_ma, volts // 10, 1000), self._cells, 1000)
            table[slot + _KNEE_SHARE] = self._model.knee_share(clamp(rate, 0, ONE_C))
