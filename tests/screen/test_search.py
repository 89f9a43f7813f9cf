from itertools import combinations, permutations

import numpy as np
import pytest

from ubms_host.lab.screen.dealing import deal
from ubms_host.lab.screen.tightest import tightest


def cells(seed, count):
    random = np.random.default_rng(seed)
    return 20 + random.normal(size=(count, 1)) + random.normal(size=(count, 6)) * random.uniform(0.1, 2, 6)


def spread(values, picks):
    return values[list(picks)].std(axis=0).mean()


@pytest.mark.parametrize("seed", range(10))
def test_the_search_finds_what_trying_every_set_finds(seed):
    values = cells(seed, 14)
    best = values[list(combinations(range(14), 5))].std(axis=1).mean(axis=1).min()
    assert spread(values, tightest(values, 5)) == pytest.approx(best)


def test_the_search_never_loses_to_a_cell_with_its_neighbours_and_often_wins():
    ratios = []
    for seed in range(8):
        values = cells(seed, 150)
        neighbours = [np.argsort(np.linalg.norm(values - cell, axis=1))[:12] for cell in values]
        picks = tightest(values, 12)
        assert len(set(picks)) == 12
        ratios.append(spread(values, picks) / min(spread(values, each) for each in neighbours))
    assert max(ratios) <= 1 + 1e-12
    assert np.median(ratios) < 0.99


@pytest.mark.parametrize("seed", range(3))
def test_dealing_is_as_even_as_the_best_of_all_deals(seed):
    mohm = cells(seed, 8)[:, 0]
    homes = deal(mohm[:, None], 2)
    best = min(np.ptp(np.bincount(each, mohm)) for each in set(permutations([0, 1] * 4)))
    assert sorted(homes) == [0] * 4 + [1] * 4
    assert np.ptp(np.bincount(homes, mohm)) == pytest.approx(best)


def test_dealing_evens_capacity_too():
    resistance_and_capacity = np.array([[10, 3.0], [10, 2.0], [10, 2.0], [10, 3.0]])
    assert np.bincount(deal(resistance_and_capacity, 2), resistance_and_capacity[:, 1]).tolist() == [5, 5]
