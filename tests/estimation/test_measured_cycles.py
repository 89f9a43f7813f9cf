from statistics import fmean

import pytest

from tests.estimation import measured
from tests.estimation.rig import HG2, profile_named, with_resistance

pytestmark = pytest.mark.slow

# Mean RMSE and worst error, in points: near what a float filter tuned for each temperature scores.
LIMITS = {
    **{("hg2_25c", trial): (0.5, 1.5) for trial in measured.TRIALS},
    **{("hg2_0c", trial): (1.2, 3.8) for trial in measured.TRIALS},
    ("hg2_charge", "true"): (1.2, 2.0),
    ("lfp", "true"): (2.5, 5.0),
    ("lfp", "offset"): (3.0, 6.0),
    ("lfp", "wrong"): (5.5, 15.0),
}


@pytest.mark.parametrize(("case", "trial"), LIMITS)
def test_soc_follows_the_cyclers_count_and_its_sigma_covers_the_error(data, case, trial):
    scores = measured.scores(data, *measured.CASES[case], trial)
    rmse, worst = LIMITS[case, trial]
    assert fmean(score.rmse for score in scores) <= rmse
    assert max(score.worst for score in scores) <= worst
    assert min(score.within_3_sigma for score in scores) >= 0.9
    if case == "hg2_25c":
        assert max(score.most_sigma for score in scores) < 1.5


def test_the_model_is_within_10_mv_on_cycles_that_it_was_not_fitted_to(data):
    assert fmean(measured.open_loop_mv(data, HG2, name) for name in measured.CASES["hg2_25c"][1]) <= 10


@pytest.mark.parametrize(
    ("name", "tick_ms", "off_by"),
    [("la92_25C", 1000, 1), ("us06_25C", 1000, 1.6), ("us06-10hz_25C", 100, 0.4)],
)
def test_resistance_comes_to_the_pulse_tests_even_from_a_profile_far_off(data, name, tick_ms, off_by):
    profile = with_resistance(profile_named(HG2), off_by)
    learned = measured.learned_mohm(data, name, tick_ms, profile)
    assert learned == pytest.approx(measured.pulse_mohm(data), rel=0.12)
