"""The `pi` law of Lim, Hyun and Kim: each module's duty follows its voltage above the modules' mean."""

from ubms.viper import const, micropython, ptr16, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from ubms.config import Config

_FARTHEST_100UV = const(2000)

# Slots of the gains
_KP = const(0)  # duty for each 100 uV
_KI_Q10 = const(1)  # the same, for each period
_MIN_DUTY = const(2)
_MAX_DUTY = const(3)


@micropython.viper
def regulate(
    duty: ptr16,
    integral_q10: ptr32,
    total_100uv: ptr32,
    modules: int,
    size: int,
    mean_100uv: int,
    gains: ptr32,
) -> int:
    """duty = min_duty + kp * error + integral, where the error is in volts a cell.

    The integral stands still while the error holds the duty at a limit, and stays within the duty's range.
    The error is cut to 200 mV, and ki is under 2^19.
    """
    span = gains[_MAX_DUTY] - gains[_MIN_DUTY]
    for module in range(modules):
        error = total_100uv[module] // size - mean_100uv
        if error > _FARTHEST_100UV:
            error = _FARTHEST_100UV
        elif error < 0 - _FARTHEST_100UV:
            error = 0 - _FARTHEST_100UV
        integral = integral_q10[module]
        above_min = gains[_KP] * error + (integral >> 10)
        if (error > 0 and above_min < span) or (error < 0 and above_min > 0):
            integral += gains[_KI_Q10] * error
            if integral > span << 10:
                integral = span << 10
            integral_q10[module] = integral if integral > 0 else 0
        if above_min > span:
            above_min = span
        duty[module] = gains[_MIN_DUTY] + (above_min if above_min > 0 else 0)
    return 0


class Pi:
    def __init__(self, config: "Config") -> None:
        self._gains = zeros("i", 4)
        self._size = config["module_cells"]
        self.integral_q10 = zeros("i", config["modules"])
        self.configure(config)

    def configure(self, config: "Config") -> None:
        period_ms = max(config["estimate_ms"], config["tick_ms"])
        gains = self._gains
        gains[_KP] = config["flyback.kp"]
        gains[_KI_Q10] = config["flyback.ki_per_h"] * period_ms * 1024 // 3_600_000
        gains[_MIN_DUTY] = config["flyback.min_duty"]
        gains[_MAX_DUTY] = config["flyback.max_duty"]

    def step(self, duty: "array[int]", total_100uv: "array[int]") -> None:
        modules = len(duty)
        mean_100uv = sum(total_100uv) // (modules * self._size)
        regulate(duty, self.integral_q10, total_100uv, modules, self._size, mean_100uv, self._gains)

    def reset(self) -> None:
        for module in range(len(self.integral_q10)):
            self.integral_q10[module] = 0
