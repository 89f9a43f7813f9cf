"""The estimates as balancing sees them: their extremes, their doubt, and any cell that cannot be sound."""

from ubms.viper import const, micropython, ptr16, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from ubms.config import Config
    from ubms.core.readings import Readings
    from ubms.sample import Sample

_LEVEL_SHIFT = const(5)  # a cell's level is in steps of 32 ppm, so that it fits 16 bits
_SIGMA_SHIFT = const(3)  # from the estimator's sigmas to ppm

_STRAY_PPM = const(150_000)  # on a board with no [passive] table to say
_DEAD_BELOW_MEAN_100UV = const(3000)
_NEARLY_EMPTY_PPM = const(100_000)  # below this a healthy cell's voltage can fall far ahead of the others'
_MOST_SHARED_PPM = const(30_000)
_CHANNELS_DIFFER_100UV = const(35)
_PLAIN_100UV = const(300)
_FLAT_100UV = const(2000)  # from a quarter full to three quarters: LFP rises 80 mV, and NMC 430
_PLATEAU_PPM = const(100_000)  # where a plain gap spans this much
_LOAD_DOUBT_PPM = const(60_000)  # at 1C: what unequal resistances can add to the difference of two estimates
_MOST_DOUBT_PPM = const(200_000)
_DOUBT_FADES_S = const(1200)
_SLIP_PPM = const(10_000)
_STILL_100UV = const(15)  # a reading that stays within this has not moved
_RISEN_100UV = const(120)
_FULL_PPM = const(1_000_000)

# Slots of a survey's result
LOW = const(0)
HIGH = const(1)
_SECOND = const(2)
_LOW_AT = const(3)
_HIGH_AT = const(4)
_MOST_SIGMA = const(5)


@micropython.viper
def survey(cell: int, level: ptr16, result: ptr32, sigmas: ptr16) -> int:
    """Of the cells below `cell`, find the extreme levels and the greatest sigma. Return the levels' sum."""
    lowest = second = 1 << 16
    highest = total = most_sigma = 0
    while cell:
        cell -= 1
        own = level[cell]
        total += own
        if own >= highest:
            highest = own
            result[_HIGH_AT] = cell
        if own <= second:
            second = own
            if own <= lowest:
                second = lowest
                lowest = own
                result[_LOW_AT] = cell
        own = sigmas[cell]
        if own > most_sigma:
            most_sigma = own
    result[LOW] = lowest << _LEVEL_SHIFT
    result[HIGH] = highest << _LEVEL_SHIFT
    result[_SECOND] = second << _LEVEL_SHIFT
    result[_MOST_SIGMA] = most_sigma << _SIGMA_SHIFT
    return total << _LEVEL_SHIFT


@micropython.viper
def span(soc_ppm: int, rise_100uv: int, ocv_100uv: ptr32, steps: int) -> int:
    """How far above this SoC's step of the table the resting voltage is higher by `rise_100uv`."""
    step_ppm = _FULL_PPM // steps
    first = last = soc_ppm // (step_ppm + 1)
    risen = 0
    while last < steps and risen < rise_100uv:
        last += 1
        risen = ocv_100uv[last] - ocv_100uv[first]
    if risen < rise_100uv:
        risen = rise_100uv
    return (last - first) * step_ppm * rise_100uv // risen


class Levels:
    def __init__(self, config: "Config") -> None:
        self._cells = config["cells"]
        self._result = zeros("i", 6)
        self._stray_ppm = config["passive.stray_ppm"] if config["passive.enabled"] else _STRAY_PPM
        ocv = self._ocv_100uv = config.table("cell.ocv_100uv")
        self._flat = ocv[len(ocv) * 3 // 4] - ocv[len(ocv) // 4] < _FLAT_100UV
        self._period_s = max(config["estimate_ms"], config["tick_ms"]) // 1000
        self.mean_ppm = self.low_ppm = self.high_ppm = 0
        self.doubt_ppm = 0  # of the difference between two cells
        self.load_doubt_ppm = 0  # and what a load adds to that
        self.plain_ppm = 0  # what 30 mV means, at the lowest cell
        self.plain_100uv = 0  # on a flat curve, only a cell above this voltage is surely high
        self.settled = False  # the filters know as much as the voltages alone would tell
        self.stray_cell = 0  # from 1
        self.clear()
        self.configure(config)

    def configure(self, config: "Config") -> None:
        self._floor_100uv = config["limit.floor_100uv"]

    def scratch(self) -> "array[int]":
        """Room for a survey's result, which is free outside `step`."""
        return self._result

    def clear(self) -> None:
        self.watched_cell = 0  # the lowest, from 1
        self.explained_ppm = 0  # how far below the mean it could be, and be sound
        self.still_100uv = self.trough_100uv = 0  # the lowest reading, and the least mean since it last moved
        self.slipping = self.stuck = False

    def step(
        self,
        sample: "Sample",
        readings: "Readings",
        level: "array[int]",
        sigmas: "array[int]",
        hundredths_c: int,
    ) -> None:
        cells, result = self._cells, self._result
        self.mean_ppm = survey(cells, level, result, sigmas) // cells
        self.low_ppm = result[LOW]
        self.high_ppm = result[HIGH]
        self.plain_100uv = sample.cell_100uv[result[_LOW_AT]] + _PLAIN_100UV if self._flat else 0
        self._weigh_doubt(result[_MOST_SIGMA], readings.high_100uv)

        # Unequal resistances pull the estimates apart under load, and the error outlasts the load.
        faded = self.load_doubt_ppm + -self.load_doubt_ppm * self._period_s // _DOUBT_FADES_S
        self.load_doubt_ppm = max(faded, min(hundredths_c * (_LOAD_DOUBT_PPM // 100), _MOST_DOUBT_PPM))
        self.stray_cell = self._stray(readings, hundredths_c)

    def _weigh_doubt(self, sigma_ppm: int, high_100uv: int) -> None:
        """How far two estimates must differ before the cells surely do.

        Cells of one kind share most of a small sigma, which is their model's error. A large one means that a
        filter has not settled or is on a plateau, and then two can err in opposite ways. Whatever the filters
        say, a gap that two channels' errors can explain is no gap, and one of 30 mV is plain. On a flat
        curve a filter can be wrong and sure of itself for hours, so there the voltages must agree.
        """
        steps = len(self._ocv_100uv) - 1
        most = self.plain_ppm = span(self.low_ppm, _PLAIN_100UV, self._ocv_100uv, steps)
        doubt = max(sigma_ppm // 2, 2 * (sigma_ppm - _MOST_SHARED_PPM))
        self.settled = doubt <= most <= _PLATEAU_PPM
        if high_100uv < self.plain_100uv:
            doubt = _FULL_PPM
        elif not self.settled:
            doubt = most
        self.doubt_ppm = max(doubt, span(self.low_ppm, _CHANNELS_DIFFER_100UV, self._ocv_100uv, steps))

    def _stray(self, readings: "Readings", hundredths_c: int) -> int:
        """A cell that no healthy pack would have. Balancing would drag the others down to it, or feed it."""
        # A cell with a short drops away from the rest, long before it is far from them. A sound one drifts
        # by no more than a third of a point an hour, and a third of the charge that passes.
        result = self._result
        lowest_cell = result[_LOW_AT] + 1
        gap = self.mean_ppm - self.low_ppm
        widest = gap + self.doubt_ppm + self.load_doubt_ppm
        if not self.slipping:
            self.explained_ppm += (1 + hundredths_c) * self._period_s
        if lowest_cell != self.watched_cell or widest <= self.explained_ppm:
            self.watched_cell = lowest_cell
            self.explained_ppm = widest
            self.slipping = False
        elif gap > self.explained_ppm + self.load_doubt_ppm + _SLIP_PPM:
            self.slipping = True

        # Only the pack's current can lift the mean far, and it lifts every sound cell that is off a plateau.
        low_100uv = readings.low_100uv
        mean_100uv = readings.pack_100uv // self._cells
        if self._flat or abs(low_100uv - self.still_100uv) > _STILL_100UV:
            self.still_100uv = low_100uv
            self.trough_100uv = mean_100uv
            self.stuck = False
        elif mean_100uv < self.trough_100uv:
            self.trough_100uv = mean_100uv
        elif mean_100uv > self.trough_100uv + _RISEN_100UV:
            self.stuck = True

        if self.stuck or (
            low_100uv < self._floor_100uv
            and mean_100uv - low_100uv > _DEAD_BELOW_MEAN_100UV
            and self.mean_ppm > _NEARLY_EMPTY_PPM
        ):
            return readings.low_cell
        # A cell that a rest has shown to be stray is not cleared by the doubt that a load brings.
        far = self._stray_ppm if self.stray_cell else max(self._stray_ppm, self.doubt_ppm)
        # Two bad cells hide each other's gap, so the distance from the mean counts too. A lone cell has none.
        if self.slipping or (gap and result[_SECOND] - self.low_ppm > far) or gap > 2 * far:
            return lowest_cell
        if self.high_ppm - self.mean_ppm > 2 * far:
            return result[_HIGH_AT] + 1
        return 0
