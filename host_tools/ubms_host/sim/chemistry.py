"""The simulated cell: two chemistries, each scaled to any capacity.

    v = OCV(soc + lag) + H h + R0 i + transfer

`lag` is how far the electrodes' surface has run ahead of their bulk, `transfer` the voltage across the
double layer, and `h` the hysteresis, from -1 after a discharge to 1 after a charge. This is not the
firmware's model and takes no number from its profiles, so the estimator meets a cell it does not know.
"""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property

# The OCV is resampled at even steps, past both ends, so that a look-up is one multiplication.
TABLE_START = -0.25
TABLE_END = 1.5
TABLE_STEPS = 100  # in one unit of SoC

# fmt: off
_KNOTS = (
    0.0, 0.01, 0.02, 0.04, 0.07, 0.10, 0.15, 0.20, 0.25, 0.30, 0.35, 0.40, 0.45,
    0.50, 0.55, 0.60, 0.65, 0.70, 0.75, 0.80, 0.85, 0.90, 0.95, 0.98, 0.99, 1.0,
)
_NMC_OCV_V = (
    2.9497, 3.0298, 3.0999, 3.1897, 3.2811, 3.3603, 3.4478, 3.4999, 3.5418, 3.5842, 3.6245, 3.6601, 3.6973,
    3.7458, 3.7942, 3.8438, 3.8922, 3.9368, 3.9821, 4.0308, 4.0708, 4.0942, 4.1172, 4.1465, 4.1603, 4.1753,
)
_LFP_OCV_V = (
    1.9876, 2.5309, 2.8299, 3.0042, 3.1328, 3.1906, 3.2032, 3.2261, 3.2484, 3.2656, 3.2791, 3.2892, 3.2920,
    3.2941, 3.2959, 3.2981, 3.3023, 3.3117, 3.3244, 3.3278, 3.3295, 3.3319, 3.3364, 3.3532, 3.3908, 3.5275,
)
# fmt: on
_RUINED_LOW_V = 0.0
_RUINED_HIGH_V = 5.5


@dataclass(frozen=True)
class Chemistry:
    """Resistances are those of a 1 Ah cell at 25 C, and fall in proportion to capacity."""

    ocv_v: tuple[float, ...]
    ohmic_ohm: float
    transfer_ohm: float
    transfer_s: float
    lag_per_c: float  # the SoC by which the surface leads in a steady 1C current
    lag_s: float
    hysteresis_v: float
    hysteresis_rate: float  # e-foldings in one capacity of charge
    empty_rise: float  # resistance is higher by this share at 0 %, fading over the first tenth
    resistance_per_k: float  # e-foldings for each kelvin colder
    lag_per_k: float
    heat_j_per_k: float
    cooling_w_per_k: float  # in still air

    @cached_property
    def table(self) -> list[float]:
        count = round((TABLE_END - TABLE_START) * TABLE_STEPS) + 2
        return [self.ocv(TABLE_START + step / TABLE_STEPS) for step in range(count)]

    def ocv(self, soc: float) -> float:
        """Beyond 0 and 1 the curve carries on at its last slope."""
        k = min(max(bisect_right(_KNOTS, soc) - 1, 0), len(_KNOTS) - 2)
        slope = (self.ocv_v[k + 1] - self.ocv_v[k]) / (_KNOTS[k + 1] - _KNOTS[k])
        return min(max(self.ocv_v[k] + slope * (soc - _KNOTS[k]), _RUINED_LOW_V), _RUINED_HIGH_V)


# Least-squares fits to slow, charge and drive-cycle tests. The thermal figures are estimates from the cells'
# mass and surface. LG 18650HG2: Kollmeyer, Vidal, Naguib and Skells (2020), doi:10.17632/cp3473x7xv.3.
NMC = Chemistry(
    ocv_v=_NMC_OCV_V,
    ohmic_ohm=0.0514,
    transfer_ohm=0.0483,
    transfer_s=24.8,
    lag_per_c=0.0428,
    lag_s=1200.0,
    hysteresis_v=0.012,
    hysteresis_rate=40.0,
    empty_rise=0.85,
    resistance_per_k=0.0206,
    lag_per_k=0.049,
    heat_j_per_k=17.0,
    cooling_w_per_k=0.025,
)
# A123 26650: Kawakita de Souza (2021), doi:10.17632/p8kf893yv3.1.
LFP = Chemistry(
    ocv_v=_LFP_OCV_V,
    ohmic_ohm=0.0183,
    transfer_ohm=0.0334,
    transfer_s=5.9,
    lag_per_c=0.0621,
    lag_s=213.0,
    hysteresis_v=0.0241,
    hysteresis_rate=12.0,
    empty_rise=0.0,
    resistance_per_k=0.051,
    lag_per_k=0.0,
    heat_j_per_k=30.0,
    cooling_w_per_k=0.035,
)
