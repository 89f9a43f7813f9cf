"""Counts what balancing has moved, and takes hysteresis out of the estimates that it steers by.

A cell that has given charge rests lower than its SoC says, and one that has taken charge rests higher. So a
filter that follows the voltage sees a gap close too soon, and later sees it open the other way. Relative to
the pack's mean, since balancing began:

    bias = (the estimate's change) - (the charge counted),  held between 0 and four times the charge counted
    level = estimate - bias

The bound leaves all that hysteresis cannot explain to the filter. A pack current puts every cell on the same
branch again, so it makes the ledger fade. The current inside an equalized module is known too poorly to
count, so with a ring an account is a module's, and without one a cell's.
"""

from ubms.viper import PAD, const, micropython, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from ubms.config import Config
    from ubms.core.estimator import Estimator

_FULL_PPM = const(1_000_000)
_MOST_UA = const(8_000_000)
_MOST_MOVED_Q8 = const(1 << 26)
_MOST_BIAS_A_POINT = const(4)  # 17 mV of hysteresis for a point moved, where the curve rises 4 mV a point
_FADE_PPM = const(2000)  # of pack throughput, which fades the ledger by a sixteenth
_CLOSES_AFTER = const(64)  # such fades, when 2 % is left

# Slots of what is given to `post`
_GAIN = const(0)  # ppm in Q8 = (microamperes / 64) * gain >> shift
_SHIFT = const(1)
_FADE_Q4 = const(2)
_RATED_Q6 = const(3)  # milliampere-hours
# Slots of its result
_MEAN_MOVED = const(0)
_MEAN_CHANGE = const(1)


@micropython.viper
def post(
    moved_q8: ptr32,
    anchor_ppm: ptr32,
    change_ppm: ptr32,
    soc_ppm: ptr32,
    capacity_mah: ptr32,
    current_ua: ptr32,
    accounts: int,
    size: int,
    given: ptr32,
    means: ptr32,
) -> int:
    """Add a period's charge to each account, fade it, and find how far its estimate has come.

    A current counts as at most 8 A in a cell of half the rated capacity, and the gain is under 2^13. So their
    product is under 2^31.
    """
    pad = int(PAD)
    gain = given[_GAIN]
    shift = given[_SHIFT]
    fade = given[_FADE_Q4]
    rated_q6 = given[_RATED_Q6]
    all_moved = 0
    all_change = 0
    cell = 0
    for account in range(accounts):
        soc = 0
        current = 0
        end = cell + size
        while cell < end:
            soc += soc_ppm[cell]
            own = (current_ua[cell] << pad >> pad) >> 6
            if own:
                if own > _MOST_UA >> 6:
                    own = _MOST_UA >> 6
                elif own < 0 - (_MOST_UA >> 6):
                    own = 0 - (_MOST_UA >> 6)
                ratio_q8 = rated_q6 // ((capacity_mah[cell] >> 2) + 1)
                current += own * (ratio_q8 if ratio_q8 < 512 else 512) >> 8
            cell += 1
        if size > 1:
            soc //= size
            current //= size
        moved = (moved_q8[account] << pad >> pad) + (current * gain >> shift)
        change = soc - anchor_ppm[account]
        if fade:
            moved -= (moved >> 4) * fade
            change -= change * fade >> 4
            anchor_ppm[account] = soc - change
        if moved > _MOST_MOVED_Q8:
            moved = _MOST_MOVED_Q8
        elif moved < 0 - _MOST_MOVED_Q8:
            moved = 0 - _MOST_MOVED_Q8
        moved_q8[account] = moved
        change_ppm[account] = change
        all_moved += moved >> 8
        all_change += change
    means[_MEAN_MOVED] = all_moved // accounts
    means[_MEAN_CHANGE] = all_change // accounts
    return 0


@micropython.viper
def correct(
    level_ppm: ptr32,
    soc_ppm: ptr32,
    moved_q8: ptr32,
    change_ppm: ptr32,
    accounts: int,
    size: int,
    means: ptr32,
    most_ppm: int,
) -> int:
    """Set each cell's level: its estimate, less its account's bias."""
    pad = int(PAD)
    mean_moved = means[_MEAN_MOVED] << pad >> pad
    mean_change = means[_MEAN_CHANGE] << pad >> pad
    cell = 0
    for account in range(accounts):
        moved = ((moved_q8[account] << pad >> pad) >> 8) - mean_moved
        bias = (change_ppm[account] << pad >> pad) - mean_change - moved
        sign = 1 if moved > 0 else -1
        bias *= sign
        if bias > _MOST_BIAS_A_POINT * moved * sign:
            bias = _MOST_BIAS_A_POINT * moved * sign
        if bias > most_ppm:
            bias = most_ppm
        bias = bias * sign if bias > 0 else 0
        end = cell + size
        while cell < end:
            level = soc_ppm[cell] - bias
            if level < 0:
                level = 0
            level_ppm[cell] = level if level < _FULL_PPM else _FULL_PPM
            cell += 1
    return 0


class Ledger:
    def __init__(self, config: "Config") -> None:
        cells = self._cells = config["cells"]
        self._module_change_ppm = zeros("i", config["modules"])
        self._given = zeros("i", 4)
        self._means = zeros("i", 2)
        self.level_ppm = zeros("i", cells)  # good while the ledger is open
        self.moved_q8 = zeros("i", cells)
        self.anchor_ppm = zeros("i", cells)  # each account's estimate, when nothing had been moved
        self.size = 0  # the cells in an account, or 0 while the ledger is closed
        self.throughput_ppm = self.fades = 0
        self.configure(config)

    def configure(self, config: "Config") -> None:
        ring = config["flyback.enabled"] and config["flyback.law"]
        self._size = config["module_cells"] if ring else 1
        self._rated_mah = config["cell.capacity_mah"]
        self._period_s = max(config["estimate_ms"], config["tick_ms"]) // 1000
        shift = 30
        gain = (max(config["estimate_ms"], config["tick_ms"]) << 14 + shift) // (3600 * self._rated_mah)
        while gain >= 1 << 13 and shift > 1:
            gain >>= 1
            shift -= 1
        self._given[_GAIN] = min(gain, (1 << 13) - 1)
        self._given[_RATED_Q6] = min(self._rated_mah, 1 << 23) << 6
        self._given[_SHIFT] = shift

    def close(self) -> None:
        self.size = 0

    def step(
        self, estimator: "Estimator", current_ua: "array[int]", flowing: bool, pack_ma: int, most_ppm: int
    ) -> None:
        """Enter the period that has just ended. No bias is taken to exceed `most_ppm`."""
        soc_ppm = estimator.soc_ppm
        size = self._size
        fade = self._fade(pack_ma)
        self.fades = 0 if flowing else min(self.fades + fade, _CLOSES_AFTER)
        if self.fades == _CLOSES_AFTER or self.size != size:
            self.size = size if flowing else 0
            if not flowing:
                return
            fade = 16
        accounts = self._cells // size
        means = self._means
        change = self._module_change_ppm if size > 1 else self.level_ppm  # a level overwrites its own change
        self._given[_FADE_Q4] = fade
        post(
            self.moved_q8,
            self.anchor_ppm,
            change,
            soc_ppm,
            estimator.capacity_mah,
            current_ua,
            accounts,
            size,
            self._given,
            means,
        )
        correct(self.level_ppm, soc_ppm, self.moved_q8, change, accounts, size, means, most_ppm)

    def _fade(self, pack_ma: int) -> int:
        """Sixteenths to fade by. Under C/100 a current may be the sensor's offset, and counts as none."""
        hundredths_c = min(abs(pack_ma) * 100 // self._rated_mah, 10_000)
        self.throughput_ppm += hundredths_c * self._period_s * 25 // 9
        fade = self.throughput_ppm // _FADE_PPM
        self.throughput_ppm %= _FADE_PPM
        return min(fade, 16)
