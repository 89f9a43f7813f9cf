"""Searching for the cells most alike: the set with the least weighted sum of standard deviations."""

import numpy as np
from numpy.typing import NDArray

from ubms_host.lab.screen.batch import Array

Cells = NDArray[np.intp]

_CHUNK_VALUES = 2_000_000  # distances held at once
_STARTS = 60
_SWAP_CANDIDATES = 48  # on each side
_MAX_MOVES = 200


def spread(values: Array) -> float:
    """The mean over the columns of the cells' standard deviation."""
    return float(values.std(axis=0).mean())


def tightest(values: Array, count: int) -> list[int]:
    """The `count` rows of least `spread`, as far as the search finds.

    Every cell with its nearest neighbours is a candidate, so the result is never worse than the best of
    those sets. The best candidates are then improved until no exchange of one cell helps.
    """
    values = values - np.median(values, axis=0)
    if count in (1, len(values)):
        return sorted(np.argsort((values**2).sum(axis=1), kind="stable")[:count].tolist())
    spans = np.ptp(values, axis=0)
    candidates = _neighbourhoods(values, values, count)
    candidates |= _neighbourhoods(values, values / np.where(spans > 0, spans, 1), count)
    starts = sorted(candidates, key=candidates.__getitem__)[:_STARTS]
    improved = (_exchange(values, _recentre(values, np.array(start))) for start in starts)
    return sorted(min(improved, key=lambda cells: spread(values[cells])).tolist())


def _neighbourhoods(values: Array, places: Array, count: int) -> dict[tuple[int, ...], float]:
    """The best of the sets of each cell with those nearest in `places`, and their spreads."""
    found = {}
    norms, moments = (places**2).sum(axis=1), np.hstack([values, values**2])
    chunk = max(_CHUNK_VALUES // len(values), 1)
    for first in range(0, len(values), chunk):
        distances = norms - 2 * places[first : first + chunk] @ places.T
        sets = np.argpartition(distances, count - 1, axis=1)[:, :count]
        members = np.zeros_like(distances)
        np.put_along_axis(members, sets, 1, axis=1)
        spreads = _spreads(members @ moments, count)
        for best in np.argsort(spreads, kind="stable")[:_STARTS]:
            found[tuple(sorted(sets[best].tolist()))] = float(spreads[best])
    return found


def _spreads(sums: Array, count: int) -> Array:
    """From the sums of the values, and then of their squares, along the last axis."""
    mean, mean_square = np.split(sums / count, 2, axis=-1)
    spreads: Array = np.sqrt(np.maximum(mean_square - mean**2, 0)).mean(axis=-1)
    return spreads


def _strain(values: Array, cells: Cells) -> Array:
    """How much each cell adds to the set's spread, to first order."""
    deviation = values[cells].std(axis=0)
    strain: Array = (values - values[cells].mean(axis=0)) ** 2 @ (
        1 / (deviation + 1e-6 * deviation.max() + 1e-30)
    )
    return strain


def _recentre(values: Array, cells: Cells) -> Cells:
    """Take the cells nearest the set's centre, for as long as that helps. It moves many at once."""
    for _ in range(_MAX_MOVES):
        nearest = np.argpartition(_strain(values, cells), len(cells) - 1)[: len(cells)]
        if spread(values[nearest]) >= spread(values[cells]) * (1 - 1e-9):
            break
        cells = nearest
    return cells


def _exchange(values: Array, cells: Cells) -> Cells:
    """Make the best exchange of an outermost member for a near outsider, for as long as one helps."""
    moments = np.hstack([values, values**2])
    for _ in range(_MAX_MOVES):
        strain = _strain(values, cells)
        leaving = np.argsort(-strain[cells])[:_SWAP_CANDIDATES]
        strain[cells] = np.inf
        joining = np.argsort(strain)[: min(_SWAP_CANDIDATES, len(values) - len(cells))]
        sums = moments[cells].sum(axis=0) - moments[cells[leaving], None] + moments[joining]
        out, into = divmod(int(_spreads(sums, len(cells)).argmin()), len(joining))
        changed = cells.copy()
        changed[leaving[out]] = joining[into]
        if spread(values[changed]) >= spread(values[cells]) * (1 - 1e-9):
            break
        cells = changed
    return cells
