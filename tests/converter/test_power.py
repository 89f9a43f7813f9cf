from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ubms.config import Config
from ubms.core.power import Power
from ubms.core.readings import Readings
from ubms.sample import FAILED, NO_COMMAND, POWER, Sample


class Bench:
    def __init__(self, cells=80, cell_100uv=31_250, capacity_mah=10_000, window=(25_000, 36_000)):
        self.power = Power(
            Config(
                {
                    "limit.full_100uv": window[1],
                    "limit.empty_100uv": window[0],
                    "cell.capacity_mah": capacity_mah,
                }
            )
        )
        self.sample = Sample(cells, 1)
        self.sample.elapsed_ms = 100
        self.sample.temp_dk[0] = 2982
        for cell in range(cells):
            self.sample.cell_100uv[cell] = cell_100uv

    def tick(self, watts=None, charge_ma=2_000_000, discharge_ma=2_000_000):
        self.sample.command = NO_COMMAND if watts is None else POWER
        self.sample.command_value = watts or 0
        readings = Readings()
        readings.step(self.sample)
        self.power.step(self.sample, readings, charge_ma, discharge_ma)
        return self.power.current_ref_ma


@pytest.mark.parametrize(("watts", "current_ma"), [(2500, 10_000), (-750, -3000), (0, 0)])
def test_power_over_the_packs_250_volts_is_the_reference(watts, current_ma):
    assert Bench().tick(watts) == current_ma


@given(st.integers(-1_000_000, 1_000_000), st.integers(1, 288), st.integers(500, 6553))
def test_the_reference_is_within_two_milliamperes_and_never_more_than_asked(watts, cells, cell_mv):
    exact_ma = min(Fraction(abs(watts) * 1_000_000, cells * cell_mv), 2_000_000)
    bench = Bench(cells, cell_mv * 10, capacity_mah=2_000_000, window=(-10_000, 80_000))
    assert 0 <= exact_ma - abs(bench.tick(watts)) < 2


def test_each_direction_is_clipped_to_its_own_limit_as_the_limit_moves():
    bench = Bench()
    assert bench.tick(2**30 - 1, charge_ma=4000, discharge_ma=7000) == 4000
    assert bench.tick(charge_ma=0, discharge_ma=7000) == 0
    assert bench.tick(-(2**30), charge_ma=4000, discharge_ma=7000) == -7000


def test_the_reference_falls_to_zero_ten_seconds_after_the_last_command():
    bench = Bench()
    for _ in range(2):
        assert [bench.tick(2500)] + [bench.tick() for _ in range(99)] == [10_000] * 100
    assert [bench.tick() for _ in range(200)] == [0] * 200


def test_a_command_does_not_outlive_a_gap():
    bench = Bench()
    bench.tick(2500)
    bench.sample.gap_s = 60
    assert bench.tick() == 0


@pytest.mark.parametrize("cell_100uv", [FAILED, 0])
def test_there_is_no_reference_without_a_pack_voltage(cell_100uv):
    assert Bench(cell_100uv=cell_100uv).tick(2500) == 0


@pytest.mark.parametrize("mv_at_1c", [15, 60, 240])
@pytest.mark.parametrize(("watts", "rest_v", "edge_v"), [(100_000, 3.5, 3.6), (-100_000, 2.7, 2.5)])
def test_limits_that_are_far_too_high_still_leave_the_cell_inside_its_window(mv_at_1c, watts, rest_v, edge_v):
    bench, cell_v = Bench(cells=1), rest_v
    for _ in range(200):
        bench.sample.cell_100uv[0] = round(cell_v * 10_000)
        cell_v = rest_v + bench.tick(watts) / 10_000 * mv_at_1c / 1000
        assert 2.5 < cell_v < 3.6
    assert cell_v == pytest.approx(edge_v, abs=0.035)
