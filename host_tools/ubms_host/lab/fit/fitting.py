"""The fit from end to end: read, survey, search, solve, and say what is missing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ubms_host.config import files
from ubms_host.config.files import Section
from ubms_host.config.profile import Profile
from ubms_host.config.ratings import Ratings
from ubms_host.lab.fit import search
from ubms_host.lab.fit.assemble import model_of
from ubms_host.lab.fit.gaps import gaps
from ubms_host.lab.fit.noise import fit_noise
from ubms_host.lab.fit.ratings import derive_ratings
from ubms_host.lab.fit.reading import read_test
from ubms_host.lab.fit.regression import Grid, Regression, Shape, Solution, usable
from ubms_host.lab.fit.survey import CyclerTest, Floats, Survey, survey

ROWS = 3000
STRAY_MV = (
    150.0  # a test that the others' model misses by this much, and by far more than theirs, is left out
)


class Sheet(Section):
    """What no test shows, from the cell's data sheet."""

    credit: str = ""
    ratings: Ratings | None = None


@dataclass(frozen=True)
class Trace:
    """A test beside the model, which sees only its current, temperature and counted SoC."""

    test: CyclerTest
    model_v: Floats
    rms_mv: float  # over time, from 5 to 95 % SoC

    @classmethod
    def of(cls, test: CyclerTest, solution: Solution, capacity_ah: float) -> "Trace":
        model_v = solution.volts(test, capacity_ah)
        weights = np.minimum(test.step_s, 120) * usable(test, capacity_ah) + 1e-12
        weights *= np.where(np.abs(test.soc - 0.5) <= 0.45, 1, 1e-9)
        return cls(
            test, model_v, 1000 * float(np.sqrt(np.average((test.volts - model_v) ** 2, weights=weights)))
        )


@dataclass(frozen=True)
class Fit:
    profile: Profile
    found: Survey
    traces: Sequence[Trace]


def fit(
    paths: Sequence[Path],
    name: str,
    sheet_path: Path | None = None,
    columns: str | None = None,
    show: Callable[[float], None] = lambda _done: None,
) -> Fit:
    sheet = files.load(Sheet, sheet_path, 1) if sheet_path else Sheet()
    notes: list[str] = []
    tests = []
    for done, path in enumerate(sorted(set(paths)), 1):
        tests.append(read_test(path, columns, notes))
        show(0.4 * done / len(paths))
    found = survey(tests)
    capacity_ah = found.capacity_ah

    if loose := [test for test in tests if not test.placed]:
        rough = _solve(found, [test for test in tests if test.placed], search.USUAL)
        for test in loose:
            search.place(test, rough, capacity_ah)
    show(0.45)
    shape = search.find_shape(found, tests, lambda done: show(0.45 + 0.4 * done))
    solution = _solve(found, tests, shape)
    traces = [Trace.of(test, solution, capacity_ah) for test in tests]
    if stray := _stray(traces, found):
        notes.append(
            f"{stray.test.path.name} was left out: the model misses it by {stray.rms_mv:.0f} mV. "
            "Is it of this cell, with no rows missing?"
        )
        tests.remove(stray.test)
        solution = _solve(found, tests, shape)
        traces = [Trace.of(test, solution, capacity_ah) for test in tests]
    show(0.95)

    noise, error_v = fit_noise(solution, tests, capacity_ah)
    values = {
        "name": name,
        "credit": sheet.credit,
        "notes": notes + gaps(found, solution, rated=sheet.ratings is not None),
        "capacity_ah": float(f"{capacity_ah:.4g}"),
        "ratings": sheet.ratings or derive_ratings(found, solution.ocv_v),
        "noise": noise,
        "model": model_of(solution, error_v, capacity_ah),
    }
    profile = files.validate(Profile, values, f"{found.slow.test.path}: the fitted profile")
    show(1)
    return Fit(profile, found, traces)


def _solve(found: Survey, tests: Sequence[CyclerTest], shape: Shape) -> Solution:
    regression = Regression(found, tests, Grid.covering(tests), ROWS)
    regression.distrust(regression.solve(shape, bounded=False)[1])
    return regression.solve(shape)[0]


def _stray(traces: Sequence[Trace], found: Survey) -> Trace | None:
    worst = max(traces, key=lambda trace: trace.rms_mv)
    typical_mv = float(np.median([trace.rms_mv for trace in traces]))
    return (
        worst if worst.rms_mv > max(STRAY_MV, 5 * typical_mv) and worst.test is not found.slow.test else None
    )
