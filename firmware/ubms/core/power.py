"""From a power command to the current that a converter should draw."""

from ubms.config import Config
from ubms.core.readings import Readings
from ubms.sample import MAX_CURRENT_MA, POWER, Sample
from ubms.viper import const

MAX_POWER_W = const(1_000_000)  # in milliwatts it still fits 31 bits
TIMEOUT_MS = const(10_000)  # a command that is not repeated within this lapses

_CHARGE_GUARD_100UV = const(100)  # the governor aims this far inside the window
_DISCHARGE_GUARD_100UV = const(300)
_COLD_MV_AT_1C = const(250)  # a cell's drop across its resistance
_WARM_MV_AT_1C = const(25)
_MAX_CAPACITY_MAH = const(2_000_000)  # keeps a volt's worth of current within 2^30


def current_for(power_w: int, pack_mv: int) -> int:
    """The milliamperes that carry a positive power, rounded down to an even number.

    The division takes two steps to stay within 2^30: its remainder is under 288 * 6554 mV.
    """
    power_mw = power_w * 1000
    amperes = power_mw // pack_mv
    if amperes >= MAX_CURRENT_MA // 1000:
        return MAX_CURRENT_MA
    return amperes * 1000 + power_mw % pack_mv * 500 // pack_mv * 2


class Power:
    """Power and current are positive when charging."""

    def __init__(self, config: Config) -> None:
        self.command_w = 0
        self.age_ms = 0
        self.current_ref_ma = 0
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._top_100uv = config["limit.full_100uv"] - _CHARGE_GUARD_100UV
        self._bottom_100uv = config["limit.empty_100uv"] + _DISCHARGE_GUARD_100UV
        capacity_mah = min(config["cell.capacity_mah"], _MAX_CAPACITY_MAH)
        self._up_ma_per_mv = capacity_mah // _COLD_MV_AT_1C + 1
        self._down_ma_per_mv = capacity_mah // _WARM_MV_AT_1C + 1

    def step(self, sample: Sample, readings: Readings, charge_limit_ma: int, discharge_limit_ma: int) -> None:
        if sample.command == POWER:
            self.command_w = max(-MAX_POWER_W, min(sample.command_value, MAX_POWER_W))
            self.age_ms = 0
        elif self.command_w:
            self.age_ms += sample.elapsed_ms
            if self.age_ms >= TIMEOUT_MS or sample.gap_s:
                self.command_w = 0

        power_w = self.command_w
        pack_mv = readings.pack_100uv // 10
        if not (power_w and pack_mv and readings.valid):
            self.current_ref_ma = 0
        elif power_w > 0:
            governed_ma = self._govern(self.current_ref_ma, self._top_100uv - readings.high_100uv)
            self.current_ref_ma = min(current_for(power_w, pack_mv), charge_limit_ma, governed_ma)
        else:
            governed_ma = self._govern(-self.current_ref_ma, readings.low_100uv - self._bottom_100uv)
            self.current_ref_ma = -min(current_for(-power_w, pack_mv), discharge_limit_ma, governed_ma)

    def _govern(self, before_ma: int, headroom_100uv: int) -> int:
        """The most that the worst cell's reading allows, in the direction of the command.

        The limits come from a model once a period, and miss by tens of millivolts on the steep ends of
        the OCV. This closes the loop in every tick: up as if the cell were cold, down as if it were warm.
        """
        ma_per_mv = self._up_ma_per_mv if headroom_100uv > 0 else self._down_ma_per_mv
        return max(0, before_ma + max(-10_000, min(headroom_100uv, 10_000)) * ma_per_mv // 10)
