"""The currents and powers that the pack can take and give, for an instant and for ten seconds.

    instant    I = (V_limit - V_open) / R,  with V_open the reading less its series drop
    horizon    I = (V_limit - V_open + sum a R_k f_k) / (R + sum a R_k + H t),  a = 1 - exp(-t / tau)

The weakest cell decides. Starting from the reading, not from the OCV, keeps an error in SoC out of it.
"""

from ubms.config import Config
from ubms.core.cell_model import CellModel, settling
from ubms.core.period import MAX_RATE, ONE_C, Period, clamp, scale
from ubms.core.readings import Readings
from ubms.core.workspace import Workspace
from ubms.viper import PAD, const, micropython, ptr16, ptr32, zeros

HORIZON_MS = const(10_000)

# Slots of a cell's state (cell_model.py), terms (cell_terms.py) and scales (resistance.py)
_STATE = const(4)
_R_KNEE = const(2)  # after those of charge and discharge
_R_PAIRS = const(3)
_TERMS = const(9)
_OF_CHARGE = const(0)
_OF_DISCHARGE = const(1)
_OF_RELAXING = const(2)
_SCALES = const(3)

# Slots of what is given to `project`: each pair's a over the horizon and over a second, in 2^-10, and more
_OVER_HORIZON = const(0)
_OVER_SECOND = const(3)
_KNEE_AT_1C = const(6)
_FULL_100UV = const(7)
_EMPTY_100UV = const(8)
_CAPACITY_MAH = const(9)
_GIVEN = const(10)

# Slots of what is found for each side: first for charge, and `_SIDE` further on for discharge
_KNEE_SHARE = const(0)  # at the last limit
_PEAK_RATE = const(1)
_HELD_RATE = const(2)
_PEAK_SUM = const(3)  # of the cells' resistances
_HELD_SUM = const(4)
_SIDE = const(5)
_OPEN_SUM = const(10)
_SECOND_SUM = const(11)
_FOUND = const(12)

_MAX_SECOND = const(21_000)
_MARGIN = const(240)  # of 256: the resistance is an estimate
_TAPER_DK = const(100)
_TAPER_PPM = const(50_000)
_LEAST_SHARE = const(102)  # of 1024: SoC alone never stops the current, since it may be wrong


@micropython.viper
def project(
    terms: ptr16,
    given: ptr32,
    found: ptr32,
    states: ptr32,
    scales: ptr16,
    ocv: ptr32,
    socs: ptr32,
    cell_100uv: ptr16,
    instants: ptr32,
    r_chg_uohm: ptr32,
    r_dis_uohm: ptr32,
    charging: int,
    first: int,
    end: int,
) -> int:
    """Lower `found` to what each cell allows, and publish its one-second resistances.

    Resistances are the drop at 1C. Before the scales, of 4 at most, they are under 2^17.3, and after them a
    headroom under 2^20 is shifted by 10.
    """
    pad = int(PAD)
    for cell in range(first, end):
        row = cell * _TERMS
        at = cell * _SCALES
        held = 0
        second = 0
        fading = 0
        for pair in range(3):
            resistance = terms[row + _R_PAIRS + pair]
            second += resistance * given[_OVER_SECOND + pair]
            resistance = resistance * given[_OVER_HORIZON + pair] >> 10
            held += resistance
            fading += resistance * (states[cell * _STATE + pair] << pad >> pad >> 15)
        relaxing_scale = scales[at + _OF_RELAXING]
        held = held * relaxing_scale >> 12
        knee = terms[row + _R_KNEE]
        second = ((second >> 10) * relaxing_scale >> 12) + (knee * given[_KNEE_AT_1C] >> 10)
        fading = (fading >> 14) * relaxing_scale >> 12
        fading = fading * (scales[at + (_OF_CHARGE if fading > 0 else _OF_DISCHARGE)] >> 2) >> 6
        if fading > 65_535:
            fading = 65_535
        elif fading < -65_535:
            fading = -65_535
        instant = instants[cell - first] << pad >> pad
        open_100uv = cell_100uv[cell] - (
            instant * scales[at + (_OF_CHARGE if charging else _OF_DISCHARGE)] >> 12
        )
        found[_OPEN_SUM] = (found[_OPEN_SUM] << pad >> pad) + open_100uv
        segment = socs[cell] >> 21

        for side in range(2):
            slot = side * _SIDE
            factor = scales[at + side] >> 2
            series = terms[row + side]
            resistance = (series + second) * factor >> 10
            if resistance > _MAX_SECOND:
                resistance = _MAX_SECOND
            found[_SECOND_SUM] += resistance
            resistance = resistance * 100_000 // given[_CAPACITY_MAH]
            # The OCV moves by its slope over the next two segments: 1C for 10 s is 0.356 of one.
            if side:
                r_dis_uohm[cell] = resistance
                room = open_100uv - given[_EMPTY_100UV]
                later = room - fading
                near = segment - 1 if segment else 0
            else:
                r_chg_uohm[cell] = resistance
                room = given[_FULL_100UV] - open_100uv
                later = room + fading
                near = segment if segment < 127 else 126
            series += knee * found[slot + _KNEE_SHARE] >> 10
            resistance = (series * factor >> 10) + 1
            found[slot + _PEAK_SUM] += resistance
            rate = (room << 10) // resistance if room > 0 else 0
            if rate < found[slot + _PEAK_RATE]:
                found[slot + _PEAK_RATE] = rate
            resistance += (held * factor >> 10) + ((ocv[near + 2] - ocv[near]) * 182 >> 10)
            found[slot + _HELD_SUM] += resistance
            rate = (later << 10) // resistance if later > 0 else 0
            if rate < found[slot + _HELD_RATE]:
                found[slot + _HELD_RATE] = rate
    return 0


def _ramp(value: int, width: int) -> int:
    """From 0 at no distance from a bound to 1024 at `width`."""
    return clamp(value, 0, width) * 1024 // width


class Limits:
    """`amps_ma` and `watts` hold charge, discharge, peak charge and peak discharge."""

    def __init__(self, config: Config, model: CellModel) -> None:
        self._model = model
        self._cells = config["cells"]
        self._ocv = config.table("cell.ocv_100uv")
        self.r_chg_uohm = zeros("i", self._cells)
        self.r_dis_uohm = zeros("i", self._cells)
        self.found = zeros("i", _FOUND)
        self.amps_ma = zeros("i", 4)
        self.watts = zeros("i", 4)
        self.one_second = 0  # the cells' mean drop at 1C
        self._given = given = zeros("i", _GIVEN)
        for pair in range(3):
            time_constant_ds = config.table("cell.time_constants_ds")[pair]
            given[_OVER_HORIZON + pair] = (settling(HORIZON_MS, time_constant_ds) + 16) >> 5
            given[_OVER_SECOND + pair] = (settling(1000, time_constant_ds) + 16) >> 5
        given[_KNEE_AT_1C] = model.knee_share(ONE_C)
        given[_CAPACITY_MAH] = config["cell.capacity_mah"]
        self.found[_KNEE_SHARE] = self.found[_SIDE + _KNEE_SHARE] = 1024
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._given[_FULL_100UV] = config["limit.full_100uv"]
        self._given[_EMPTY_100UV] = config["limit.empty_100uv"]
        self._rated_ma = (config["limit.charge_ma"], config["limit.discharge_ma"])
        self._min_dk = (config["limit.charge_min_dk"], config["limit.discharge_min_dk"])
        self._max_dk = (config["limit.charge_max_dk"], config["limit.discharge_max_dk"])

    def begin(self) -> None:
        found = self.found
        found[_OPEN_SUM] = found[_SECOND_SUM] = 0
        for slot in range(0, 2 * _SIDE, _SIDE):
            found[slot + _PEAK_RATE] = found[slot + _HELD_RATE] = MAX_RATE
            found[slot + _PEAK_SUM] = found[slot + _HELD_SUM] = 0

    def run(self, period: Period, work: Workspace, soc: ptr32, scales: ptr16) -> None:
        project(
            self._model.terms(), self._given, self.found, self._model.states, scales, self._ocv, soc,
            period.cell_100uv, work.instant, self.r_chg_uohm, self.r_dis_uohm,
            period.rate > 0, work.first, work.end,
        )  # fmt: skip

    def finish(self, readings: Readings, pack_soc_ppm: int) -> None:
        found, cells = self.found, self._cells
        self.one_second = found[_SECOND_SUM] // (2 * cells)
        open_100uv = found[_OPEN_SUM] // cells
        for side in range(2):
            slot = side * _SIDE
            share = min(
                _ramp(readings.cold_dk - self._min_dk[side], _TAPER_DK),
                _ramp(self._max_dk[side] - readings.hot_dk, _TAPER_DK),
                _LEAST_SHARE + _ramp(pack_soc_ppm if side else 1_000_000 - pack_soc_ppm, _TAPER_PPM),
            )
            rated_ma = scale(self._rated_ma[side], share, 1024)
            peak_rate = found[slot + _PEAK_RATE]
            held_rate = min(found[slot + _HELD_RATE], peak_rate)
            self._publish(side, held_rate, rated_ma, open_100uv, found[slot + _HELD_SUM] // cells)
            self._publish(side + 2, peak_rate, rated_ma, open_100uv, found[slot + _PEAK_SUM] // cells)
            found[slot + _KNEE_SHARE] = self._model.knee_share(held_rate * _MARGIN >> 8)

    def withdraw(self) -> None:
        for k in range(4):
            self.amps_ma[k] = self.watts[k] = 0

    def _publish(self, k: int, rate: int, rated_ma: int, open_100uv: int, resistance: int) -> None:
        """Watts are at the voltage that the pack will have under that current."""
        capacity_mah = self._given[_CAPACITY_MAH]
        rate = rate * _MARGIN >> 8
        current_ma = min(scale(capacity_mah, rate, ONE_C), rated_ma)
        drop = min(resistance, 32_767) * min(rate, current_ma * 512 // capacity_mah * 2) >> 10
        cell_mv = clamp(open_100uv - drop if k & 1 else open_100uv + drop, 0, 65_535) // 10
        self.amps_ma[k] = current_ma
        self.watts[k] = scale(scale(current_ma, cell_mv, 1000), self._cells, 1000)
