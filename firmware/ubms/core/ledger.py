"""Counts what balancing has moved, and takes hysteresis out of the estimates that it steers by.

A cell that has given charge rests lower than its SoC says, and one that has taken charge rests higher. So a
filter that follows the voltage sees a gap close too soon, and later sees it open the other way. Relative to
the pack's mean, since balancing began:

    bias = (the estimate's change) - (the charge counted),  held between 0 and four times the charge counted
    level = estimate - bias

The bound leaves all that hysteresis cannot explain to the filter. A pack current puts every cell on the same
branch again, so it makes the ledger fade. With a ring, the cells of a module pool their accounts.
"""

from ubms.viper import PAD, const, micropython, ptr16, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from ubms.config import Config
    from ubms.core.estimator import Estimator

# A step is 2^-17 of a cell, or 7.6 ppm.
_STEP_SHIFT = const(11)  # from the estimator's SoC, and from a period's charge
_FULL = const(1 << 17)
_NONE_MOVED = const(1 << 15)  # the charge moved counts from this, so it stays within 25 points
_DITHER_STRIDE = const(1265)  # the golden section of a step, which spreads the roundings most evenly
_MOST_UA = const(8_000_000)
_MOST_BIAS_A_POINT = const(4)  # 17 mV of hysteresis for a point moved, where the curve rises 4 mV a point
_FADE_PPM = const(2000)  # of pack throughput, which fades the ledger by a sixteenth
_CLOSES_AFTER = const(64)  # such fades, when 2 % is left

# Slots of the scale from current to SoC
_GAIN = const(0)  # steps in Q11 = (microamperes / 64) * gain >> shift
_SHIFT = const(1)


@micropython.viper
def post(
    cell: int, moved: ptr16, anchors: ptr16, level: ptr16, socs: ptr32, pooled: ptr32, gains: ptr16,
    current_ua: ptr32, scale: ptr32, dither_q11: int, fade_q4: int, most_bias: int,
) -> int:  # fmt: skip
    """Add a period's charge to the account of each cell below `cell`, fade it, and set the cell's level.

    The accounts follow the SoCs in `pooled`. A period's charge may be far less than a step, so the dither
    rounds it up in just that share of periods. A current counts as at most 8 A in a cell of half the rated
    capacity, and the gain is under 2^13, so their product is under 2^31.
    """
    pad = int(PAD)
    none = _NONE_MOVED
    most = _MOST_UA >> 6
    cells = cell
    mean_moved = mean_change = 0
    while cell:
        cell -= 1
        current = current_ua[cell] << pad >> pad >> 6
        if current > most:
            current = most
        if current + most < 0:
            current = 0 - most
        own = ((gains[cell] >> 5) * current >> 8) * scale[_GAIN] >> scale[_SHIFT]
        own = (own + dither_q11 >> _STEP_SHIFT) + moved[cell]
        own -= (own - none) * fade_q4 + 8 >> 4
        if own >> 16:
            own = 0 if own < 0 else none + none - 1
        moved[cell] = own
        mean_moved += own

        soc = pooled[cell] >> _STEP_SHIFT
        anchor = anchors[cell]
        anchor += ((soc >> 2) - anchor) * fade_q4 + 8 >> 4
        anchors[cell] = anchor
        mean_change += soc - (anchor << 2)
    mean_moved //= cells
    mean_change //= cells

    full = _FULL
    while cell - cells:
        own = moved[cell] - mean_moved
        sign = own >> 31 | 1
        bias = ((pooled[cell] >> _STEP_SHIFT) - (anchors[cell] << 2) - mean_change - own) * sign
        most = own * sign * _MOST_BIAS_A_POINT
        if bias > most:
            bias = most
        if bias > most_bias:
            bias = most_bias
        soc = socs[cell] >> _STEP_SHIFT
        if bias > 0:
            soc -= bias * sign
        if soc < 0:
            soc = 0
        if soc > full:
            soc = full
        level[cell] = soc * 15_625 >> 16
        cell += 1
    return 0


class Ledger:
    def __init__(self, config: "Config") -> None:
        cells = self._cells = config["cells"]
        if config["flyback.enabled"]:
            from ubms.core.module_accounts import ModuleAccounts

            self._modules = ModuleAccounts(config)
        period_ms = max(config["estimate_ms"], config["tick_ms"])
        rated_mah = config["cell.capacity_mah"]
        shift = 30
        gain = (period_ms << 34 + shift) // (3_600_000_000 * rated_mah)
        while gain >= 1 << 13 and shift > 1:
            gain >>= 1
            shift -= 1
        self._scale = zeros("i", 2)
        self._scale[_GAIN] = min(gain, (1 << 13) - 1)
        self._scale[_SHIFT] = shift
        self._period_s = period_ms // 1000
        self.moved = zeros("H", cells)
        self.anchors = zeros("H", cells)  # each cell's SoC when nothing had been moved, in fours of steps
        self.level = zeros("H", cells)  # in steps of 32 ppm, until the passive agent takes it over
        self.size = 0  # the cells that pool their accounts, or 0 while the ledger is closed
        self.throughput_ppm = self.fades = self.dither_q11 = 0
        self.configure(config)

    def configure(self, config: "Config") -> None:
        self._size = config["module_cells"] if config["flyback.enabled"] and config["flyback.law"] else 1

    def step(
        self,
        estimator: "Estimator",
        current_ua: "array[int]",
        flowing: bool,
        hundredths_c: int,
        most_ppm: int,
    ) -> None:
        """Enter the period that has just ended, and set the levels. No bias is taken to exceed `most_ppm`."""
        throughput_ppm = self.throughput_ppm + hundredths_c * self._period_s * 25 // 9
        self.throughput_ppm = throughput_ppm % _FADE_PPM
        fade_q4 = min(throughput_ppm // _FADE_PPM, 16)
        self.fades = 0 if flowing else min(self.fades + fade_q4, _CLOSES_AFTER)
        if self.fades == _CLOSES_AFTER or self.size != self._size:
            self.size = self._size if flowing else 0
            fade_q4 = 16
        self.dither_q11 = (self.dither_q11 + _DITHER_STRIDE) % (1 << _STEP_SHIFT)
        socs = estimator.socs
        pooled = self._modules.pool(self.moved, socs) if self.size > 1 else socs
        post(
            self._cells, self.moved, self.anchors, self.level, socs, pooled, estimator.gains, current_ua,
            self._scale, self.dither_q11, fade_q4, self.size and most_ppm * 537 >> 12,
        )  # fmt: skip
