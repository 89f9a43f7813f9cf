"""The estimates as balancing sees them: each module's mean and spread, and any cell far from the rest."""

from ubms.viper import const, micropython, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.config import Config
    from ubms.core.estimator import Estimator
    from ubms.core.readings import Readings

_STRAY_PPM = const(150_000)  # on a board with no [passive] table to say
_DEAD_BELOW_MEAN_100UV = const(3000)
_NEARLY_EMPTY_PPM = const(100_000)  # below this a healthy cell's voltage can fall far ahead of the others'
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


class Levels:
    def __init__(self, config: "Config") -> None:
        self._cells = config["cells"]
        self._modules = config["modules"]
        self._size = config["module_cells"]
        self._result = zeros("i", 5)
        self.module_ppm = zeros("i", self._modules)
        self.inside_ppm = zeros("i", self._modules)  # the spread of each module's cells
        self.mean_ppm = self.low_ppm = self.high_ppm = 0
        self.sigma_ppm = 0  # of the lowest cell, against which every other is judged
        self.stray_cell = 0  # from 1
        self.configure(config)

    def configure(self, config: "Config") -> None:
        self._stray_ppm = config["passive.stray_ppm"] if config["passive.enabled"] else _STRAY_PPM
        self._floor_100uv = config["limit.floor_100uv"]

    def step(self, readings: "Readings", estimator: "Estimator") -> None:
        result = self._result
        self.mean_ppm = survey(
            estimator.soc_ppm, self._modules, self._size, self.module_ppm, self.inside_ppm, result
        )
        self.low_ppm = result[_LOW]
        self.high_ppm = result[_HIGH]
        self.sigma_ppm = estimator.sigma_ppm[result[_LOW_AT]]
        self.stray_cell = self._stray(readings)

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
        far = self._stray_ppm if self.stray_cell else max(self._stray_ppm, 2 * self.sigma_ppm)
        # Two bad cells hide each other's gap, so the distance from the mean counts too.
        if result[_SECOND] - self.low_ppm > far or self.mean_ppm - self.low_ppm > 2 * far:
            return result[_LOW_AT] + 1
        if self.high_ppm - self.mean_ppm > 2 * far:
            return result[_HIGH_AT] + 1
        return 0
