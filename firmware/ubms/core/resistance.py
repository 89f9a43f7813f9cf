"""Each cell's resistance, learned as scales on the profile's, so that it holds at any SoC and temperature.

An event is a step of C/4 in the current, or the paper's ramp: a change of C/4 whose slope kept its sign for
10 s. Its measure is the change in the cell's overpotential over the change in the model's. Charge and
discharge have a scale each. A third, for the two faster RC pairs, follows what is left over ten seconds.
"""

from ubms.config import Config
from ubms.core.cell_model import CellModel
from ubms.core.period import ONE_C, Period, clamp
from ubms.viper import PAD, const, micropython, ptr16, ptr32, zeros

# A cell's scales, in 2^-12: of charge, of discharge, and of the pairs
_OF_PAIRS = const(2)
_SCALES = const(3)
_ONE = const(4096)
_LEAST = const(1024)
_MOST = const(16_384)
_LEAST_OF_PAIRS = const(1638)
_MOST_OF_PAIRS = const(10_240)

# Slots of a cell's terms (cell_terms.py), and of the rates through them (cell_model.py)
_CHARGING = const(0)
_DISCHARGING = const(1)
_KNEE = const(2)
_FAST = const(3)
_MIDDLE = const(4)
_RATES = const(5)
_TERMS = const(9)

# Marks are made at an event's start and at a window's: of the rates, and of each cell's plain residual.
EVENT = const(0)
WINDOW = const(1)
_KINDS = const(2)

_EVENT_RATE = const(256)  # C/4
_RAMP_MS = const(10_000)
_LONGEST_RUN_MS = const(120_000)
_WINDOW_MS = const(10_000)
_WARM_UP_MS = const(30_000)  # until then the SoC, and with it the OCV, may still be moving fast
_LEAST_SWING = const(20)  # 2 mV
_FLOOR = const(10_000)  # (10 mV)^2: a window with less relaxation counts for little
_MEMORY = const(48 * 1024)  # events are weighed by their rate, up to 1C
_WINDOW_GAIN = const(32)  # in 2^-10
_HASTE = const(128)
_PRIOR = const(256)
_SURE = const(3 * 1024)


@micropython.viper
def learn(
    cell: int,
    at: int,
    kind: int,
    marks: ptr16,
    plain_100uv: ptr16,
    changes: ptr32,
    terms: ptr16,
    scales: ptr16,
    ocv: ptr32,
    socs: ptr32,
    gain: int,
    discharge_gain: int,
    charge_share: int,
) -> int:
    """Move the scales towards what the `changes` of rate since the marks have shown, and mark anew.

    A mark is what the profile's own resistances leave unexplained, modulo 2^16. `gain` is of the charge scale
    in an event, and of the pairs' in a window. Gains, and the share of the change on the charging side, are
    in 2^-10. Changes of voltage count up to 2^15, and a miss up to 2^14. `at` is scratch.
    """
    pad = int(PAD)
    while cell:
        cell -= 1
        at = socs[cell] >> 21
        miss = ocv[at]
        now = plain_100uv[cell] - miss - ((ocv[at + 1] - miss) * (socs[cell] >> 13 & 255) >> 8) & 65_535
        at = cell * _KINDS + kind
        miss = (now + 32_768 - marks[at] & 65_535) - 32_768
        marks[at] = now
        if not gain + discharge_gain:
            continue

        at = cell * _TERMS
        instant = (
            terms[at] * (changes[_CHARGING] << pad >> pad)
            + terms[at + _DISCHARGING] * (changes[_DISCHARGING] << pad >> pad)
            + terms[at + _KNEE] * (changes[_KNEE] << pad >> pad)
        ) >> 10
        relaxing = (
            terms[at + _FAST] * (changes[_FAST] << pad >> pad)
            + terms[at + _MIDDLE] * (changes[_MIDDLE] << pad >> pad)
        ) >> 10
        if (instant + 32_768 | relaxing + 32_768) >> 16:
            continue
        at = cell * _SCALES
        swing = (scales[at + _OF_PAIRS] * relaxing >> 12) + instant
        now = scales[at + 1]
        now = ((scales[at] - now) * charge_share >> 10) + now
        miss = miss + instant + relaxing - (swing * now >> 12)
        if miss + 16_384 >> 15:
            continue
        if kind:
            # Normalized least mean squares. A large instant change says more of the other scales.
            instant >>= 2
            miss = (miss * relaxing >> 2) // (relaxing * relaxing + instant * instant + _FLOOR >> 12)
            if not miss + 2048 >> 12:
                miss = (miss * gain * 16 + (now >> 1)) // now + scales[at + _OF_PAIRS]
                if miss >= _LEAST_OF_PAIRS and miss <= _MOST_OF_PAIRS:
                    scales[at + _OF_PAIRS] = miss
        elif swing >= _LEAST_SWING or swing + _LEAST_SWING <= 0:
            miss = (miss << 12) // swing
            if miss + now > _MOST << 1:  # such as a bad joint, which must not pass for a sound cell
                miss = (_MOST << 1) - now
            if miss + now > _LEAST >> 1:
                side = 2
                while side:
                    side -= 1
                    now = ((discharge_gain if side else gain) * miss + 512 >> 10) + scales[at + side]
                    scales[at + side] = _LEAST if now < _LEAST else _MOST if now > _MOST else now
    return 0


class Resistance:
    def __init__(self, config: Config, terms: ptr16) -> None:
        self._cells = config["cells"]
        self._terms = terms
        self._ocv = config.table("cell.ocv_100uv")
        self.scales = zeros("H", self._cells * _SCALES)
        self.marks = zeros("H", self._cells * _KINDS)
        self.marked_rates = zeros("i", _KINDS * _RATES)
        self._changes = zeros("i", _RATES)
        self.steps = self.ramps = 0  # counted modulo 2^16
        self.mark_rate = self.last_rate = self.last_100uv = self.last_apparent = 0
        self.run_ms = self.window_ms = 0
        self.credit = 0  # below 0 while most steps are not credible: the rest then agree by chance
        # What this period asks of each cell
        self.marking = self.windowing = False
        self.charge_gain = self.discharge_gain = self.charge_share = self.window_gain = 0
        self.unlearn()

    def unlearn(self) -> None:
        for at in range(len(self.scales)):
            self.scales[at] = _ONE
        self.charge_weight = self.discharge_weight = 0  # of the events so far
        self.sure = False
        self.haste = _HASTE
        self.marked = False  # the marks are of a reading that can be trusted, with none missed since
        self.wait_ms = _WARM_UP_MS

    def packed(self, cell: int) -> int:
        """A cell's scales in percent, ten bits each."""
        word = 0
        for slot in range(_SCALES):
            word |= (self.scales[cell * _SCALES + slot] * 100 + 2048) >> 12 << 10 * slot
        return word

    def rescale(self, cell: int, slot: int, known: int, profiles: int) -> None:
        """Set a scale from a known resistance, unless that is 0. The next event is then no first one."""
        if known > 0:
            least, most = (_LEAST_OF_PAIRS, _MOST_OF_PAIRS) if slot == _OF_PAIRS else (_LEAST, _MOST)
            self.scales[cell * _SCALES + slot] = clamp(known * _ONE // (profiles or 1), least, most)
            self.charge_weight = self.discharge_weight = ONE_C

    def begin(self, period: Period, expected: int) -> None:
        """Look for an event. `expected` is the cells' mean one-second drop at 1C."""
        self.charge_gain = self.discharge_gain = self.window_gain = 0
        self.marking = self.windowing = False
        self.wait_ms = _WARM_UP_MS if period.gap_s else max(self.wait_ms - period.span_ms, 0)
        if self.wait_ms or not period.read_ms or self.run_ms > _LONGEST_RUN_MS:
            self.marked = False
            self.run_ms = 0
            return
        self.run_ms += period.span_ms
        self.window_ms += period.span_ms
        if not period.settled:
            return
        rate = period.rate
        step, change = rate - self.last_rate, rate - self.mark_rate
        large = abs(change) >= _EVENT_RATE
        self.marking = True
        if not self.marked:
            self.windowing = True
        elif abs(step) >= _EVENT_RATE:
            # A step counts if the pack's dV / dI agrees with the estimate, or with the step before. Noise,
            # and a voltage that lags the current, give ratios that agree with neither.
            apparent = (period.mean_100uv - self.last_100uv) * ONE_C // step
            last, self.last_apparent = self.last_apparent, apparent
            near = 2 * expected < 3 * apparent < 4 * expected
            credible = near or (expected < 4 * apparent and 7 * last < 8 * apparent < 9 * last)
            self.credit = clamp(self.credit + (1 if credible else -1), -4, 4)
            if not credible or self.credit < 0:
                self.windowing = True
            elif large:
                self.steps = (self.steps + 1) & 0xFFFF
                self._weigh(rate, change)
        elif large and self.run_ms >= _RAMP_MS:
            self.ramps = (self.ramps + 1) & 0xFFFF
            self._weigh(rate, change)
        elif (step > 0 and change >= step) or (step < 0 and change <= step):
            self.marking = False  # the slope has kept its sign
        if not self.windowing and self.window_ms >= _WINDOW_MS:
            self.windowing = True
            # Readings far apart cannot tell the pairs from the rest. The first windows count for more.
            if self.sure and self.credit >= 0 and period.span_ms < _WINDOW_MS >> 1:
                self.window_gain = _WINDOW_GAIN + self.haste
                self.haste = self.haste * 31 >> 5
        if self.marking:
            self.mark_rate = rate
            self.run_ms = 0
        if self.windowing:
            self.window_ms = 0
        self.marked = True
        self.last_rate = rate
        self.last_100uv = period.mean_100uv

    def run(self, kind: int, model: CellModel, socs: ptr32) -> None:
        """Learn from an EVENT if this period is `marking`, and before that from a WINDOW if `windowing`."""
        for slot in range(_RATES):
            at = kind * _RATES + slot
            self._changes[slot] = model.shared[slot] - self.marked_rates[at]
            self.marked_rates[at] = model.shared[slot]
        if kind == WINDOW:
            gain, discharge_gain, charge_share = self.window_gain, 0, 1024 if self.last_rate > 0 else 0
        else:
            gain, discharge_gain, charge_share = self.charge_gain, self.discharge_gain, self.charge_share
        learn(
            self._cells, 0, kind, self.marks, model.plain_100uv, self._changes, self._terms, self.scales,
            self._ocv, socs, gain, discharge_gain, charge_share,
        )  # fmt: skip

    def _weigh(self, rate: int, change: int) -> None:
        self.charge_share = (max(rate, 0) - max(self.mark_rate, 0)) * 1024 // change
        weight = min(abs(change), ONE_C)
        charging = weight * self.charge_share >> 10
        self.charge_weight = min(self.charge_weight + charging, _MEMORY)
        self.discharge_weight = min(self.discharge_weight + weight - charging, _MEMORY)
        self.sure = self.charge_weight + self.discharge_weight >= _SURE
        self.charge_gain = charging * 1024 // (self.charge_weight + _PRIOR)
        self.discharge_gain = (weight - charging) * 1024 // (self.discharge_weight + _PRIOR)
        # A side that has had no event of its own follows the other.
        if self.charge_weight < _PRIOR:
            self.charge_gain = self.discharge_gain
        elif self.discharge_weight < _PRIOR:
            self.discharge_gain = self.charge_gain
