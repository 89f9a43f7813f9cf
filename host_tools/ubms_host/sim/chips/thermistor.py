"""An NTC thermistor at the bottom of a divider from the monitor's second reference."""

from dataclasses import dataclass
from math import exp


@dataclass(frozen=True)
class Divider:
    ntc_ohm: float = 10_000  # at 25 C
    beta_k: float = 3435
    fixed_ohm: float = 10_000

    def ratio(self, celsius: float) -> float:
        ohm = self.ntc_ohm * exp(self.beta_k * (1 / (celsius + 273.15) - 1 / 298.15))
        return ohm / (ohm + self.fixed_ohm)
