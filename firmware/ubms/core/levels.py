"""The estimates as balancing sees them: each module's mean and spread, and any cell far from the rest."""

from ubms.viper import const, micropython, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from ubms.config import Config
    from ubms.core.readings import Readings
    from ubms.sample import Sample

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
_FULL_PPM = const(1_000_000)
_ABOVE_ALL = const(1 << 29)

# Slots of a survey's result
_LOW = const(0)
_LOW_AT = const(1)
_SECOND = const(2)
_HIGH = const(3)
_HIGH_AT = const(4)


@micropython.viper
def survey(soc_ppm: ptr32, modules: int, size: int, mean_ppm: ptr32, spread_ppm: ptr32, result: ptr32) -> int:
    """Fill in each module's mean and spread and the pack's extremes, and return the pack's mean.

    A SoC is from 0 to 10^6, so the sum of 288 is under 2^29.
    """
    lowest = _ABOVE_ALL
    second = _ABOVE_ALL
    highest = -1
    pack = 0
    for module in range(modules):
        low = _ABOVE_ALL
        high = 0
        total = 0
        for cell in range(module * size, module * size + size):
            soc = soc_ppm[cell]
            total += soc
            if soc < low:
                low = soc
            if soc > high:
                high = soc
            if soc > highest:
                highest = soc
                result[_HIGH_AT] = cell
            if soc < lowest:
                second = lowest
                lowest = soc
                result[_LOW_AT] = cell
            elif soc < second:
                second = soc
        mean_ppm[module] = total // size
        spread_ppm[module] = high - low
        pack += total
    result[_LOW] = lowest
    result[_SECOND] = lowest if second == _ABOVE_ALL else second
    result[_HIGH] = highest
    return pack // (modules * size)


@micropython.viper
def span(soc_ppm: int, rise_100uv: int, ocv_100uv: ptr32, steps: int) -> int:
    """How far above this SoC's step of the table the resting voltage is higher by `rise_100uv`."""
    step_ppm = _FULL_PPM // steps
    first = soc_ppm // (step_ppm + 1)
    last = first + 1
    while last < steps and ocv_100uv[last] - ocv_100uv[first] < rise_100uv:
        last += 1
    risen = ocv_100uv[last] - ocv_100uv[first]
    return (last - first) * step_ppm * rise_100uv // (risen if risen > rise_100uv else rise_100uv)


@micropython.viper
def extreme(values: ptr32, count: int, sign: int) -> int:
    """The highest of values from 0 to 2^29, or with a sign of -1 the lowest. `max` is far slower."""
    best = -1 << 29
    while count:
        count -= 1
        if values[count] * sign > best:
            best = values[count] * sign
    return best * sign


class Levels:
    def __init__(self, config: "Config") -> None:
        self._cells = config["cells"]
        self._modules = config["modules"]
        self._size = config["module_cells"]
        self._result = zeros("i", 5)
        self.module_ppm = zeros("i", self._modules)
        self.inside_ppm = zeros("i", self._modules)  # the spread of each module's cells
        self.mean_ppm = self.low_ppm = self.high_ppm = 0
        self.doubt_ppm = 0  # of the difference between two cells
        self.plain_ppm = 0  # what 30 mV means, at the lowest cell
        self.plain_100uv = 0  # on a flat curve, only a cell above this voltage is surely high
        self.settled = False  # the filters know as much as the voltages alone would tell
        self.load_doubt_ppm = 0  # and what a load adds to that
        self.stray_cell = self.watched_cell = 0  # from 1
        self.explained_ppm = 0  # how far below the mean the watched cell could be, and be sound
        self.slipping = False
        self.configure(config)

    def configure(self, config: "Config") -> None:
        self._stray_ppm = config["passive.stray_ppm"] if config["passive.enabled"] else _STRAY_PPM
        ocv = self._ocv_100uv = config.table("cell.ocv_100uv")
        self._flat = ocv[len(ocv) * 3 // 4] - ocv[len(ocv) // 4] < _FLAT_100UV
        self._period_s = max(config["estimate_ms"], config["tick_ms"]) // 1000
        self._rated_mah = config["cell.capacity_mah"]
        self._floor_100uv = config["limit.floor_100uv"]

    def step(
        self, sample: "Sample", readings: "Readings", soc_ppm: "array[int]", sigma_ppm: "array[int]"
    ) -> None:
        result = self._result
        self.mean_ppm = survey(soc_ppm, self._modules, self._size, self.module_ppm, self.inside_ppm, result)
        self.low_ppm = result[_LOW]
        self.high_ppm = result[_HIGH]
        self.plain_100uv = sample.cell_100uv[result[_LOW_AT]] + _PLAIN_100UV if self._flat else 0
        self._weigh_doubt(extreme(sigma_ppm, self._cells, 1), readings.high_100uv)
        hundredths_c = min(abs(sample.current_ma) * 100 // self._rated_mah, 10_000)
        self._doubt_load(hundredths_c)
        self._watch_lowest(hundredths_c)
        self.stray_cell = self._stray(readings)

    def _weigh_doubt(self, sigma_ppm: int, high_100uv: int) -> None:
        """How far two estimates must differ before the cells surely do.

        Cells of one kind share most of a small sigma, which is their model's error. A large one means that a
        filter has not settled or is on a plateau, and then two can err in opposite ways. Whatever the filters
        say, a gap that two channels' errors can explain is no gap, and one of 30 mV is plain. On a flat
        curve a filter can be wrong and sure of itself for hours, so there the voltages must agree.
        """
        ocv = self._ocv_100uv
        least = span(self.low_ppm, _CHANNELS_DIFFER_100UV, ocv, len(ocv) - 1)
        most = self.plain_ppm = span(self.low_ppm, _PLAIN_100UV, ocv, len(ocv) - 1)
        doubt = max(sigma_ppm // 2, 2 * (sigma_ppm - _MOST_SHARED_PPM))
        self.settled = doubt <= most <= _PLATEAU_PPM
        if high_100uv < self.plain_100uv:
            doubt = _FULL_PPM
        elif doubt > most or most > _PLATEAU_PPM:
            doubt = most
        self.doubt_ppm = max(doubt, least)

    def _doubt_load(self, hundredths_c: int) -> None:
        """Unequal resistances pull the estimates apart under load, and the error outlasts the load."""
        doubt = self.load_doubt_ppm
        faded = doubt - (doubt * self._period_s + _DOUBT_FADES_S - 1) // _DOUBT_FADES_S
        self.load_doubt_ppm = max(faded, min(hundredths_c * (_LOAD_DOUBT_PPM // 100), _MOST_DOUBT_PPM))

    def _watch_lowest(self, hundredths_c: int) -> None:
        """Notice a lowest cell that drops away from the rest, long before it is far from them.

        A cell with a short does that, and so does one that stores nothing. A sound one drifts by no more than
        a third of a point an hour, and a third of the charge that passes.
        """
        cell = self._result[_LOW_AT] + 1
        gap = self.mean_ppm - self.low_ppm
        widest = gap + self.doubt_ppm + self.load_doubt_ppm
        if not self.slipping:
            self.explained_ppm += (1 + hundredths_c) * self._period_s
        if cell != self.watched_cell or widest <= self.explained_ppm:
            self.watched_cell = cell
            self.explained_ppm = widest
            self.slipping = False
        elif gap > self.explained_ppm + self.load_doubt_ppm + _SLIP_PPM:
            self.slipping = True

    def clear(self) -> None:
        self.watched_cell = 0

    def _stray(self, readings: "Readings") -> int:
        """A cell that no healthy pack would have. Balancing would drag the others down to it, or feed it."""
        if (
            readings.low_100uv < self._floor_100uv
            and readings.pack_100uv // self._cells - readings.low_100uv > _DEAD_BELOW_MEAN_100UV
            and self.mean_ppm > _NEARLY_EMPTY_PPM
        ):
            return readings.low_cell
        result = self._result
        # A cell that a rest has shown to be stray is not cleared by the doubt that a load brings.
        far = self._stray_ppm if self.stray_cell else max(self._stray_ppm, self.doubt_ppm)
        # Two bad cells hide each other's gap, so the distance from the mean counts too.
        if self.slipping or result[_SECOND] - self.low_ppm > far or self.mean_ppm - self.low_ppm > 2 * far:
            return result[_LOW_AT] + 1
        if self.high_ppm - self.mean_ppm > 2 * far:
            return result[_HIGH_AT] + 1
        return 0
