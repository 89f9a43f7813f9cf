"""The control laws on the switched circuit, with a stiff battery of 250 V."""

import math
import random
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.runtimes import same_everywhere
from ubms.core.converter import FULL_DUTY, OFF
from ubms_host.sim.converter_rig import Design, Rig

PAPER_STEPS = [(10, 5), (3, 5), (-10, -5), (-3, -5)]


def running(design=None, amps=0, **options):
    rig = Rig(design or Design(), **options)
    rig.circuit.battery_source_v = 250
    rig.circuit.battery_ohm = 0.3
    rig.run(0, rig.periods_in(5))
    rig.run(amps * 1000, rig.periods_in(3))
    return rig


def locked(design):
    """A controller that has seen five cycles of a clean grid, and gives the grid's next readings."""
    controller = design.controller()
    angle = math.tau * design.grid_hz / design.sample_hz
    grid = (round(design.grid_v * 141.4 * math.sin(angle * k)) for k in range(10**9))
    for _ in range(5 * design.sample_hz // design.grid_hz):
        controller.step(0, 0, design.link_v * 70, design.link_v * 100, 0, next(grid))
    return controller, grid


@pytest.mark.parametrize(("now_a", "wanted_a"), [(3, 4), (10, 5), (-3, -5), (-10, -7)])
def test_the_first_duty_is_the_papers_buck_or_boost_law(now_a, wanted_a):
    controller, grid = locked(Design(dead_ns=0))
    controller.step(wanted_a * 1000, now_a * 1000, 25_000, 35_000, 0, next(grid))
    more_out_a = now_a - wanted_a
    upper = controller.battery_duty / FULL_DUTY
    if now_a > 0:
        assert upper == pytest.approx(250 / 350 - 2e-3 * more_out_a / (350 * 1e-4), abs=1e-3)
    else:
        assert 1 - upper == pytest.approx(1 - 250 / 350 + 2e-3 * more_out_a / (350 * 1e-4), abs=1e-3)


@pytest.mark.parametrize(("before_a", "after_a"), PAPER_STEPS)
def test_the_papers_steps_settle_in_four_samples_at_unity_power_factor(before_a, after_a):
    rig = running(amps=before_a)
    trace = rig.run(after_a * 1000, rig.periods_in(6))
    assert 2 <= trace.settle_samples(before_a, after_a) <= 4  # the PWM's delay allows no fewer than 2
    assert trace.mean_battery_a(500) == pytest.approx(after_a, abs=0.05)
    assert trace.power_factor(rig.periods_in(3)) >= 0.99
    assert math.copysign(1, sum(each.grid_w for each in trace.periods)) == math.copysign(1, after_a)


@pytest.mark.parametrize("phase", range(0, 83, 14))
def test_a_full_reversal_on_any_phase_keeps_the_link_and_does_not_overshoot(phase):
    rig = running(amps=10)
    rig.run(10_000, phase)
    for reference_ma in (-10_000, 10_000):
        trace = rig.run(reference_ma, 400)
        assert trace.link_range_v() == pytest.approx((350, 350), rel=0.05)
        assert max(map(abs, trace.sampled_a)) < 10.2


@pytest.mark.parametrize("inductance", [0.7, 1.3])
@pytest.mark.parametrize("amps", [5, -5])
def test_it_is_stable_with_the_inductance_30_percent_off(inductance, amps):
    rig = running(amps=2 * amps, inductance=inductance)
    trace = rig.run(amps * 1000, rig.periods_in(6))
    assert trace.settle_samples(2 * amps, amps) < 20
    assert trace.power_factor(rig.periods_in(3)) >= 0.99


def test_the_measures_show_the_instability_that_theory_gives_below_half_the_inductance():
    trace = running(amps=10, inductance=0.45).run(5000, 500)
    assert trace.settle_samples(10, 5) is None
    assert trace.residual_a(5) > 1
    assert trace.power_factor(500) < 0.99


def test_another_design_runs_on_a_50_hz_grid():
    design = Design(sample_hz=16_000, battery_uh=1500, link_uf=1500, link_v=400, grid_v=230, grid_hz=50)
    rig = running(design, amps=-3)
    trace = rig.run(-8000, rig.periods_in(6))
    assert trace.settle_samples(-3, -8) <= 4
    assert trace.power_factor(rig.periods_in(3)) >= 0.99


def test_a_reference_beyond_the_inverters_power_is_cut_and_the_link_holds():
    rig = running()
    trace = rig.run(-2_000_000, rig.periods_in(12))
    assert -trace.mean_battery_a(500) == pytest.approx(Design().most_battery_a(246), rel=0.02)
    assert trace.link_range_v() == pytest.approx((350, 350), rel=0.05)


def test_a_reference_of_zero_opens_the_battery_bridge_at_once():
    rig = running(amps=10)
    assert rig.run(0, 5).sampled_a[2:] == [0, 0, 0]
    assert rig.controller.battery_duty == OFF


@pytest.mark.parametrize("grid", [{"grid_rms_v": 0}, {"grid_rms_v": 140}, {"grid_hz": 40}, {"grid_hz": 90}])
def test_nothing_switches_on_a_wrong_grid(grid):
    rig = Rig(Design())
    rig.circuit = replace(rig.circuit, battery_source_v=250, **grid)
    trace = rig.run(5000, 1500)
    assert not any(trace.sampled_a)
    assert not any(each.grid_a_squared for each in trace.periods)


def test_losing_the_grid_stops_both_bridges_within_a_cycle_and_its_return_restarts_them():
    rig = running(amps=-10)
    rig.circuit.grid_rms_v = 0
    trace = rig.run(-10_000, rig.periods_in(1) + 25)
    assert rig.controller.battery_duty == rig.controller.inverter_duty == OFF
    assert trace.link_range_v()[1] < 1.15 * 350
    rig.circuit.grid_rms_v = 220
    trace = rig.run(-10_000, rig.periods_in(20))
    assert trace.mean_battery_a(500) == pytest.approx(-10, abs=0.1)


def test_a_design_outside_the_kernels_range_is_refused():
    with pytest.raises(ValueError, match="battery_uh must be from 100 to 20000, but is 20001"):
        Design(battery_uh=20_001)


def test_the_kernels_agree_everywhere_in_closed_loop():
    rig = running(amps=10)
    with same_everywhere() as proof:
        rig.run(-10_000, 100)
        rig.run(5000, 100)
    assert sum(max(cycles) for cycles in proof.cycles.values()) < 125e6 / 10e3 / 5  # of a period


LARGEST = dict(sample_hz=2000, battery_uh=100_000, grid_uh=100_000, link_uf=20_000, link_v=640, grid_hz=65)
SMALLEST = dict(sample_hz=5000, battery_uh=200, grid_uh=200, link_uf=200, link_v=155, grid_hz=45)


@pytest.mark.parametrize(
    "design",
    [
        Design(**LARGEST, dead_ns=10_000, grid_v=400, trip_a=100),
        Design(**LARGEST, dead_ns=10_000, grid_v=100, trip_a=100),
        Design(**SMALLEST, dead_ns=0, grid_v=100, trip_a=1),
    ],
)
@pytest.mark.slow
def test_no_reading_overflows_a_kernel_or_gives_a_duty_beyond_its_limits(design):
    controller, grid = locked(design)
    pick = random.Random(1).choice
    huge, trip, link = 2**30 - 1, design.trip_a * 1000, design.link_v * 100
    square = design.grid_v * 176
    duties = []
    with same_everywhere():
        for k in range(900):
            wild = [huge, -huge, 0] if k > 800 else []
            sine = next(grid)
            links = [link - link // 4] if k < 250 else [link + link // 4] if k < 500 else [link + link // 8]
            controller.step(
                pick([huge, -huge, 1]),
                pick([trip, -trip, *wild]),
                pick([8, link // 2, link, *wild]),
                pick(links + wild),
                pick([trip, -trip, *wild]),
                pick([square if sine > 0 else -square, *wild]),
            )
            duties.append((controller.battery_duty, controller.inverter_duty))
    for each in zip(*duties, strict=True):
        switching = [duty / FULL_DUTY for duty in each if duty != OFF]
        assert len(switching) > 50
        assert 0.025 <= min(switching) < max(switching) <= 0.975


def test_the_manuals_timer_example_drives_the_circuit():
    page = (Path(__file__).parents[2] / "docs" / "converter.md").read_text(encoding="utf-8")
    circuit = replace(Rig(Design()).circuit, battery_source_v=250)
    duties, handlers = [(OFF, OFF)], []
    stage = SimpleNamespace(battery_10mv=25_000, drive=lambda *both: duties.append(both))
    state = SimpleNamespace(outputs=SimpleNamespace(current_ref_ma=5000))
    timer = SimpleNamespace(callback=handlers.append)
    exec(page.split("```python")[1].split("```")[0], {"stage": stage, "state": state, "timer": timer})
    for _ in range(1000):
        stage.battery_ma, stage.grid_ma = round(1000 * circuit.battery_a), round(1000 * circuit.grid_a)
        stage.link_10mv, stage.grid_10mv = round(100 * circuit.link_v), round(100 * circuit.grid_v())
        handlers[0](timer)
        circuit.advance(*(None if duty == OFF else duty / FULL_DUTY for duty in duties[-2]))
    assert (circuit.battery_a, circuit.link_v) == pytest.approx((5, 350), rel=0.02)
