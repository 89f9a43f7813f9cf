"""The pack's SoC and health, from its cells'.

SoC is the charge that the emptiest cell can give, over that plus what the fullest can take. So it is 0 when
any cell is empty and 100 % when any is full.
"""

from ubms.config import Config
from ubms.core.period import scale
from ubms.core.soc import CLOSE_TO_FULL_100UV, MAX_SIGMA_PPM, SIGMA_SHIFT, from_ppm, soc_at
from ubms.viper import const, micropython, ptr16, ptr32, zeros

# Slots of a survey's result. SoCs are in 2^-20, and charges in 2^-18 of the profile's capacity.
_GIVES = const(0)
_TAKES = const(1)
_GIVER = const(2)
_TAKER = const(3)
_LOWEST = const(4)
_HIGHEST = const(5)
_WORST_GAIN = const(6)
_WORST_SCALE = const(7)
_WORST_CELL = const(8)
_RESULT = const(9)

_SCALES = const(3)  # a cell's (resistance.py); the first two are of charge and discharge
_OUTLIER_PCT = const(135)
_INLIER_PCT = const(125)


@micropython.viper
def survey(
    cell: int, value: int, result: ptr32, socs: ptr32, gains: ptr16, scales: ptr16, bottom: int, top: int
) -> int:
    """Find which of the cells below `cell` limit the pack, and return the sum of their scales.

    A SoC under 2^20 is shifted by 11, and a gain is over 2^12. `value` is scratch.
    """
    total = 0
    while cell:
        cell -= 1
        value = gain = gains[cell]
        if value > result[_WORST_GAIN]:
            result[_WORST_GAIN] = value
        value = soc = socs[cell] >> 8
        if value < result[_LOWEST]:
            result[_LOWEST] = value
        if value > result[_HIGHEST]:
            result[_HIGHEST] = value
        value = (value - bottom << 11) // gain
        if value <= result[_GIVES]:
            result[_GIVES] = value if value > 0 else 0
            result[_GIVER] = cell
        value = (top - soc << 11) // gain
        if value <= result[_TAKES]:
            result[_TAKES] = value if value > 0 else 0
            result[_TAKER] = cell
        value = cell * _SCALES
        value = scales[value + 1] + scales[value]
        total = value + total
        if value >= result[_WORST_SCALE]:
            result[_WORST_SCALE] = value
            result[_WORST_CELL] = cell + 1
    return total


class Summary:
    """The figures of the whole pack. The estimator extends this, so they are its attributes."""

    def __init__(self, config: Config) -> None:
        self._cells = config["cells"]
        self._ocv = config.table("cell.ocv_100uv")
        self._result = zeros("i", _RESULT)
        self.pack_soc_ppm = self.soc_min_ppm = self.soc_max_ppm = self.outlier_cell = 0
        self.pack_sigma_ppm = MAX_SIGMA_PPM
        self.soh_ppm = 1_000_000

    def configure(self, config: Config) -> None:
        """Where the board's voltage window is narrower than the cell's, the pack's SoC spans that window."""
        ocv, full, empty = self._ocv, config["limit.full_100uv"], config["limit.empty_100uv"]
        self._top = from_ppm(
            soc_at(ocv, full - CLOSE_TO_FULL_100UV) if full < config["cell.full_100uv"] else 1_000_000
        )
        self._bottom = from_ppm(soc_at(ocv, empty) if empty > config["cell.empty_100uv"] else 0)

    def _sum_up(self, socs: ptr32, sigmas: ptr16, gains: ptr16, scales: ptr16, scales_known: bool) -> None:
        result, cells = self._result, self._cells
        result[_GIVES] = result[_TAKES] = result[_LOWEST] = 1 << 22
        result[_HIGHEST] = result[_WORST_GAIN] = result[_WORST_SCALE] = 0
        others = survey(cells, 0, result, socs, gains, scales, self._bottom >> 8, self._top >> 8)
        self.soc_min_ppm = (result[_LOWEST] + 8 >> 4) * 15_625 >> 10
        self.soc_max_ppm = (result[_HIGHEST] + 8 >> 4) * 15_625 >> 10
        gives = result[_GIVES] * 2000
        both = result[_GIVES] + result[_TAKES] or 1
        self.pack_soc_ppm = pack_ppm = gives // both * 500 + gives % both * 500 // both
        # The emptiest cell's sigma matters near empty, and the fullest's near full.
        giver = sigmas[result[_GIVER]]
        self.pack_sigma_ppm = (
            giver + ((sigmas[result[_TAKER]] - giver) * (pack_ppm // 977) >> 10) << SIGMA_SHIFT
        )
        # Health is the smallest cell's capacity over the profile's, and no more than all of it.
        self.soh_ppm = min(scale(1_000_000, 8192, result[_WORST_GAIN]), 1_000_000)
        # An outlier's resistance is far above the others' mean. Once named, it needs less to stay so.
        worst, named = result[_WORST_SCALE], result[_WORST_CELL]
        bar = _INLIER_PCT if named == self.outlier_cell else _OUTLIER_PCT
        apart = scales_known and worst * (cells - 1) > (others - worst) // 100 * bar
        self.outlier_cell = named if apart else 0
