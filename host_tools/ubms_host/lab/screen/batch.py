"""Cells' tests lined up edge by edge as resistances, with the cells that cannot be compared set aside."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ubms_host.errors import BadInput
from ubms_host.lab.screen.edges import LEAST_STEP, MAX_EDGES, Edge, Test

Array = NDArray[np.float64]

_SAME_EDGE = 0.25  # two cells' currents may differ by this share of the edge
_WILD_RATIO = 10  # to the median
_WILD_GAP = 2  # a gap from the other cells, in multiples of their whole range
_WILD_SHARE = 0.1  # more cells than this beyond a gap are a second kind of cell


@dataclass(frozen=True)
class Batch:
    names: list[str]
    mohm: Array  # a row for each cell, a column for each edge
    currents_a: Array  # a row for each edge: before, after
    capacity_ah: Array | None
    set_aside: dict[str, str]  # name -> why
    notes: list[str]


def line_up(tests: list[Test]) -> Batch:
    currents_a = _usual_edges(tests)
    mohm = np.array([_resistances(test.edges, currents_a) for test in tests])
    notes = []
    if np.sum(mohm < 0) > 0.9 * np.sum(mohm != 0, where=~np.isnan(mohm)):
        mohm = -mohm
        notes.append("The voltages fall as the current rises, so positive is taken as discharging.")

    reasons = {cell: test.flaw for cell, test in enumerate(tests) if test.flaw}

    def set_aside(bad: NDArray[np.bool_], why: str) -> None:
        for cell, edge in np.argwhere(bad):
            before_a, after_a = currents_a[edge]
            where = f"edge {edge + 1} ({before_a:.3g} A to {after_a:.3g} A)"
            reasons.setdefault(cell, why.format(where=where, mohm=mohm[cell, edge]))

    set_aside(np.isnan(mohm), "missing {where}")
    set_aside(mohm < 0, "negative resistance at {where}: {mohm:.4g} mOhm")
    set_aside(mohm == 0, "no change of voltage at {where}")
    sound = np.array([cell not in reasons for cell in range(len(tests))])
    set_aside(
        np.column_stack([_wild(edge, sound) for edge in mohm.T]), "wild value at {where}: {mohm:.4g} mOhm"
    )

    capacity_ah = np.array([test.capacity_ah for test in tests], dtype=float)
    given = ~np.isnan(capacity_ah)
    use_capacity = 2 * given.sum() > len(tests)
    if use_capacity:
        for cell in np.flatnonzero(~(capacity_ah > 0) | _wild(capacity_ah, capacity_ah > 0)):
            reasons.setdefault(
                int(cell), f"wild capacity: {capacity_ah[cell]:.4g} Ah" if given[cell] else "no capacity"
            )
    elif given.any():
        notes.append(f"Only {given.sum()} of {len(tests)} cells have a capacity, so capacities do not count.")

    kept = [cell for cell in range(len(tests)) if cell not in reasons]
    return Batch(
        [tests[cell].name for cell in kept],
        mohm[kept],
        currents_a,
        capacity_ah[kept] if use_capacity else None,
        {tests[cell].name: reasons[cell] for cell in sorted(reasons)},
        notes,
    )


def _usual_edges(tests: list[Test]) -> Array:
    """The currents of a typical cell, among those with the usual number of edges."""
    counts = Counter(len(test.edges) for test in tests if test.edges)
    if not counts:
        raise BadInput("no current edges were found. Give pulse tests: currents that step on and off.")
    # A test that many cells completed is the test, even if more of them broke off.
    usual = max(count for count in counts if 2 * counts[count] >= max(counts.values()))
    if usual > MAX_EDGES:
        raise BadInput(f"a cell has {usual} edges, and the limit is {MAX_EDGES}. Check the cell column.")
    whole = [test.edges for test in tests if len(test.edges) == usual]
    whole.sort(key=lambda edges: sum(abs(edge.after_a - edge.before_a) for edge in edges))
    currents_a = np.array([edge[:2] for edge in whole[(len(whole) - 1) // 2]])
    return np.where(np.abs(currents_a) < LEAST_STEP / 4 * np.abs(currents_a).max(), 0.0, currents_a)


def _resistances(edges: list[Edge], usual_a: Array) -> Array:
    """dV/dI at each of the usual edges, or NaN. Edges are paired by their currents, repeats in order."""
    mohm = np.full(len(usual_a), np.nan)
    if not edges:
        return mohm
    own = np.array(edges, dtype=float)
    with np.errstate(over="ignore", invalid="ignore"):
        values: Array = 1000 * own[:, 2] / (own[:, 1] - own[:, 0])
        misfit = np.abs(usual_a[:, None] - own[:, :2]).max(axis=2) / np.abs(np.diff(usual_a))
    if len(own) == len(usual_a) and misfit.diagonal().max() < LEAST_STEP:
        return values
    misfit = np.where(misfit < _SAME_EDGE, misfit // LEAST_STEP, np.inf)
    for edge, fits in enumerate(misfit):
        if np.isfinite(fits[nearest := fits.argmin()]):
            mohm[edge] = values[nearest]
            misfit[:, nearest] = np.inf
    return mohm


def _wild(values: Array, sound: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which values are of another order than the rest, or stand far off with no others between."""
    if sound.sum() < 3:
        return sound & ~np.isfinite(values)
    middle = np.median(values[sound])
    usual = np.sort(values[sound & (values <= _WILD_RATIO * middle) & (values >= middle / _WILD_RATIO)])
    if not len(usual):
        return sound
    few = max(int(_WILD_SHARE * len(usual)), 1) if len(usual) >= 5 else 0
    low, high = usual[few], usual[-1 - few]
    # The range grows outwards from the bulk, for as long as the next value is within reach of it.
    for lower, higher in zip(usual[:few][::-1], usual[len(usual) - few :], strict=True):
        if higher - high <= _WILD_GAP * (high - low) or higher < 1.5 * middle:
            high = higher
        if low - lower <= _WILD_GAP * (high - low) or lower > middle / 1.5:
            low = lower
    wild: NDArray[np.bool_] = sound & ((values < low) | (values > high))
    return wild
