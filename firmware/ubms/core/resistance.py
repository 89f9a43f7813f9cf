"""Each cell's resistance, learned as scales on the profile's, so that it holds at any SoC and temperature.

An event is a step of C/4 in the current, or the paper's ramp: a change of C/4 whose slope kept its sign for
10 s. Its measure is the change in the cell's overpotential over the change in the model's. Charge and
discharge have a scale each. A third, for the two faster RC pairs, follows what is left over ten seconds.
"""

from ubms.config import Config
from ubms.core.period import MAX_RATE, ONE_C, Period, clamp
from ubms.viper import const, micropython, ptr16, ptr32, zeros

# A cell's scales, in 2^-12: of charge, of discharge, and of the pairs
_OF_PAIRS = const(2)
_SCALES = const(3)
_ONE = const(4096)
_LEAST = const(1024)
_MOST = const(16_384)
_LEAST_OF_PAIRS = const(1638)
_MOST_OF_PAIRS = const(10_240)

# Slots of a cell's view (cell_model.py)
_OPEN = const(0)
_INSTANT = const(2)
_RELAXING = const(3)
_DROP = const(4)
_VIEW = const(7)

# A cell's marks: its overpotential and the model's two parts, modulo 2^16, at an event's and a window's start
_EVENT = const(0)
_WINDOW = const(3)
_MARKS = const(6)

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
    marks: ptr16,
    view: ptr32,
    end: int,
    scales: ptr16,
    ocv: ptr32,
    socs: ptr32,
    kind: int,
    gain: int,
    discharge_gain: int,
    charge_share: int,
) -> int:
    """Move the scales towards what the change since an event's or a window's marks shows, and mark anew.

    `gain` is of the charge scale in an event, and of the pairs' in a window. Gains, and the share of
    the change on the charging side, are in 2^-10. Changes are within 2^15, and a miss counts up to 2^14.
    """
    half = 32_768
    whole = 65_535
    seen = 0
    while cell < end:
        mark = cell * _MARKS + kind
        at = cell * _SCALES
        low = socs[cell] >> 21
        now = ocv[low] + ((ocv[low + 1] - ocv[low]) * (socs[cell] >> 13 & 255) >> 8)
        now = (view[seen + _OPEN] + view[seen + _DROP] - now) & whole
        miss = ((now - marks[mark] + half) & whole) - half
        marks[mark] = now
        now = view[seen + _INSTANT] & whole
        instant = ((now - marks[mark + 1] + half) & whole) - half
        marks[mark + 1] = now
        now = view[seen + _RELAXING] & whole
        relaxing = ((now - marks[mark + 2] + half) & whole) - half
        marks[mark + 2] = now

        swing = instant + (relaxing * scales[at + _OF_PAIRS] >> 12)
        now = scales[at + 1] + ((scales[at] - scales[at + 1]) * charge_share >> 10)
        miss -= swing * now >> 12
        if gain + discharge_gain and (miss + 16_384) >> 15 == 0:
            if kind == _WINDOW:
                # Normalized least mean squares. A large instant change says more of the other scales.
                instant >>= 2
                miss = (miss * relaxing >> 2) // ((relaxing * relaxing + instant * instant + _FLOOR) >> 12)
                if (miss + 2048) >> 12 == 0:
                    miss = scales[at + _OF_PAIRS] + (miss * gain * 16 + (now >> 1)) // now
                    if miss >= _LEAST_OF_PAIRS and miss <= _MOST_OF_PAIRS:
                        scales[at + _OF_PAIRS] = miss
            elif swing >= _LEAST_SWING or swing + _LEAST_SWING <= 0:
                miss = (miss << 12) // swing
                if miss + now > _LEAST >> 1 and miss + now < _MOST << 1:
                    for side in range(2):
                        now = scales[at + side] + ((miss * (discharge_gain if side else gain) + 512) >> 10)
                        scales[at + side] = _LEAST if now < _LEAST else _MOST if now > _MOST else now
        seen += _VIEW
        cell += 1
    return 0


class Resistance:
    def __init__(self, config: Config, view: ptr32) -> None:
        self._view = view
        self._ocv = config.table("cell.ocv_100uv")
        self.scales = zeros("H", config["cells"] * _SCALES)
        self.marks = zeros("H", config["cells"] * _MARKS)
        self.steps = self.ramps = 0  # counted modulo 2^16
        self.mark_rate = self.last_rate = self.last_100uv = self.last_apparent = 0
        self.run_ms = self.window_ms = 0
        self.credit = 0  # below 0 while most steps are not credible: the rest then agree by chance
        # What this period asks of each cell
        self.marking = self.windowing = False
        self.charge_gain = self.discharge_gain = self.charge_share = self.window_gain = 0
        self.reset()

    def reset(self) -> None:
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
        self.wait_ms = _WARM_UP_MS if period.gap_s else clamp(self.wait_ms - period.span_ms, 0, _WARM_UP_MS)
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
        large = not -_EVENT_RATE < change < _EVENT_RATE
        self.marking = True
        if not self.marked:
            self.windowing = True
        elif not -_EVENT_RATE < step < _EVENT_RATE:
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

    def run(self, first: int, end: int, socs: ptr32) -> None:
        if self.windowing:
            learn(
                first, self.marks, self._view, end, self.scales, self._ocv, socs,
                _WINDOW, self.window_gain, 0, 1024 if self.last_rate > 0 else 0,
            )  # fmt: skip
        if self.marking:
            learn(
                first, self.marks, self._view, end, self.scales, self._ocv, socs,
                _EVENT, self.charge_gain, self.discharge_gain, self.charge_share,
            )  # fmt: skip

    def _weigh(self, rate: int, change: int) -> None:
        self.charge_share = (clamp(rate, 0, MAX_RATE) - clamp(self.mark_rate, 0, MAX_RATE)) * 1024 // change
        weight = clamp(change if change > 0 else -change, 0, ONE_C)
        charging = weight * self.charge_share >> 10
        self.charge_weight = clamp(self.charge_weight + charging, 0, _MEMORY)
        self.discharge_weight = clamp(self.discharge_weight + weight - charging, 0, _MEMORY)
        self.sure = self.charge_weight + self.discharge_weight >= _SURE
        self.charge_gain = charging * 1024 // (self.charge_weight + _PRIOR)
        self.discharge_gain = (weight - charging) * 1024 // (self.discharge_weight + _PRIOR)
        # A side that has had no event of its own follows the other.
        if self.charge_weight < _PRIOR:
            self.charge_gain = self.discharge_gain
        elif self.discharge_weight < _PRIOR:
            self.discharge_gain = self.charge_gain
