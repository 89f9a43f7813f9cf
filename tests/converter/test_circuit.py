"""The switched circuit against textbook figures, with no controller."""

from dataclasses import replace

import pytest

from ubms_host.sim.converter_circuit import Circuit

IDEAL = Circuit(
    period_s=1e-4,
    dead_s=0,
    battery_h=2e-3,
    grid_h=4e-3,
    link_f=1e3,
    winding_ohm=0,
    grid_rms_v=0,
    grid_hz=60,
    link_v=350,
    battery_source_v=250,
)


def test_the_current_moves_by_the_mean_voltage_across_the_inductor():
    circuit = replace(IDEAL)
    circuit.advance(0.8, None)
    assert circuit.battery_a == pytest.approx((0.8 * 350 - 250) * 1e-4 / 2e-3)


@pytest.mark.parametrize(("start_a", "change_a"), [(10, -0.175), (0, 0), (-10, 0.175)])
def test_dead_time_costs_its_share_of_the_link_against_the_current(start_a, change_a):
    circuit = replace(IDEAL, dead_s=1e-6, battery_a=start_a)
    circuit.advance(250 / 350, None)
    assert circuit.battery_a - start_a == pytest.approx(change_a, abs=1e-6)


def test_the_full_bridge_ripples_as_unipolar_pwm_does():
    # At half the link's voltage the ripple is V Ts / 8 L from crest to trough, and a triangle's RMS is
    # that over the root of 12. The grid is held at its crest.
    circuit = replace(IDEAL, grid_rms_v=175 / 2**0.5, grid_hz=1e-3, time_s=250)
    assert circuit.advance(None, 0.75).grid_a_squared ** 0.5 == pytest.approx(350e-4 / 32e-3 / 12**0.5, 1e-3)


def test_open_switches_let_the_currents_die_and_never_reverse():
    circuit = replace(IDEAL, battery_a=-8, grid_a=5, grid_rms_v=220)
    for _ in range(200):
        circuit.advance(None, None)
    assert circuit.battery_a == circuit.grid_a == 0


def test_energy_is_conserved_between_grid_link_and_battery():
    def stored_j(each):
        return (each.link_f * each.link_v**2 + 2e-3 * each.battery_a**2 + 4e-3 * each.grid_a**2) / 2

    circuit = replace(IDEAL, link_f=2200e-6, grid_rms_v=220, dead_s=1e-6)
    before_j = stored_j(circuit)
    periods = [circuit.advance(0.74, 0.49 + circuit.grid_v() / 700) for _ in range(80)]
    from_grid_j = sum(each.grid_w for each in periods) * 1e-4
    to_battery_j = sum(each.battery_a for each in periods) * 250 * 1e-4
    assert min(from_grid_j, to_battery_j) > 5
    assert stored_j(circuit) - before_j == pytest.approx(from_grid_j - to_battery_j, abs=0.05)
