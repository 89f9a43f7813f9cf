"""The kernels at extremes that a whole estimator seldom reaches, on every runtime."""

import math
import random
from array import array
from itertools import product

import pytest

from tests.estimation.rig import A123, HG2, Rig, profile_named, with_resistance
from tests.runtimes import same_everywhere
from ubms.core import cell_model, period, resistance, soc

MOST_RATE = 31 * 1024


def words(*values):
    return array("i", values)


@pytest.mark.parametrize("elapsed_ms", [0, 1, 100, 127, 128, 60_000])
def test_balancing_charge_is_counted_to_the_nearest_unit_in_a_tick_of_any_length(elapsed_ms):
    currents_ua = words(16_000_000, -16_000_000, 1500, -7, 0)
    before = [70 * ua * 1000 // 1024 for ua in currents_ua]  # 70 s of the same
    counted = words(*before)
    with same_everywhere():
        period.count_balancing(len(counted), elapsed_ms, counted, currents_ua)
    added = [now - then for now, then in zip(counted, before, strict=True)]
    assert added == pytest.approx([ua * elapsed_ms / 1024 for ua in currents_ua], abs=0.5)


def test_a_pairs_share_is_the_exponentials_within_one_and_a_half_percent():
    lasts_ds, shares = words(5, 60, 3162, 30_000), words(0, 0, 0, 0)
    with same_everywhere():
        for span_ms in (1, 100, 1000, 3499, 60_000, 240_000, 20_999_999, 86_640_000):
            cell_model.settle(4, span_ms, shares, lasts_ds)
            exact = [-(2**15) * math.expm1(-span_ms / (100 * ds)) for ds in lasts_ds]
            assert list(shares) == pytest.approx(exact, rel=0.015, abs=1)


def test_the_root_is_exact():
    with same_everywhere():
        for square in (1, 2, 255, 256, 26_880, 3600 * 512, 2**22):
            assert soc.root_of(square) == math.isqrt(square)


@pytest.mark.parametrize("kind", [resistance.EVENT, resistance.WINDOW])
def test_learning_keeps_the_scales_within_their_bounds_whatever_changed(kind):
    chance, cells = random.Random(kind), 24
    ocv = words(*[k * 511 for k in range(129)])
    socs = words(*[chance.choice((0, 2**28 - 1)) for _ in range(cells)])
    terms = array("H", [chance.choice((1, 300, 520, 8191)) for _ in range(9 * cells)])
    scales = array("H", [16_384, 16_384, 10_240, 1024, 1024, 1638, 1024, 16_384, 4096] * (cells // 3))
    before, marks = scales[:], array("H", [0] * 2 * cells)
    with same_everywhere():
        for instant, relaxing in product((-MOST_RATE, -300, 0, 4000, MOST_RATE), repeat=2):
            plain = array("H", [chance.choice((0, 100, 16_000, 0xFFFF)) for _ in range(cells)])
            changes = words(instant, instant, instant // 2, 2 * relaxing, 2 * relaxing)
            gain = 160 if kind == resistance.WINDOW else 1024
            share = chance.choice((0, 1024))
            resistance.learn(cells, 0, kind, marks, plain, changes, terms, scales, ocv, socs, gain, 0, share)
    assert scales != before
    assert 1024 <= min(scales) <= max(scales) <= 16_384


@pytest.mark.parametrize(("profile", "factor"), [(HG2, 300), (A123, 0.01)])
def test_short_ticks_agree_everywhere_at_the_extremes_of_current(profile, factor):
    rig = Rig(with_resistance(profile_named(profile).scaled(0.5), factor), cells=7, tick_ms=100)
    rig.balance_ua[0], rig.balance_ua[1] = 16_000_000, -16_000_000
    with same_everywhere():
        for amps in (2000, -2000, 0):
            rig.estimator.resistance.wait_ms = 0
            rig.hold(2, amps, [0, 2.0, 3.0, 3.3, 3.6, 4.2, 6.5534])
    assert rig.estimator.ready


def test_the_end_of_a_charge_fills_only_the_cells_that_are_there():
    rig = Rig(cells=2, tick_ms=60_000, estimate_s=60).seed(0.95, 100)
    with same_everywhere():
        rig.hold(240, 0, [4.2, rig.profile.ocv(0.95)])
    assert list(rig.estimator.soc_ppm) == pytest.approx([1_000_000, 950_000], abs=2000)


def test_a_balancing_current_too_small_for_one_period_still_turns_the_hysteresis():
    rig = Rig(cells=2).seed(0.5)
    rig.tick(0, 3.7)
    rig.balance_ua[1] = 2000
    rig.hold(3600, 0, 3.7)
    width = rig.profile.model.hysteresis_width_pct / 100 * rig.profile.capacity_ah
    assert rig.estimator.model.branch(0) == 0
    assert rig.estimator.model.branch(1) == pytest.approx(200 * 0.002 / width, abs=1)
