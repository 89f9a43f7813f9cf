import random

import pytest

from tests.estimation.rig import HG2, Rig, Simulated
from ubms.core.estimator import Estimator
from ubms.sample import HELD

ONE_SECOND_MOHM = 19.2  # the simulator's NMC cell: 18.5 in series, and what its lags add in a second


def mohm(rig, cell=0):
    return rig.estimator.r_chg_uohm[cell] / 1000, rig.estimator.r_dis_uohm[cell] / 1000


@pytest.mark.parametrize("factor", [0.6, 1.6])
def test_plain_on_and_off_steps_teach_a_resistance_60_percent_off(factor):
    rig = Simulated(soc=0.7, cells=((1, factor),))
    for _ in range(8):
        rig.run(60, 0)
        rig.run(60, -0.5)
    assert mohm(rig)[1] == pytest.approx(factor * ONE_SECOND_MOHM, rel=0.1)


def test_the_papers_ramps_teach_it_with_no_step_at_all():
    rig = Simulated(soc=0.7, cells=((1, 1.6),))
    for second in range(900):
        rig.run(1, -abs((second + 20) % 40 - 20) / 20)
    assert rig.estimator.resistance.steps == 0
    assert mohm(rig)[1] == pytest.approx(1.6 * ONE_SECOND_MOHM, rel=0.15)


def test_charge_and_discharge_are_learned_apart():
    rig = Rig()
    for second in range(1200):
        amps = (0, 3, 0, -3)[second % 4]
        rig.tick(amps, 3.8 + amps * (0.03 if amps > 0 else 0.02))
    assert mohm(rig) == pytest.approx((30, 20), rel=0.08)


def test_noise_with_no_real_steps_teaches_nothing():
    rig = Simulated(noise_v=0.005)
    rig.drive(600, 0, 0.05)
    assert list(rig.estimator.resistance.scales) == [4096] * 3


@pytest.mark.parametrize(("tick_ms", "lag_ticks"), [(100, 2), (1000, 1)])
def test_a_voltage_that_lags_the_current_does_not_drag_it_down(tick_ms, lag_ticks):
    rig, chance, amps = Rig(tick_ms=tick_ms), random.Random(4), [0.0] * 3
    for _ in range(900_000 // tick_ms):
        amps.append(chance.uniform(-4, 4) if chance.random() < tick_ms / 2500 else amps[-1])
        rig.tick(amps[-1], 3.8 + 0.02 * amps[-1 - lag_ticks])
    assert mohm(rig) == pytest.approx((20, 20), rel=0.12)


def test_held_voltages_never_feed_it():
    rig = Rig()
    for second in range(600):
        amps = -3 * (second // 10 % 2)
        rig.tick(amps, 3.8 + 0.05 * amps, flags=HELD if second % 10 else 0)
    assert list(rig.estimator.resistance.scales) == [4096] * 3


@pytest.mark.parametrize(("factor", "named"), [(1.15, 0), (1.6, 3)])
def test_a_cell_that_stands_out_is_named(factor, named):
    rig = Simulated(cells=((1, 1), (1, 0.95), (1, factor), (1, 1.05)))
    rig.drive(400)
    assert rig.estimator.outlier_cell == named


@pytest.mark.parametrize("factor", [10, 20])
def test_a_bad_joint_far_beyond_the_scales_is_named_and_lowers_the_limit(factor):
    rig = Simulated(cells=((1, 1),) * 5 + ((1, factor),))
    rig.drive(600, 0, 0.5)
    assert rig.estimator.outlier_cell == 6
    assert rig.estimator.discharge_limit_ma < 1e6 * (3.85 - 2.8) / (4 * ONE_SECOND_MOHM)


def test_each_cell_takes_its_own_sensors_temperature_and_keeps_it_when_that_fails():
    rig, cold, warm = Rig(cells=2, sensors=2), Rig(), Rig()
    rig.config["cell_sensor"] = [0, 1]
    rig.estimator = Estimator(rig.config)
    cold.hold(10, 0, 3.8, 0)
    warm.hold(10, 0, 3.8, 25)
    for temps_c in ([25, 0], [25, None]):
        rig.hold(10, 0, 3.8, temps_c)
        assert mohm(rig, 0) + mohm(rig, 1) == pytest.approx(mohm(warm) + mohm(cold), rel=0.02)


def test_a_seeded_resistance_is_the_one_published_at_any_temperature():
    rig = Rig(HG2)
    rig.estimator.seed(0, 600_000, 5000, 50_000, 60_000)
    rig.tick(0, rig.profile.ocv(0.6), 5)
    assert mohm(rig) == pytest.approx((50, 60), rel=0.02)
