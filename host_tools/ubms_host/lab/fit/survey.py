"""What a set of cycler tests holds: the slow discharge, the capacity, and the SoC along each test."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ubms_host.errors import BadInput

Floats = NDArray[np.float64]

ROOM_C = 25.0
SLOW_H = 4.0  # a discharge that lasts this long shows the OCV
USABLE_H = 0.75  # and a shorter one than this does not even show the capacity
STEP_C = 0.15  # a change of current, as a C-rate, that shows resistance
TAIL_C = 0.07  # a charge that has tapered to this is complete
NEAR_TOP_V = 0.02


@dataclass(eq=False)
class CyclerTest:
    """One file. A row's current has held since the row before, and is positive when charging."""

    path: Path
    time_s: Floats
    current_a: Floats
    volts: Floats
    temp_c: Floats
    ah: Floats
    soc: Floats = field(default_factory=lambda: np.zeros(0))
    start: str = ""  # how the SoC was found
    placed: bool = False  # the test touches full charge, so its SoC does not rest on a model
    dynamic: bool = False

    @property
    def step_s(self) -> Floats:
        return np.diff(self.time_s, prepend=self.time_s[0])

    @property
    def celsius(self) -> float:
        """The temperature at which most of its charge was moved."""
        moved = np.abs(np.diff(self.ah, prepend=self.ah[0])) + 1e-12
        order = np.argsort(self.temp_c)
        return float(self.temp_c[order][np.searchsorted(np.cumsum(moved[order]), moved.sum() / 2)])


@dataclass(frozen=True)
class Discharge:
    """An unbroken discharge at a steady current, from row `first` to row `last`."""

    test: CyclerTest
    first: int
    last: int

    @property
    def ah(self) -> float:
        return float(self.test.ah[self.first] - self.test.ah[self.last])

    @property
    def hours(self) -> float:
        return float(self.test.time_s[self.last] - self.test.time_s[self.first]) / 3600

    @property
    def celsius(self) -> float:
        return float(np.median(self.test.temp_c[self.first : self.last + 1]))

    def covers(self, test: CyclerTest, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
        return (rows > self.first) & (rows <= self.last) & (test is self.test)

    def volts_at(self, soc: Floats) -> Floats:
        ah, volts = (column[self.last : self.first : -1] for column in (self.test.ah, self.test.volts))
        return np.interp(soc, (ah - ah[0]) / self.ah, np.maximum.accumulate(volts))


@dataclass(frozen=True)
class Survey:
    tests: Sequence[CyclerTest]
    slow: Discharge
    top_v: float  # where the tests' charges end

    @property
    def capacity_ah(self) -> float:
        return self.slow.ah


def survey(tests: Sequence[CyclerTest]) -> Survey:
    """Find the capacity, and fill in each test's `soc` and `dynamic`."""
    deep = _deep_discharges(tests)
    slowest = [run for run in deep if run.hours >= min(SLOW_H, 0.8 * max(run.hours for run in deep))]
    slow = min(slowest, key=lambda run: (round(abs(run.celsius - ROOM_C) / 4), -round(run.hours), -run.ah))
    found = Survey(tests, slow, _top_volts(tests, slow))
    for test in tests:
        steps = np.abs(np.diff(test.current_a)) > STEP_C * slow.ah
        test.dynamic = bool(np.count_nonzero(steps & (test.step_s[1:] <= 15)) >= 6)
        _place(test, found, [run.first for run in slowest if run.test is test])
    return found


def _deep_discharges(tests: Sequence[CyclerTest]) -> list[Discharge]:
    runs = []
    for test in tests:
        edges = np.diff((test.current_a < 0).astype(int), prepend=0, append=0)
        for first, end in zip(np.flatnonzero(edges > 0), np.flatnonzero(edges < 0), strict=True):
            if test.time_s[end - 1] - test.time_s[first] < USABLE_H * 3600:
                continue
            # A noisy rest before it, or a tail at constant voltage after it, is no part of the run.
            current = test.current_a[first:end]
            usual = np.average(current, weights=np.abs(current) * test.step_s[first:end])
            steady = np.flatnonzero(np.abs(current / usual - 1) < 0.2)
            if len(steady) >= 20 and len(steady) > 0.9 * (steady[-1] - steady[0]):
                runs.append(Discharge(test, max(first + steady[0] - 1, 0), first + steady[-1]))
    most_ah = max(float(np.max(np.maximum.accumulate(test.ah) - test.ah)) for test in tests)
    deep = [
        run
        for run in runs
        if run.ah > 0.75 * most_ah and run.test.volts[run.last] < run.test.volts[run.first]
    ]
    if not deep:
        raise BadInput(
            f"{', '.join(test.path.name for test in tests)}: no steady discharge from full to empty, so the "
            "capacity is unknown. Add a slow test: about C/20, with the current negative in discharge."
        )
    return deep


def _top_volts(tests: Sequence[CyclerTest], slow: Discharge) -> float:
    """The highest voltage that was held or reached gently, which leaves out a pulse's overshoot."""
    gentle = [test.volts[np.abs(test.current_a) < 0.25 * slow.ah] for test in tests]
    peaks = [float(np.sort(volts)[-2]) for volts in gentle if len(volts) > 1]
    return max([*peaks, float(slow.test.volts[slow.first])])


def _place(test: CyclerTest, found: Survey, slow_starts: list[int]) -> None:
    counted = (test.ah - test.ah[0]) / found.capacity_ah
    grid = np.linspace(0, 1, 1001)
    by_voltage = float(np.interp(test.volts[0], found.slow.volts_at(grid), grid))
    resting = abs(test.current_a[0]) < TAIL_C * found.capacity_ah
    full = sorted({*slow_starts, *_charge_ends(test, found)})
    if resting and by_voltage > 0.99 and (not full or abs(counted[full[0]]) < 0.02 or counted.min() < -0.1):
        full = sorted({0, *full})
    test.placed = bool(full)
    if not full:
        test.soc = counted + np.clip(by_voltage, -counted.min(), 1 - counted.max())
        test.start = "by its voltage"
        return
    test.soc = 1 + counted - counted[full[0]]
    test.start = "full" if test.soc[0] > 0.995 else "counted back from full"
    # Counters drift. A later charge that ends full, or seems to pass it, takes up the difference.
    for before, end in zip(full, [*full[1:], None], strict=True):
        last = before + int(np.argmax(test.soc[before:])) if end is None else end
        if end is not None or test.soc[last] > 1.005:
            low = before + int(np.argmin(test.soc[before : last + 1]))
            share = np.interp(test.time_s, test.time_s[[low, last]], [0, 1])
            test.soc = test.soc - (test.soc[last] - 1) * share


def _charge_ends(test: CyclerTest, found: Survey) -> list[int]:
    """The last rows of charges that tapered at the top voltage."""
    rate = test.current_a / found.capacity_ah
    held = (test.volts > found.top_v - NEAR_TOP_V) & (rate > 0)
    edges = np.diff(held.astype(int), prepend=0, append=0)
    return [
        int(end - 1)
        for first, end in zip(np.flatnonzero(edges > 0), np.flatnonzero(edges < 0), strict=True)
        if test.time_s[end - 1] - test.time_s[first] > 300 and rate[end - 1] < min(TAIL_C, rate[first] / 2)
    ]
