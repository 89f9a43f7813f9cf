import random
from itertools import pairwise

import pytest

from bench.float_soc import FloatPack
from tests.estimation.rig import A123, HG2, Rig, Simulated, profile_named
from ubms.sample import CURRENT_FAILED, FAILED, HELD, LINK
from ubms_host.config.units import from_dk


@pytest.mark.parametrize(
    ("profile", "guess", "sigma"), [(HG2, 0.9, 0.3), (HG2, 0.35, 0.3), (A123, 0.68, 0.03)]
)
def test_the_filter_tracks_a_float_reference_within_a_tenth_of_a_point(profile, guess, sigma):
    rig = Simulated(profile, 0.65, ((1, 1), (1, 1.05))).seed(guess, round(1e6 * sigma))
    rig.estimator.resistance.run = lambda *_: None  # the reference learns no resistance
    reference = FloatPack(rig.config.values, [guess] * 2, sigma)
    chance, apart = random.Random(3), []
    rig.balance_ua[1] = -100_000
    for second in range(3000):
        if second % 7 == 0:
            rate_c = chance.uniform(-1.5, 0.8)
        rig.run(1, rate_c)
        volts = [reading / 1e4 for reading in rig.sample.cell_100uv]
        reference.step(rig.pack.current_a, volts, from_dk(rig.sample.temp_dk[0]), [0, -0.1])
        apart += [abs(rig.estimator.soc_ppm[k] / 1e4 - 100 * reference.cells[k].soc) for k in range(2)]
    assert max(apart[2 * 60 :]) < 0.1  # after the first minute
    assert rig.estimator.sigma_ppm[0] / 1e6 == pytest.approx(reference.cells[0].sigma, rel=0.1)


@pytest.mark.parametrize("capacity_ah", [0.5, 2.778, 1000])
def test_one_milliampere_still_counts_in_a_cell_of_any_size(capacity_ah):
    rig = Rig(profile_named(HG2).scaled(capacity_ah), tick_ms=10_000, estimate_s=10).seed(0.5, 1000)
    rig.tick(0, rig.profile.ocv(0.5))
    before = rig.estimator.soc_ppm[0]
    rig.hold(36_000, 0.001, 3.7, flags=HELD)
    assert rig.estimator.soc_ppm[0] - before == pytest.approx(1e6 * 0.01 / capacity_ah, rel=0.01, abs=8)


def test_balancing_current_counts_for_its_own_cell_alone():
    rig = Rig(cells=3, tick_ms=100).seed(0.5, 1000)
    rig.hold(1, 0, rig.profile.ocv(0.5))
    before = list(rig.estimator.soc_ppm)
    rig.balance_ua[0], rig.balance_ua[2] = -100_000, 1500
    rig.hold(500, 0, 3.7, flags=HELD)
    moved = [now - then for now, then in zip(rig.estimator.soc_ppm, before, strict=True)]
    assert moved == pytest.approx([-5000, 0, 75], abs=25)


@pytest.mark.parametrize("rate_c", [-2, 1])
def test_with_no_guess_a_start_under_load_is_soon_near_the_truth(rate_c):
    rig = Simulated(soc=0.55)
    rig.pack.current_a = rate_c * 2.778
    rig.pack.advance(120)
    rig.run(300, rate_c)
    assert abs(rig.error_pct()) < min(3, 3e-4 * rig.estimator.sigma_ppm[0])


@pytest.mark.parametrize("profile", [HG2, A123])
@pytest.mark.parametrize("rail", [0, 1])
def test_a_confident_estimate_at_a_rail_does_not_stick_there(profile, rail):
    rig = Simulated(profile, 0.25)
    rig.hold(120, 0, rig.profile.ocv(rail))
    assert abs(rig.soc_pct - 100 * rail) < 3
    rig.run(3600, 0)
    assert abs(rig.error_pct()) < 8


def test_an_error_of_ten_millivolts_on_the_plateau_makes_no_jump():
    rig = Rig(A123).seed(0.55, 10_000)
    socs = []
    for _ in range(1800):
        rig.tick(0, 3.29)
        socs.append(rig.soc_pct)
    assert max(socs) - min(socs) < 1


def test_a_charge_that_tapers_at_the_top_ends_at_100():
    rig = Simulated(soc=0.7)
    for rate_c in (1, 0.5, 0.25, 0.1, 0.045):
        rig.run(5000, rate_c, until=lambda volts: volts[0] > 4.195)
    rig.run(60, 0.03)
    assert rig.soc_pct == 100


def test_a_float_current_that_swings_around_zero_still_ends_at_100():
    rig = Rig(profile_named(A123).scaled(100), limit_full_100uv=35_000).seed(0.9, 20_000)
    rig.hold(10, 0, 3.32)
    socs = []
    for second in range(600):
        rig.tick(0.3 if second % 2 else -0.5, 3.495)
        socs.append(rig.soc_pct)
    assert socs[-1] > 99.99
    assert max(later - earlier for earlier, later in pairwise(socs)) < 2


def test_soc_makes_no_step_when_the_current_changes_sign():
    rig = Simulated(soc=0.5)
    rig.run(900, -0.5)
    socs = []
    for rate_c in [0] * 20 + [1] * 60 + [-0.001, 0.001] * 20:
        rig.run(1, rate_c)
        socs.append(rig.soc_pct)
    assert max(abs(later - earlier) for earlier, later in pairwise(socs)) < 0.05


@pytest.mark.parametrize(("volts", "faults"), [(FAILED / 1e4, 0), (5.0, LINK)])
def test_invalid_readings_move_no_soc_but_charge_is_counted_and_nothing_is_allowed(volts, faults):
    rig = Rig()
    rig.hold(300, 0, 3.8)
    before = rig.soc_pct
    rig.sample.monitor_faults = faults
    rig.hold(36, -2.778, volts)
    assert rig.soc_pct == pytest.approx(before - 1, abs=0.002)
    assert rig.estimator.discharge_limit_ma == rig.estimator.charge_peak_w == 0


@pytest.mark.parametrize("volts", [0.0, 6.0])
def test_a_wild_reading_that_passes_as_valid_hardly_moves_the_soc(volts):
    rig = Rig()
    rig.hold(900, 0, 3.8)
    before = rig.soc_pct
    rig.hold(4, 0, volts)
    assert rig.soc_pct == pytest.approx(before, abs=0.1)


def test_without_a_current_sensor_the_soc_holds_and_its_sigma_covers_what_may_have_flowed():
    rig = Simulated(soc=0.8)
    rig.run(600, -0.5)
    before = rig.soc_pct
    rig.pack.advance(720)
    rig.hold(720, 0, rig.pack.voltages(), flags=CURRENT_FAILED)
    assert rig.soc_pct == before
    assert rig.estimator.pack_sigma_ppm > 100_000
    rig.run(300, -0.5)
    assert abs(rig.error_pct()) < 1.5


def test_after_a_gap_the_soc_is_found_again_from_the_voltage():
    rig = Rig()
    rig.hold(600, 0, rig.profile.ocv(0.8))
    rig.tick(0, rig.profile.ocv(0.5), gap_s=30 * 86_400)
    rig.hold(120, 0, rig.profile.ocv(0.5))
    assert rig.soc_pct == pytest.approx(50, abs=2.5)


@pytest.mark.parametrize("cells", [3, 168])
def test_charge_is_counted_once_though_late_ticks_cut_the_stages_short(cells):
    rig, chance = Rig(cells=cells, tick_ms=100).seed(0.5, 1000), random.Random(6)
    rig.hold(3, 0, rig.profile.ocv(0.5))
    before, passed_ms = list(rig.estimator.soc_ppm), 0
    rig.balance_ua[1] = -277_800
    for _ in range(300):
        rig.tick_ms = chance.choice((100, 100, 100, 2000))
        rig.tick(2.778, 3.7, flags=HELD)
        passed_ms += rig.tick_ms
    rig.tick_ms, rig.balance_ua[1] = 100, 0
    rig.hold(4, 0, 3.7, flags=HELD)
    moved = [now - then for now, then in zip(rig.estimator.soc_ppm, before, strict=True)]
    assert moved == pytest.approx([passed_ms / 3.6 * (0.9 if k == 1 else 1) for k in range(cells)], abs=5)


def test_the_same_charge_moves_a_smaller_cell_further():
    rig = pack_of([0.5, 0.5], (2778, 1852))
    rig.hold(360, -2.778, 3.7, flags=HELD)
    assert list(rig.estimator.soc_ppm) == pytest.approx([400_000, 350_000], abs=500)


def test_a_current_that_is_lost_for_a_moment_widens_every_cells_sigma():
    rig = Rig(cells=4, tick_ms=100).seed(0.5, 1000)
    rig.hold(5.1, -27.78, 3.3)
    before = list(rig.estimator.sigma_ppm)
    rig.hold(0.5, 0, 3.3, flags=CURRENT_FAILED)
    rig.hold(0.9, -27.78, 3.3)
    grown = [now - then for now, then in zip(rig.estimator.sigma_ppm, before, strict=True)]
    assert min(grown) > 1300  # 10C for half a second is 1,389 ppm


def test_a_strong_charge_that_touches_the_full_voltage_has_not_ended():
    rig = Rig().seed(0.8, 1000)
    rig.hold(5, 0, rig.profile.ocv(0.8))
    rig.hold(90, 2.778, 4.2)
    assert rig.soc_pct == pytest.approx(82.5, abs=0.5)


def test_pack_soc_is_0_at_a_boards_own_empty_voltage():
    ocv = profile_named(HG2).ocv
    for soc, expected_pct in ((0.2, 0), (0.6, 50)):
        rig = Rig(limit_empty_100uv=round(1e4 * ocv(0.2))).seed(soc, 100)
        rig.tick(0, ocv(soc))
        assert rig.soc_pct == pytest.approx(expected_pct, abs=0.1)


def pack_of(socs, capacities=(0, 0)):
    rig = Rig(cells=2)
    for cell, soc in enumerate(socs):
        rig.estimator.seed(cell, round(soc * 1e6), 100, capacity_mah=capacities[cell])
    rig.tick(0, [rig.profile.ocv(soc) for soc in socs])
    return rig


def test_pack_soc_follows_the_cells_that_limit_it():
    assert pack_of([0.2, 0.6]).soc_pct == pytest.approx(100 * 0.2 / (0.2 + 0.4), abs=0.05)
    assert pack_of([0.5, 0.5], (2778, 2000)).soc_pct == pytest.approx(50, abs=0.05)
    assert pack_of([0.7, 1]).soc_pct == pytest.approx(100, abs=0.05)
    assert pack_of([0, 0.3]).soc_pct == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize("offset_c", [0.01, -0.01])
def test_a_sensors_offset_through_a_long_rest_does_not_turn_the_hysteresis(offset_c):
    rig = Simulated(soc=0.6, tick_ms=30_000, estimate_s=30)
    rig.offset_a = offset_c * 2.778
    rig.run(1800, -50 * offset_c)
    rig.run(86_400, 0)
    assert abs(rig.error_pct()) < 2
