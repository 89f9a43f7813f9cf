"""From a power command to the current that a converter should draw."""

from ubms.config import Config
from ubms.core.readings import Readings
from ubms.sample import MAX_CURRENT_MA, POWER, Sample
from ubms.viper import const

MAX_POWER_W = const(1_000_000)  # in milliwatts it still fits 31 bits
TIMEOUT_MS = const(10_000)  # a command that is not repeated within this lapses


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

    def configure(self, config: Config) -> None:
        """No setting bears on it but through the limits that `step` is given."""

    def step(self, sample: Sample, readings: Readings, charge_limit_ma: int, discharge_limit_ma: int) -> None:
        if sample.command == POWER:
            self.command_w = max(-MAX_POWER_W, min(sample.command_value, MAX_POWER_W))
            self.age_ms = 0
        elif self.command_w:
            self.age_ms += sample.elapsed_ms
            if self.age_ms >= TIMEOUT_MS or sample.gap_s:
                self.command_w = 0

        power_w = self.command_w
        if not power_w or not readings.valid or readings.pack_100uv < 10:
            self.current_ref_ma = 0
        elif power_w > 0:
            self.current_ref_ma = min(current_for(power_w, readings.pack_100uv // 10), charge_limit_ma)
        else:
            self.current_ref_ma = -min(current_for(-power_w, readings.pack_100uv // 10), discharge_limit_ma)
