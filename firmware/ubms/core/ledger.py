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

_FULL_PPM = const(1_000_000)
_LEVEL_SHIFT = const(5)
_MOST_UA = const(8_000_000)
_MOST_MOVED_Q8 = const(1 << 26)
_MOST_BIAS_A_POINT = const(4)  # 17 mV of hysteresis for a point moved, where the curve rises 4 mV a point
_FADE_PPM = const(2000)  # of pack throughput, which fades the ledger by a sixteenth
_CLOSES_AFTER = const(64)  # such fades, when 2 % is left

# Slots of the scale from current to SoC
_GAIN = const(0)  # ppm in Q8 = (microamperes / 64) * gain >> shift
_SHIFT = const(1)

# Slots of the sums over all cells, in ppm
_MOVED = const(0)
_CHANGE = const(1)


@micropython.viper
def post(
    cell: int, moved_q8: ptr32, scale: ptr32, anchor_16ppm: ptr16, socs: ptr32, gains: ptr16,
    current_ua: ptr32, sums: ptr32, fade_q4: int,
) -> int:  # fmt: skip
    """Add a period's charge to the account of each cell below `cell`, and fade it.

    A current counts as at most 8 A in a cell of half the rated capacity, and the gain is under 2^13. So their
    product is under 2^31. An anchor only moves towards the SoC, so it stays under 2^16.
    """
    pad = int(PAD)
    all_moved = 0
    all_change = 0
    while cell:
        cell -= 1
        current = current_ua[cell] << pad >> pad >> 6
        most = _MOST_UA >> 6
        if current > most:
            current = most
        if current + most < 0:
            current = 0 - most
        moved = ((gains[cell] >> 5) * current >> 8) * scale[_GAIN] >> scale[_SHIFT]
        moved += moved_q8[cell] << pad >> pad
        moved -= (moved >> 4) * fade_q4
        most = _MOST_MOVED_Q8
        if moved > most:
            moved = most
        if moved + most < 0:
            moved = 0 - most
        moved_q8[cell] = moved
        all_moved += moved >> 8

        soc = ((socs[cell] >> 10) + 1 >> 1) * 15_625 >> 11
        anchor = anchor_16ppm[cell]
        anchor += ((soc >> 4) - anchor) * fade_q4 + 8 >> 4
        anchor_16ppm[cell] = anchor
        all_change += soc - (anchor << 4)
    sums[_MOVED] = all_moved
    sums[_CHANGE] = all_change
    return 0


@micropython.viper
def correct(
    cell: int, moved_q8: ptr32, level: ptr16, anchor_16ppm: ptr16, socs: ptr32, pooled_ppm: ptr32,
    pooled: int, mean_moved: int, mean_change: int, most_ppm: int,
) -> int:  # fmt: skip
    """Set the level of each cell below `cell`: its SoC, less the bias that its own or the `pooled` shows."""
    pad = int(PAD)
    full = _FULL_PPM
    while cell:
        cell -= 1
        moved = (moved_q8[cell] << pad >> pad >> 8) - mean_moved
        sign = moved >> 31 | 1
        bias = soc = ((socs[cell] >> 10) + 1 >> 1) * 15_625 >> 11
        if pooled:
            bias = pooled_ppm[cell] << pad >> pad
        bias = (bias - (anchor_16ppm[cell] << 4) - mean_change - moved) * sign
        bound = moved * sign * _MOST_BIAS_A_POINT
        if bias > bound:
            bias = bound
        if bias > most_ppm:
            bias = most_ppm
        if bias > 0:
            soc -= bias * sign
        if soc < 0:
            soc = 0
        if soc > full:
            soc = full
        level[cell] = soc >> _LEVEL_SHIFT
    return 0


class Ledger:
    def __init__(self, config: "Config") -> None:
        cells = self._cells = config["cells"]
        if config["flyback.enabled"]:
            from ubms.core.module_accounts import pool

            self._pool = pool
            self._pooled_ppm = zeros("i", cells)
        period_ms = max(config["estimate_ms"], config["tick_ms"])
        rated_mah = config["cell.capacity_mah"]
        shift = 30
        gain = (period_ms << 14 + shift) // (3600 * rated_mah)
        while gain >= 1 << 13 and shift > 1:
            gain >>= 1
            shift -= 1
        self._scale = zeros("i", 2)
        self._scale[_GAIN] = min(gain, (1 << 13) - 1)
        self._scale[_SHIFT] = shift
        self._sums = zeros("i", 2)
        self._period_s = period_ms // 1000
        self.moved_q8 = zeros("i", cells)
        self.anchor_16ppm = zeros("H", cells)  # each cell's estimate, when nothing had been moved
        self.level = zeros("H", cells)  # in steps of 32 ppm, until the passive agent takes it over
        self.size = 0  # the cells that pool their accounts, or 0 while the ledger is closed
        self.throughput_ppm = self.fades = 0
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
        cells, moved_q8, anchor = self._cells, self.moved_q8, self.anchor_16ppm
        sums = self._sums
        pooled_ppm = socs = estimator.socs
        if self.size:
            post(
                cells,
                moved_q8,
                self._scale,
                anchor,
                socs,
                estimator.gains,
                current_ua,
                sums,
                fade_q4,
            )
        if self.size > 1:
            pooled_ppm = self._pooled_ppm
            self._pool(cells, moved_q8, anchor, socs, pooled_ppm, self.size)
        correct(
            cells, moved_q8, self.level, anchor, socs, pooled_ppm, self.size > 1,
            sums[_MOVED] // cells, sums[_CHANGE] // cells, self.size and most_ppm,
        )  # fmt: skip
