"""What the tests could not show, and the test that would."""

import numpy as np

from ubms.core.cell_terms import MAX_TERM
from ubms_host.lab.fit.regression import SHIFT, Solution
from ubms_host.lab.fit.survey import SLOW_H, STEP_C, Survey


def gaps(found: Survey, solution: Solution, rated: bool) -> list[str]:
    notes = []
    dynamic = [test for test in found.tests if test.dynamic]
    measured_c = solution.grid.celsius[solution.grid.measured]
    if found.slow.hours < SLOW_H:
        notes.append(
            f"The slowest discharge took {found.slow.hours:.1f} h, so the OCV and the capacity are rough. "
            "Add one at C/20."
        )
    if not dynamic:
        notes.append(
            "No test steps the current, so resistance is a guess. Add a pulse test or a drive cycle."
        )
    else:
        if not any(np.max(test.current_a) > STEP_C * found.capacity_ah for test in dynamic):
            notes.append("No dynamic test charges, so the charge resistance is mostly the discharge's.")
        low, high = min(test.soc.min() for test in dynamic), max(test.soc.max() for test in dynamic)
        if low > 0.2 or high < 0.85:
            notes.append(f"Resistance was measured only from {100 * low:.0f} to {100 * high:.0f} % SoC.")
    if max(float(np.max(test.soc - np.minimum.accumulate(test.soc))) for test in found.tests) < 0.5:
        notes.append("No test charges the cell far, so hysteresis is unknown. Add a slow charge.")
    if dynamic and (measured_c[0] > 5 or measured_c[-1] < 35):
        span = " to ".join(f"{celsius:g}" for celsius in sorted({measured_c[0], measured_c[-1]}))
        notes.append(
            f"Resistance was measured at {span} C. Elsewhere it follows a typical law, and the filter trusts "
            "it less. Add dynamic tests at the temperatures that the pack will see."
        )
    if solution.terms[:SHIFT, solution.grid.measured].max() > MAX_TERM / 10_000:
        notes.append(
            f"A resistance drops over {MAX_TERM / 10_000:.1f} V at 1C. The board will use that much."
        )
    if not rated:
        notes.append(
            "The ratings are not from a data sheet: voltages and currents are those that the tests kept "
            "to, and temperatures are common ones. Check [ratings] against the data sheet before use."
        )
    return notes
