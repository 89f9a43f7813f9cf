"""Each cell's resistance, learned as scales on the profile's, so that it holds at any SoC and temperature.

An event is a step of C/4 in the current, or the paper's ramp: a change of C/4 whose slope kept its sign for
10 s. Its measure is the change in the cell's overpotential over the change in the model's. Charge and
discharge have a scale each. A third, for the RC pairs alone, follows what is left over ten seconds.
"""

from ubms.config import Config
from ubms.core.period import ONE_C, Period, clamp
from ubms.core.workspace import Workspace
from ubms.viper import PAD, const, micropython, ptr16, ptr32, zeros

# Slots of a cell's scales, in 2^-12
_OF_CHARGE = const(0)
_OF_DISCHARGE = const(1)
_OF_RELAXING = const(2)
_SCALES = const(3)
_ONE = const(4096)
_LEAST = const(1024)
_MOST = const(16_384)
_LEAST_RELAXING = const(1638)
_MOST_RELAXING = const(10_240)

# Slots of a cell's marks: voltages at the start of an event, and of a window, modulo 2^16
_MEASURED = const(0)
_MODELLED = const(1)
_RESIDUAL = const(2)
_RELAXING = const(3)
_INSTANT = const(4)
_MARKS = const(5)

_EVENT_RATE = const(256)  # C/4
_FLAT_RATE = const(2)
_RAMP_MS = const(10_000)
_LONGEST_RAMP_MS = const(120_000)
_WINDOW_MS = const(10_000)
_WARM_UP_MS = const(30_000)  # until then the SoC, and with it the OCV, may still be moving fast
_LEAST_SWING = const(20)  # 2 mV
_WINDOW_FLOOR = const(10_000)  # (10 mV)^2: a window with less relaxation counts for little
_MEMORY = const(48 * 1024)  # events are weighed by their rate, up to 1C
_WINDOW_GAIN = const(64)  # in 2^-10
_PRIOR = const(256)
_SURE = const(4 * 1024)


@micropython.viper
def learn_event(
    scales: ptr16,
    marks: ptr16,
    instants: ptr32,
    relaxings: ptr32,
    drops: ptr32,
    residuals: ptr32,
    charge_gain: int,
    discharge_gain: int,
    charge_share: int,
    first: int,
    end: int,
) -> int:
    """Move the scales towards what the change since the marks shows, and set the marks anew.

    Gains, and the share of the change that lay on the charging side, are in 2^-10. Changes are within 2^15.
    """
    pad = int(PAD)
    for cell in range(first, end):
        k = cell - first
        at = cell * _SCALES
        mark = cell * _MARKS
        measured = (drops[k] << pad >> pad) + (residuals[k] << pad >> pad)
        modelled = (instants[k] << pad >> pad) + (
            (relaxings[k] << pad >> pad) * scales[at + _OF_RELAXING] >> 12
        )
        if charge_gain + discharge_gain:
            swing = ((modelled - marks[mark + _MODELLED] + 32_768) & 65_535) - 32_768
            if swing >= _LEAST_SWING or swing <= -_LEAST_SWING:
                ratio = ((((measured - marks[mark + _MEASURED] + 32_768) & 65_535) - 32_768) << 12) // swing
                if ratio > _LEAST >> 1 and ratio < _MOST << 1:
                    charge = scales[at + _OF_CHARGE]
                    discharge = scales[at + _OF_DISCHARGE]
                    ratio -= discharge + ((charge - discharge) * charge_share >> 10)
                    charge += (ratio * charge_gain + 512) >> 10
                    discharge += (ratio * discharge_gain + 512) >> 10
                    scales[at + _OF_CHARGE] = (
                        _LEAST if charge < _LEAST else _MOST if charge > _MOST else charge
                    )
                    scales[at + _OF_DISCHARGE] = (
                        _LEAST if discharge < _LEAST else _MOST if discharge > _MOST else discharge
                    )
        marks[mark + _MEASURED] = measured & 65_535
        marks[mark + _MODELLED] = modelled & 65_535
    return 0


@micropython.viper
def learn_window(
    scales: ptr16,
    marks: ptr16,
    instants: ptr32,
    relaxings: ptr32,
    residuals: ptr32,
    gain: int,
    first: int,
    end: int,
) -> int:
    """Normalized least mean squares of the residual's change on the RC pairs'. Changes are halved to fit."""
    pad = int(PAD)
    for cell in range(first, end):
        k = cell - first
        mark = cell * _MARKS
        at = cell * _SCALES
        instant = instants[k] << pad >> pad
        relaxing = relaxings[k] << pad >> pad
        residual = residuals[k] << pad >> pad
        if gain:
            swing = ((relaxing - marks[mark + _RELAXING] + 32_768) & 65_535) - 32_768
            other = (((instant - marks[mark + _INSTANT] + 32_768) & 65_535) - 32_768) >> 2
            miss = ((residual - marks[mark + _RESIDUAL] + 32_768) & 65_535) - 32_768
            miss = (miss << 13) // (scales[at + _OF_CHARGE] + scales[at + _OF_DISCHARGE])
            if miss > -32_768 and miss < 32_768:
                miss = (miss * swing >> 2) // ((swing * swing + other * other + _WINDOW_FLOOR) >> 12)
                if miss > 1024:
                    miss = 1024
                elif miss < -1024:
                    miss = -1024
                value = scales[at + _OF_RELAXING] + ((miss * gain + 128) >> 8)
                if value >= _LEAST_RELAXING and value <= _MOST_RELAXING:
                    scales[at + _OF_RELAXING] = value
        marks[mark + _RELAXING] = relaxing & 65_535
        marks[mark + _INSTANT] = instant & 65_535
        marks[mark + _RESIDUAL] = residual & 65_535
    return 0


class Resistance:
    def __init__(self, config: Config) -> None:
        self._cells = config["cells"]
        self.scales = zeros("H", self._cells * _SCALES)
        self.marks = zeros("H", self._cells * _MARKS)
        self.reset()

    def reset(self) -> None:
        for at in range(len(self.scales)):
            self.scales[at] = _ONE
        self.charge_weight = self.discharge_weight = 0  # of the events so far
        self.steps = self.ramps = 0
        self.marked = False  # the marks are of a reading that can be trusted, with none missed since
        self.mark_rate = self.last_rate = self.last_100uv = self.run_ms = self.window_ms = 0
        self.last_apparent = 0
        # What this period asks of each cell
        self.marking = self.windowing = False
        self.charge_gain = self.discharge_gain = self.charge_share = self.window_gain = 0

    def sure(self) -> bool:
        return self.charge_weight + self.discharge_weight >= _SURE

    def packed(self, cell: int) -> int:
        """A cell's scales in percent, ten bits each."""
        word = 0
        for slot in range(_SCALES):
            word |= (self.scales[cell * _SCALES + slot] * 100 + 2048) >> 12 << 10 * slot
        return word

    def unpack(self, cell: int, word: int) -> None:
        for slot in range(_SCALES):
            self.rescale(cell, slot, word >> 10 * slot & 1023, 100)

    def rescale(self, cell: int, slot: int, known: int, profiles: int) -> None:
        """Set a scale from a known resistance, unless that is 0. The next event is then no first one."""
        if known > 0:
            least, most = (_LEAST_RELAXING, _MOST_RELAXING) if slot == _OF_RELAXING else (_LEAST, _MOST)
            self.scales[cell * _SCALES + slot] = clamp(known * _ONE // max(profiles, 1), least, most)
            self.charge_weight = self.discharge_weight = _SURE >> 2

    def begin(self, period: Period, watched_ms: int, expected: int) -> None:
        """Look for an event. `expected` is the cells' mean one-second drop at 1C."""
        self.charge_gain = self.discharge_gain = self.window_gain = 0
        self.marking = self.windowing = False
        if not period.read or period.gap_s or watched_ms < _WARM_UP_MS:
            self.marked = False
            return
        self.run_ms += period.span_ms
        self.window_ms += period.span_ms
        if not period.settled:
            self.marked = self.marked and self.run_ms < _LONGEST_RAMP_MS
            return
        rate = period.rate
        step, run = rate - self.last_rate, self.last_rate - self.mark_rate
        self.marking = True
        if not self.marked:
            self.windowing = True
        elif abs(step) >= _EVENT_RATE:
            if self._credible((period.pack_100uv - self.last_100uv) // self._cells * ONE_C // step, expected):
                if abs(step + run) >= _EVENT_RATE:
                    self.steps = (self.steps + 1) & 0xFFFFFF
                    self._weigh(rate)
            else:
                self.windowing = True
        elif abs(step + run) >= _EVENT_RATE and self.run_ms >= _RAMP_MS:
            self.ramps = (self.ramps + 1) & 0xFFFFFF
            self._weigh(rate)
        elif (
            abs(step) >= _FLAT_RATE
            and (run == 0 or (step > 0) == (run > 0))
            and self.run_ms < _LONGEST_RAMP_MS
        ):
            self.marking = False
        if not self.windowing and self.window_ms >= _WINDOW_MS:
            self.windowing = True
            self.window_gain = _WINDOW_GAIN if self.sure() else 0
        if self.marking:
            self.mark_rate = rate
            self.run_ms = 0
        if self.windowing:
            self.window_ms = 0
        self.marked = True
        self.last_rate = rate
        self.last_100uv = period.pack_100uv

    def run(self, work: Workspace) -> None:
        if self.windowing:
            learn_window(
                self.scales, self.marks, work.instant, work.relaxing, work.residual,
                self.window_gain, work.first, work.end,
            )  # fmt: skip
        if self.marking:
            learn_event(
                self.scales, self.marks, work.instant, work.relaxing, work.drop, work.residual,
                self.charge_gain, self.discharge_gain, self.charge_share, work.first, work.end,
            )  # fmt: skip

    def _credible(self, apparent: int, expected: int) -> bool:
        """A step counts if the pack's dV / dI agrees with the estimate, or with the step before.

        Noise, and a voltage that lags the current, give ratios that agree with neither.
        """
        last, self.last_apparent = self.last_apparent, apparent
        if apparent < expected >> 2:
            return False
        return abs(apparent - expected) < expected // 3 or abs(apparent - last) < apparent >> 3

    def _weigh(self, rate: int) -> None:
        change = abs(rate - self.mark_rate)
        self.charge_share = abs(max(rate, 0) - max(self.mark_rate, 0)) * 1024 // change
        weight = min(change, ONE_C)
        charging = weight * self.charge_share >> 10
        self.charge_weight = min(self.charge_weight + charging, _MEMORY)
        self.discharge_weight = min(self.discharge_weight + weight - charging, _MEMORY)
        self.charge_gain = charging * 1024 // (self.charge_weight + _PRIOR)
        self.discharge_gain = (weight - charging) * 1024 // (self.discharge_weight + _PRIOR)
        # A side that has had no event of its own follows the other.
        if self.charge_weight < _PRIOR:
            self.charge_gain = self.discharge_gain
        elif self.discharge_weight < _PRIOR:
            self.discharge_gain = self.charge_gain
