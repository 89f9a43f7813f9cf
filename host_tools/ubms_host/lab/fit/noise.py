"""The filter's noise settings, from how large the fit's residuals are and how long they last."""

from collections.abc import Sequence

import numpy as np
from scipy import signal

from ubms_host.config.profile import Noise
from ubms_host.lab.fit.regression import SHIFT, SOC_NODES, Solution, drive_of, low_pass, usable
from ubms_host.lab.fit.survey import CyclerTest, Floats

LASTING_S = 120.0  # what is left of a residual after this filter does not average out
LEAST_ERROR_V = 0.002  # a monitor's own error, and what one specimen differs from the next
UNTESTED_V_PER_K = 0.0005
UNTESTED_SOC_V = 0.015
LOAD_ERROR_PCT = (4, 15)  # the least and the most
ERROR_LASTS_S = (300, 600)
DRIFT_PCT_PER_H = 1.0  # a current sensor that is C/100 off


def fit_noise(solution: Solution, tests: Sequence[CyclerTest], capacity_ah: float) -> tuple[Noise, Floats]:
    """The settings, and the model's error in volts by temperature and SoC."""
    grid = solution.grid
    squares, weights = np.zeros(grid.size), np.zeros(grid.size)
    load_errors, lastings_s = [], []
    for test in tests:
        parts = solution.parts(test.soc, test.temp_c, drive_of(test, capacity_ah, solution.shape))
        counted = usable(test, capacity_ah)
        residual = np.where(counted, test.volts - parts.sum(axis=1), 0)
        lasting = low_pass(np.clip(residual, -0.2, 0.2), test.step_s, LASTING_S)
        share = np.minimum(test.step_s, 120) * counted
        share = share / share.sum() * np.ptp(test.soc) * (1.0 if test.dynamic else 0.3)
        if test.dynamic:
            drop = parts[:, :SHIFT].sum(axis=1)
            load_errors.append(np.sqrt(np.sum(share * residual**2) / np.sum(share * drop**2)))
            lastings_s.append(_lasting_s(test.time_s, lasting))
        nodes, corners = grid.corners(test.soc, test.temp_c)
        np.add.at(weights, nodes, corners * share[:, None])
        np.add.at(squares, nodes, corners * (share * lasting**2)[:, None])
    shape = (len(grid.celsius), len(SOC_NODES))
    squares, weights = squares.reshape(shape), weights.reshape(shape)
    # A node with little data of its own borrows from the other temperatures at its SoC.
    across = (squares.sum(axis=0) + 1e-4 * UNTESTED_SOC_V**2) / (weights.sum(axis=0) + 1e-4)
    variance = (squares + 0.02 * across) / (weights + 0.02)
    untested_k = np.abs(grid.celsius[:, None] - grid.celsius[grid.measured]).min(axis=1, keepdims=True)
    error_v = np.sqrt(variance + LEAST_ERROR_V**2 + (UNTESTED_V_PER_K * untested_k) ** 2)
    noise = Noise(
        load_error_pct=round(np.clip(100 * np.median(load_errors or [1]), *LOAD_ERROR_PCT), 1),
        error_lasts_s=round(np.clip(np.median(lastings_s or [np.inf]), *ERROR_LASTS_S), -1),
        drift_pct_per_h=DRIFT_PCT_PER_H,
    )
    return noise, error_v


def _lasting_s(time_s: Floats, residual: Floats) -> float:
    """The autocorrelation's integral up to its first zero: readings this far apart are independent."""
    even = np.interp(np.arange(0, time_s[-1] + 10, 10), time_s, residual)
    correlation = signal.correlate(even, even)[len(even) - 1 :] / (even @ even + 1e-18)
    return 10 * float(2 * correlation[: np.argmax(np.append(correlation, 0) <= 0)].sum() - 1)
