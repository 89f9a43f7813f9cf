"""Scores on measured cycles that no profile was fitted to, for the tests and for `make bench`."""

from itertools import pairwise
from pathlib import Path
from statistics import fmean, median

import numpy as np

from tests.estimation.rig import A123, HG2, Rig, Score, cycle, profile_named, score
from ubms_host.config.profile import RESISTANCES, Profile
from ubms_host.lab.fit.reading import read_test
from ubms_host.lab.fit.regression import Grid, Shape, Solution

CASES = {
    "hg2_25c": (HG2, ("us06_25C", "la92_25C", "udds_25C")),
    "hg2_0c": (HG2, ("us06_0C", "la92_0C", "udds_0C")),
    "hg2_charge": (HG2, ("charge_25C",)),  # this one is fitted too, so it only checks the fit
    "lfp": (A123, ("dyn50_25C",)),
}
# The true SoC to start from, the guess's error, and the current sensor's offset as a C-rate
TRIALS = {
    "true": [(1.1, 0, 0)],
    "offset": [(1.1, 0, 0.01), (1.1, 0, -0.01)],
    "wrong": [(0.6, 0.3, 0), (0.6, -0.3, 0)],
}
MIDDLE = (0.35, 0.75)


def scores(data: Path, cell: str, names: tuple[str, ...], trial: str) -> list[Score]:
    return [score(cell, cycle(data, cell, name), *start) for name in names for start in TRIALS[trial]]


def open_loop_mv(data: Path, cell: str, name: str) -> float:
    """The profile's RMS voltage error from 5 to 95 % SoC, given only current, temperature and true SoC."""
    profile = profile_named(cell)
    model, capacity_ah = profile.model, profile.capacity_ah
    terms = [[np.multiply(getattr(at, key), capacity_ah) for at in model.at] for key in RESISTANCES]
    terms += [[getattr(at, key) for at in model.at] for key in ("shift_mv", "hysteresis_mv")]
    shape = Shape(*model.time_constants_s, model.knee_c, model.hysteresis_width_pct / 100)
    grid = Grid(np.array([at.celsius for at in model.at]), np.array([at.measured for at in model.at]))
    test = read_test(data / "cells" / cell / f"{name}.csv", None, [])
    test.soc = 1 + test.ah / capacity_ah
    model_v = Solution(shape, grid, np.array(model.ocv_v), np.array(terms) / 1000).volts(test, capacity_ah)
    return 1000 * float(np.sqrt(np.mean((test.volts - model_v)[np.abs(test.soc - 0.5) <= 0.45] ** 2)))


def pulse_mohm(data: Path) -> float:
    """The HG2's drop one second into each discharge pulse from rest, at 25 C and mid SoC."""
    test = read_test(data / "cells" / HG2 / "hppc_25C.csv", None, [])
    found = []
    for k, (before, amps) in enumerate(pairwise(test.current_a)):
        if before == 0 and amps < -2 and MIDDLE[0] < 1 + test.ah[k] / 2.778 < MIDDLE[1]:
            later = np.searchsorted(test.time_s, test.time_s[k] + 1)
            found.append(1000 * (test.volts[later] - test.volts[k]) / test.current_a[later])
    return float(median(found))


def learned_mohm(data: Path, name: str, tick_ms: int, profile: str | Profile = HG2) -> float:
    """The mean discharge resistance that the estimator publishes over mid SoC."""
    rig, found = Rig(profile, tick_ms=tick_ms), []
    for row in cycle(data, HG2, name, tick_ms):
        rig.tick(*row[:4])
        if row.soc < MIDDLE[0]:
            break
        if row.soc < MIDDLE[1]:
            found.append(rig.estimator.r_dis_uohm[0] / 1000)
    return fmean(found)
