"""Ratings for a cell of which only the tests are known. They err towards caution."""

import numpy as np

from ubms_host.config.ratings import Ratings
from ubms_host.lab.fit.regression import low_pass
from ubms_host.lab.fit.survey import Floats, Survey

FLOOR_SOC = 0.1


def derive_ratings(found: Survey, ocv_v: Floats) -> Ratings:
    """The voltages and currents that the tests kept to, and temperatures that suit any lithium cell."""
    full_v = (
        round(found.top_v * 20) / 20
        if abs(found.top_v * 20 - round(found.top_v * 20)) < 0.25
        else found.top_v
    )
    full_v = round(full_v, 2)
    bottom_v = round(float(found.slow.test.volts[found.slow.last]), 2)
    # Below its last half percent a cell has nothing to give, and its voltage falls too fast to stop in time.
    empty_v = round(max(bottom_v, min(float(found.slow.volts_at(np.array(0.005))), bottom_v + 0.5) - 0.15), 2)
    min_v = round(max(min(bottom_v, empty_v - 0.1), 0.6), 2)
    floor_v = float(np.interp(FLOOR_SOC, np.linspace(0, 1, len(ocv_v)), ocv_v))
    return Ratings(
        deep_discharge_v=round(max(min_v - 0.5, 0.5), 2),
        min_v=min_v,
        empty_v=empty_v,
        floor_v=round(min(max(floor_v, empty_v + 0.02), full_v - 0.02), 2),
        full_v=full_v,
        max_v=round(min(full_v + 0.05, 5.0), 2),
        charge_min_c=0,
        charge_max_c=45,
        discharge_min_c=-20,
        discharge_max_c=55,
        max_charge_a=_most_amps(found, 1, 120, 0.5),
        max_discharge_a=_most_amps(found, -1, 3, 1.0),
    )


def _most_amps(found: Survey, sign: int, seconds: float, least_c: float) -> float:
    """The most that a test kept up that way, but no less than cells take as a rule. A pulse is no rating."""
    kept_up = [np.max(sign * low_pass(test.current_a, test.step_s, seconds)) for test in found.tests]
    return float(f"{max(least_c * found.capacity_ah, *kept_up):.2g}")
