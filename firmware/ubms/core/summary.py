"""The pack's SoC and health, from its cells'.

SoC is the charge that the emptiest cell can give, over that plus what the fullest can take. So it is 0 when
any cell is empty and 100 % when any is full.
"""

from ubms.config import Config
from ubms.core.period import clamp, scale
from ubms.core.soc import soc_at
from ubms.viper import const, micropython, ptr16, ptr32, zeros

# Slots of a survey's result. Charges are in ppm of the profile's capacity.
_GIVES = const(0)
_TAKES = const(1)
_GIVER_SIGMA = const(2)
_TAKER_SIGMA = const(3)
_LOWEST = const(4)
_HIGHEST = const(5)
_WORST_GAIN = const(6)
_SCALE_SUM = const(7)
_WORST_SCALE = const(8)
_WORST_CELL = const(9)
_RESULT = const(10)

_SCALES = const(3)  # a cell's (resistance.py); the first two are of charge and discharge
_OUTLIER_PCT = const(140)
_INLIER_PCT = const(130)
_SHORT_OF_LIMIT_100UV = const(150)


@micropython.viper
def survey(
    result: ptr32,
    soc_ppm: ptr32,
    sigma_ppm: ptr32,
    gains: ptr16,
    scales: ptr16,
    bottom: int,
    top: int,
    cells: int,
) -> int:
    """Find the cells that limit the pack. A SoC under 2^20 is shifted by 11, and a gain is over 2^12."""
    gives = 1 << 22
    takes = 1 << 22
    lowest = 1_000_000
    highest = 0
    worst_gain = 0
    worst_scale = 0
    total = 0
    for cell in range(cells):
        soc = soc_ppm[cell]
        gain = gains[cell]
        if soc < lowest:
            lowest = soc
        if soc > highest:
            highest = soc
        if gain > worst_gain:
            worst_gain = gain
        charge = ((soc - bottom) << 11) // gain << 2 if soc > bottom else 0
        if charge < gives:
            gives = charge
            result[_GIVER_SIGMA] = sigma_ppm[cell]
        charge = ((top - soc) << 11) // gain << 2 if soc < top else 0
        if charge < takes:
            takes = charge
            result[_TAKER_SIGMA] = sigma_ppm[cell]
        both = scales[cell * _SCALES] + scales[cell * _SCALES + 1]
        total += both
        if both > worst_scale:
            worst_scale = both
            result[_WORST_CELL] = cell + 1
    result[_GIVES] = gives
    result[_TAKES] = takes
    result[_LOWEST] = lowest
    result[_HIGHEST] = highest
    result[_WORST_GAIN] = worst_gain
    result[_SCALE_SUM] = total
    result[_WORST_SCALE] = worst_scale
    return 0


class Summary:
    """Holds the last survey only until the estimator has published it."""

    def __init__(self, config: Config) -> None:
        self._cells = config["cells"]
        self._result = zeros("i", _RESULT)
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Where the board's voltage window is narrower than the cell's, the pack's SoC spans that window."""
        ocv, full_100uv, empty_100uv = (
            config.table("cell.ocv_100uv"),
            config["limit.full_100uv"],
            config["limit.empty_100uv"],
        )
        narrowed = full_100uv < config["cell.full_100uv"]
        self._top_ppm = soc_at(ocv, full_100uv - _SHORT_OF_LIMIT_100UV) if narrowed else 1_000_000
        self._bottom_ppm = soc_at(ocv, empty_100uv) if empty_100uv > config["cell.empty_100uv"] else 0

    def top_ppm(self) -> int:
        return self._top_ppm

    def take(self, soc_ppm: ptr32, sigma_ppm: ptr32, gains: ptr16, scales: ptr16) -> None:
        survey(self._result, soc_ppm, sigma_ppm, gains, scales, self._bottom_ppm, self._top_ppm, self._cells)

    def soc_ppm(self) -> int:
        gives = self._result[_GIVES]
        both = gives + self._result[_TAKES]
        if not both:
            return 0
        return gives * 500 // both * 2000 + scale(gives * 500 % both * 4, 50, both) * 10

    def sigma_ppm(self, soc_ppm: int) -> int:
        """The emptiest cell's sigma matters near empty, and the fullest's near full."""
        giver = self._result[_GIVER_SIGMA]
        return giver + ((self._result[_TAKER_SIGMA] - giver) * (soc_ppm // 977) >> 10)

    def lowest_ppm(self) -> int:
        return self._result[_LOWEST]

    def highest_ppm(self) -> int:
        return self._result[_HIGHEST]

    def health_ppm(self) -> int:
        """The smallest cell's capacity over the profile's, and no more than all of it."""
        return clamp(scale(1_000_000, 8192, self._result[_WORST_GAIN]), 0, 1_000_000)

    def outlier(self, named: int) -> int:
        """The cell whose resistance is far above the others' mean. Once `named`, it needs less to stay so."""
        result = self._result
        if self._cells < 2:
            return 0
        others = (result[_SCALE_SUM] - result[_WORST_SCALE]) // (self._cells - 1)
        bar = _INLIER_PCT if named == result[_WORST_CELL] else _OUTLIER_PCT
        return result[_WORST_CELL] if result[_WORST_SCALE] * 100 > others * bar else 0
