"""The fuzzy class, score and rank of Cho, Han, Choi, Kim and Kim (2022)."""

from typing import NamedTuple

import numpy as np

from ubms_host.lab.screen.batch import Array

CLASSES = ("Low", "Middle", "High")  # of how much a cell's four groups disagree
GROUPS = (
    "applied at low current",
    "applied at high current",
    "removed at low current",
    "removed at high current",
)

_SAME_LEVEL = 1.1  # currents within this ratio are one level


class Grade(NamedTuple):
    kind: str  # one of CLASSES
    score: float
    rank: int  # within the class, from 1 for the highest score


def memberships(x: float) -> tuple[float, float, float]:
    """In the sets of low, middle and high resistance."""
    low, high = (round(min(max(slope, 0.0), 1.0), 12) for slope in (2 - 5 * x, 5 * x - 3))
    return low, round(1 - low - high, 12), high


def judge(xs: list[float]) -> tuple[str, float]:
    """The class and score of one cell's four group means. An x between two sets takes the lower."""
    degrees = [memberships(x) for x in xs]
    weights = [max(degree) for degree in degrees]
    sets = [degree.index(max(degree)) for degree in degrees]
    agreeing = max(map(sets.count, sets))
    score = sum(weight * x for weight, x in zip(weights, xs, strict=True)) / sum(weights)
    return CLASSES[min(4 - agreeing, 2)], score


def group_of_edges(currents_a: Array) -> list[int]:
    """Each edge's index in GROUPS. The lower half of the test's levels of current is low."""
    before_a, after_a = np.abs(currents_a).T
    loads_a = np.maximum(before_a, after_a)
    levels: list[float] = []
    for load_a in sorted(loads_a):
        if not levels or load_a > _SAME_LEVEL * levels[-1]:
            levels.append(load_a)
    high = loads_a >= levels[len(levels) // 2] if len(levels) > 1 else loads_a < 0
    groups: list[int] = (2 * (after_a < before_a) + high).tolist()
    return groups


def group_means(mohm: Array, groups: list[int]) -> Array:
    """x1 to x4 for each cell. An empty group repeats the nearest group that has edges."""
    spans = np.ptp(mohm, axis=0)
    # An edge at which all cells agree but for rounding must not be stretched to 0..1.
    scaled = (mohm - mohm.min(axis=0)) / np.where(spans > 1e-9 * mohm.max(axis=0), spans, np.inf)
    sources = (next(group ^ flip for flip in range(4) if group ^ flip in groups) for group in range(4))
    return np.column_stack([scaled[:, np.array(groups) == source].mean(axis=1) for source in sources])


def grades(mohm: Array, groups: list[int]) -> list[Grade]:
    judged = [judge(xs) for xs in group_means(mohm, groups).tolist()]
    counts, ranks = dict.fromkeys(CLASSES, 0), {}
    for cell in sorted(range(len(judged)), key=lambda cell: -judged[cell][1]):
        counts[judged[cell][0]] += 1
        ranks[cell] = counts[judged[cell][0]]
    return [Grade(kind, score, ranks[cell]) for cell, (kind, score) in enumerate(judged)]


def in_order(graded: list[Grade]) -> list[int]:
    """The cells as the paper picks them: from the top of Low, then of Middle, then of High."""
    return sorted(range(len(graded)), key=lambda cell: (CLASSES.index(graded[cell].kind), graded[cell].rank))
