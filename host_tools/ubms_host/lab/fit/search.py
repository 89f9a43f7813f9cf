"""What least squares cannot find: the model's shape, and where a test that never touches full began."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ubms_host.lab.fit.regression import Grid, Regression, Shape, Solution, drive_of, usable
from ubms_host.lab.fit.survey import ROOM_C, CyclerTest, Survey

USUAL = Shape(fast_s=6, middle_s=50, slow_s=2000, knee_c=1, hysteresis_width=0.06)
CHOICES = {
    "middle_s": (15, 30, 50, 90),
    "fast_s": (2, 4, 6, 10),
    "slow_s": (400, 700, 1200, 2000),
    "knee_c": (0.3, 1, 3),
    "hysteresis_width": (0.04, 0.06, 0.15),
}
WORTH_CHANGING = 0.96  # the cost is flat near its least, and a small gain there does not carry to other tests
SEARCH_ROWS = 600
NEAR_ROOM_K = 27


def find_shape(found: Survey, tests: Sequence[CyclerTest], show: Callable[[float], None]) -> Shape:
    """One parameter at a time. The coldest tests, whose errors would drown the rest, do not take part."""
    nearest_k = min(abs(test.celsius - ROOM_C) for test in [t for t in tests if t.dynamic] or tests)
    mild = [test for test in tests if abs(test.celsius - ROOM_C) <= nearest_k + NEAR_ROOM_K]
    regression = Regression(found, mild, Grid.covering(mild), SEARCH_ROWS)
    regression.distrust(regression.solve(USUAL, bounded=False)[1])
    costs: dict[Shape, float] = {}

    def cost(shape: Shape) -> float:
        if shape not in costs:
            costs[shape] = regression.cost(regression.solve(shape, bounded=False)[1])
        return costs[shape]

    best = USUAL
    for done, (name, values) in enumerate(CHOICES.items(), 1):
        rival = min((replace(best, **{name: value}) for value in values), key=cost)
        if cost(rival) < WORTH_CHANGING * cost(best):
            best = rival
        show(done / len(CHOICES))
    return best


def place(test: CyclerTest, solution: Solution, capacity_ah: float) -> None:
    """Slide a test along the SoC to where the model of the other tests fits it best."""
    drive = drive_of(test, capacity_ah, solution.shape)
    rows = np.flatnonzero(usable(test, capacity_ah))
    rows = rows[:: len(rows) // 1000 + 1]
    # Without dynamic tests the model's resistance means little, so each place gets a resistance of its own.
    loads = drive[rows, :5]

    def misfit(shift: float) -> float:
        parts = solution.parts(test.soc[rows] + shift, test.temp_c[rows], drive[rows])
        residuals = test.volts[rows] - parts.sum(axis=1)
        if test.dynamic:
            residuals -= loads @ np.linalg.lstsq(loads, residuals)[0]
        return float(np.mean(np.abs(residuals)))

    least, most = -float(test.soc.min()), 1 - float(test.soc.max())
    # The first voltage breaks ties, as on a plateau.
    shifts = np.linspace(min(least, most), most, 201)
    test.soc = test.soc + min(shifts, key=lambda shift: misfit(shift) * (1 + abs(shift)))
