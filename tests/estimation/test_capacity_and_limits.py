from itertools import pairwise

import pytest

from tests.estimation import studies
from tests.estimation.rig import A123, HG2, Rig, Simulated, profile_named
from ubms.sample import HELD


@pytest.mark.parametrize("profile", [HG2, A123])
def test_a_cell_at_85_percent_is_found_within_3_in_five_deep_cycles(profile):
    rig = studies.deep_cycles(profile)
    assert [mah / 1000 for mah in rig.estimator.capacity_mah] == pytest.approx(
        rig.pack.state.capacity_ah, rel=0.03
    )
    assert rig.estimator.soh_ppm == pytest.approx(850_000, rel=0.03)


@pytest.mark.parametrize("profile", [HG2, A123])
def test_shallow_cycles_teach_no_capacity(profile):
    rig = Simulated(profile, 0.7, ((0.9, 1),), tick_ms=10_000, estimate_s=10)
    for rate_c in (-0.4, 0, 0.4, 0) * 3:
        rig.run(1500, rate_c)
    assert rig.estimator.capacity_mah[0] == rig.config["cell.capacity_mah"]


@pytest.mark.parametrize(
    ("missed", "then_c", "within"),
    [(0.25, -0.5, 0.04), (0.08, 0.5, 0.04), (0.2, 0.5, 0.07)],  # the last learns from a cell yet to relax
)
@pytest.mark.parametrize("flags", [0, HELD])
def test_charge_that_went_uncounted_teaches_no_false_capacity(missed, then_c, within, flags):
    rig = Simulated(soc=0.95, cells=((1, 1),) * 4, tick_ms=10_000, estimate_s=10)
    rig.run(900, 0)
    rig.run(3300, -0.5)
    rig.pack.advance(missed * 7200)
    rig.pack.current_a = then_c * 2.778
    rig.tick(rig.pack.current_a, rig.pack.voltages(), flags=flags, gap_s=round(missed * 7200))
    rig.run(9000, then_c, until=lambda _: not 0.1 < rig.pack.soc(0) < 0.9)
    rig.run(1200, 0)
    assert list(rig.estimator.capacity_mah) == pytest.approx([2778] * 4, rel=within)


def test_two_days_of_partial_cycles_with_a_sensor_offset_stay_within_2_points():
    assert studies.partial_cycles(2) < 2


@pytest.mark.parametrize(("resistance", "ambient_c"), [(1, 25), (1.6, 25), (1.3, 12)])
def test_the_limit_can_be_drawn_for_ten_seconds_and_leaves_little_unused(resistance, ambient_c):
    draws = studies.limit_draws(HG2, resistance, ambient_c)
    assert max(draw.beyond_v for draw in draws) <= 0.020
    assert min(draw.share for draw in draws if draw.share is not None) >= 0.85


@pytest.mark.parametrize(("resistance", "ambient_c"), [(1, 25), (1.6, 25), (1.3, 12)])
def test_on_lfp_too_the_limit_can_be_drawn_for_ten_seconds(resistance, ambient_c):
    assert max(draw.beyond_v for draw in studies.limit_draws(A123, resistance, ambient_c)) <= 0.020


@pytest.mark.parametrize(("soc", "other", "limit"), [(0.1, 0.7, "discharge"), (0.92, 0.2, "charge")])
def test_a_cell_near_its_end_is_allowed_no_more_because_another_is_far_from_it(soc, other, limit):
    def allowed_ma(*socs):
        rig = Rig(A123, cells=2)
        for cell, start in enumerate(socs):
            rig.estimator.seed(cell, round(1e6 * start), 20_000)
        rig.hold(5, 0, [rig.profile.ocv(start) for start in socs])
        return getattr(rig.estimator, limit + "_limit_ma")

    assert allowed_ma(soc, other) == pytest.approx(allowed_ma(soc, soc), rel=0.05)


@pytest.mark.parametrize("failing", [[1], [0, 1]])
def test_thermistors_that_fail_for_a_moment_leave_a_hot_packs_limit_as_it_was(failing):
    rig = Rig(cells=60, tick_ms=100, sensors=2)
    rig.hold(3, 0, 3.7, [25, 48])
    tapered_ma = rig.estimator.charge_limit_ma
    assert tapered_ma == pytest.approx(3600 * 0.2, rel=0.01)
    for tick in range(150):  # eleven ticks apart, so that the failure meets every stage
        failed = failing if tick % 11 == 0 else []
        rig.tick(0, 3.7, [None if k in failed else celsius for k, celsius in enumerate((25, 48))])
        assert rig.estimator.charge_limit_ma == tapered_ma


def at_rest(volts, temp_c=25, profile=HG2, cells=1, **settings):
    rig = Rig(profile, cells, **settings)
    rig.hold(20, 0, volts, temp_c)
    return rig.estimator


def test_the_peak_is_the_papers_headroom_over_resistance_and_ten_seconds_allow_less():
    estimator = at_rest(3.6, limit_discharge_ma=100_000)
    papers_a = (3.6 - 2.8) / (estimator.r_dis_uohm[0] / 1e6)
    assert estimator.discharge_peak_ma / 1000 == pytest.approx(papers_a, rel=0.1)
    assert estimator.discharge_peak_w == pytest.approx(2.8 * papers_a, rel=0.1)
    assert estimator.discharge_limit_ma < 0.85 * estimator.discharge_peak_ma


def test_the_weakest_cell_decides():
    assert at_rest([3.8, 4.15], cells=2).charge_limit_ma == pytest.approx(
        at_rest(4.15).charge_limit_ma, rel=0.02
    )
    assert at_rest([3.8, 4.21], cells=2).charge_peak_ma == 0


def test_charge_tapers_smoothly_to_nothing_at_freezing_and_at_the_hot_bound():
    limits = [at_rest(3.6, half / 2).charge_limit_ma for half in range(-4, 104)]
    assert limits[:5] == [0] * 5
    assert limits[-4:] == [0] * 4
    assert max(limits) == 3600  # nine tenths of the rating, as a board sets by default
    assert max(abs(later - earlier) for earlier, later in pairwise(limits)) < 200


def test_discharge_tapers_with_soc_where_the_voltage_would_not_warn():
    ocv = profile_named(A123).ocv
    limits = [
        at_rest(ocv(soc), profile=A123, limit_discharge_ma=2000).discharge_limit_ma
        for soc in (0.01, 0.025, 0.1)
    ]
    assert 0 < limits[0] < limits[1] < limits[2] == 2000


def test_ten_seconds_take_no_more_than_a_fifth_of_what_is_surely_left():
    rig = Rig(A123).seed(0.12, 20_000)
    rig.hold(3, 0, rig.profile.ocv(0.12))
    rate_c = 0.5 + (0.12 - 3 * 0.02) / 5 * 360
    assert 0.7 * rate_c < rig.estimator.discharge_limit_ma / 2578 < 1.1 * rate_c


def test_nothing_is_allowed_once_the_estimates_are_discarded():
    estimator = at_rest(3.7)
    estimator.unlearn()
    assert estimator.charge_limit_ma == estimator.charge_peak_w == 0
    assert estimator.discharge_limit_ma == estimator.discharge_peak_w == 0


def test_limits_scale_to_a_thousand_ampere_hours_and_288_cells():
    small, large = (
        at_rest(3.5),
        at_rest(3.5, profile=profile_named(HG2).scaled(1000), cells=288, limit_discharge_ma=2_000_000),
    )
    assert large.discharge_limit_ma == 2_000_000
    assert large.charge_limit_w == pytest.approx(small.charge_limit_ma * 360 * 288 * 3.54 / 1000, rel=0.02)
