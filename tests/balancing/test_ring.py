import copy
from array import array

import pytest

from bench.ring_bound import least_hours, time_vs_bound
from tests.balancing.rig import Rig, by_module, ring_weights
from ubms.core.modes import LAWS
from ubms.sample import CURRENT_FAILED, SAVED
from ubms_host.sim.flyback import Flyback

EVERY_LAW = pytest.mark.parametrize("law", LAWS[1:])
UNEVEN = by_module([0.62, 0.58])


def ring(socs, law="flow", passive=None, tick_ms=10_000, **keys):
    modules = len(socs) // 3
    consensus = {"gain_per_s": 0.002, "max_delay_s": 60, "weights": ring_weights(modules)}
    return Rig(
        socs,
        modules,
        flyback={"law": law} | keys,
        consensus=consensus if modules > 1 else None,
        passive=passive,
        tick_ms=tick_ms,
    )


@EVERY_LAW
def test_the_ring_evens_the_pack_and_then_stops_switching(law):
    rig = ring([0.63, 0.60, 0.615, 0.57, 0.59, 0.58], law).tick()
    assert rig.duty[0] > rig.duty[1] >= 0.3
    rig.run(12)
    assert rig.pack.spread() < 0.008
    assert rig.duty == [0, 0]
    assert not any(rig.balancer.current_ua)
    assert rig.pack.unreset_s == 0
    assert rig.balancer.silent_module == 0


def test_a_module_at_the_mean_passes_energy_along_at_once():
    duty = ring(by_module([0.62, 0.60, 0.58, 0.60])).tick().duty
    assert duty[0] == pytest.approx(0.7, abs=0.001)
    assert duty[1] == pytest.approx(0.7, abs=0.02)
    assert duty[2:] == [0, 0]


def test_duty_goes_as_the_root_of_the_flow():
    # Within a band of no width, the links carry 4, 1 and 0 points.
    duty = ring(by_module([0.64, 0.57, 0.59]), goal_pct=0.05).tick().duty
    assert duty == pytest.approx([0.7, 0.35, 0], abs=0.005)


def test_the_bound_is_what_one_link_needs_for_two_modules():
    # 4 points apart to 0.5 apart is 1.75 points of 3 Ah, at 30 mA.
    assert least_hours([0.62, 0.58], [3, 3], 0.03) == pytest.approx(1.75)


@pytest.mark.parametrize("modules", [4, 8, 14])
def test_flow_takes_little_more_than_the_least_possible_time(modules):
    assert 0.98 <= time_vs_bound(modules, seed=100) <= 1.10


def test_a_single_module_equalizes_inside():
    rig = ring([0.62, 0.60, 0.58]).run(8)
    assert rig.pack.spread() < 0.005
    assert rig.duty == [0]


@pytest.mark.parametrize(
    ("volts", "duties", "ngspice_ma"),
    [
        ([3.7] * 6, (0.7, 0.1), [-29.6, -29.6, -29.6, 29.4, 29.4, 29.4]),
        ([3.75, 3.7, 3.65, 3.6, 3.58, 3.5], (0.7, 0.1), [-535.7, -29.6, 476.4, 13.6, 22.1, 56.2]),
        ([3.75, 3.7, 3.65, 3.6, 3.58, 3.5], (0.5, 0.3), [-326.7, -10.3, 306.1, -105.1, -47.2, 184.2]),
        ([3.3, 3.2, 3.1, 3.0, 2.95, 2.9], (0.6, 0.2), [-837.3, -17.4, 802.5, -54.8, 18.7, 92.3]),
    ],
)
def test_the_currents_that_the_filters_count_match_a_switched_circuit(volts, duties, ngspice_ma):
    balancer = ring(UNEVEN, efficiency=1).balancer
    windings = balancer.ring.windings
    cell_100uv = [round(v * 10_000) for v in volts]
    windings.measure(cell_100uv)
    windings.drive(balancer.duty, [round(duty * 10_000) for duty in duties], 10_000)
    windings.add_currents(balancer.current_ua, cell_100uv)
    assert [ua / 1000 for ua in balancer.current_ua] == pytest.approx(ngspice_ma, abs=1.5)


def test_the_duty_falls_in_the_tick_that_the_next_module_can_no_longer_reset_the_core():
    rig = ring(UNEVEN).tick()
    rig.volts = dict(enumerate([4.15] * 3 + [3.25] * 3))
    assert rig.tick(fresh=False).duty[0] == pytest.approx(0.95 * 9.75 / (9.75 + 4.15), abs=0.002)


def test_a_wide_spread_caps_the_winding_current():
    rig = ring(UNEVEN).tick()
    rig.volts = {0: 3.7, 1: 3.95, 2: 3.7}
    rig.tick(fresh=False)
    inside_a = rig.pack.circuit.flyback.exchange(rig.duty[0], [3.7, 3.95, 3.7])
    assert 0.85 < -inside_a[1] <= 1.0


def test_a_low_cell_caps_the_winding_current_too():
    rig = ring(UNEVEN).tick()
    rig.volts = {0: 3.95, 1: 3.7, 2: 3.95}
    rig.tick(fresh=False)
    assert 0.85 < rig.pack.circuit.flyback.exchange(rig.duty[0], [3.95, 3.7, 3.95])[1] <= 1.0


@pytest.mark.parametrize("magnetizing_uh", [20, 100, 1000])
@pytest.mark.parametrize("high_v", [3.85, 3.95, 4.1])
def test_what_a_module_sends_on_counts_towards_its_windings_current(magnetizing_uh, high_v):
    rig = ring(UNEVEN, magnetizing_uh=magnetizing_uh).tick()
    volts = [3.85, high_v, 3.85]
    rig.volts = dict(enumerate(volts))
    duty = rig.tick(fresh=False).duty[0]
    circuit = Flyback(magnetizing_h=magnetizing_uh * 1e-6)
    winding_a = circuit.sent_w(duty, sum(volts) / 3) / sum(volts) - circuit.exchange(duty, volts)[1]
    assert winding_a <= 1
    assert winding_a > 0.85 or duty > 0.69


def test_a_shorted_cell_stops_the_whole_ring_in_that_tick():
    rig = ring(UNEVEN).tick()
    rig.volts[4] = 0.3
    assert rig.tick(fresh=False).duty == [0, 0]
    assert rig.balancer.refused_module == 2
    assert "too far apart (module 2)" in rig.balancer.describe()


def test_a_module_with_an_overfull_cell_is_sent_nothing():
    rig = ring(UNEVEN).tick()
    rig.volts = dict(enumerate([4.1] * 5 + [4.23]))
    assert rig.tick(fresh=False).duty[0] == 0


@EVERY_LAW
@pytest.mark.parametrize("cause", ["hot", "floor", "heavy load", "failed reading", "fault", "no equalizing"])
def test_an_interlock_stops_it_in_the_very_tick_between_estimates(law, cause):
    rig = ring(UNEVEN, law).tick()
    assert rig.duty[0] > 0.6
    rig.temps[5] = 50 if cause == "hot" else 25
    rig.volts = dict.fromkeys(range(6), 3.15) if cause == "floor" else {}
    rig.pack.current_a = -3.1 if cause == "heavy load" else 0
    flags = CURRENT_FAILED if cause == "failed reading" else 0
    rig.tick(fresh=False, allowed=cause != "fault", equalize=cause != "no equalizing", flags=flags)
    assert rig.duty == [0, 0]
    assert not any(rig.balancer.current_ua)


def test_a_stray_cell_stops_it():
    rig = ring(UNEVEN).tick()
    rig.socs[4] = 0.3
    assert rig.tick().duty == [0, 0]


def test_a_heavy_charge_pauses_it_as_a_heavy_load_does():
    rig = ring(UNEVEN).tick()
    rig.pack.current_a = 3.1
    assert rig.tick(fresh=False).duty == [0, 0]


def test_after_heat_it_waits_until_the_cells_are_five_degrees_cooler():
    rig = ring(UNEVEN)
    seen = []
    for rig.temps[0] in (49, 51, 47, 44):
        seen.append(any(rig.tick().duty))
    assert seen == [True, False, False, True]


def test_a_refused_module_must_come_well_inside_the_limit():
    rig = ring(UNEVEN)
    seen = []
    for spread_v in (0.29, 0.31, 0.29, 0.25):
        rig.volts = {0: 3.7, 1: 3.7 + spread_v, 2: 3.8}
        seen.append(rig.tick().balancer.refused_module)
    assert seen == [0, 1, 1, 0]


def test_it_starts_softly_and_again_after_a_save():
    rig = ring(UNEVEN, tick_ms=100).tick()  # the ring decides in the second tick
    ramp = [0.035 * tick for tick in range(1, 21)]
    assert [rig.tick().duty[0] for _ in ramp] == pytest.approx(ramp, abs=0.001)
    assert rig.tick(fresh=False, flags=SAVED).duty[0] == 0
    assert [rig.tick(fresh=False).duty[0] for _ in ramp] == pytest.approx(ramp, abs=0.001)


def test_pi_does_not_wind_up():
    rig = ring(UNEVEN, "pi", kp_per_mv=0.1, ki_per_mv_h=5, patience_h=100)
    rig.socs = dict(enumerate(UNEVEN))
    rig.pack.current_a = 0.2
    rig.volts = dict(enumerate(by_module([3.86, 3.84])))
    assert rig.run(3).duty == [0.7, 0.3]
    rig.volts = dict(enumerate(by_module([3.849, 3.851])))
    assert rig.tick().duty[0] == 0.3


def test_a_change_of_law_takes_effect_and_off_stops_it():
    rig = ring(UNEVEN).tick()
    seen = []
    for law in ("pi", "off", "flow"):
        rig.config["flyback.law"] = LAWS.index(law)
        rig.balancer.configure(rig.config)
        seen.append([round(duty, 2) for duty in rig.tick().duty])
    assert seen == [[0.7, 0.3], [0, 0], [0.7, 0]]


def test_consensus_without_a_certificate_drives_nothing():
    rig = Rig(UNEVEN, 2, flyback={"law": "consensus"}).tick()
    assert rig.duty == [0, 0]
    assert "[consensus]" in rig.says


@pytest.mark.parametrize(
    "socs",
    [by_module([0.60, 0.64, 0.60, 0.56]), [0.6] * 3 + [0.62, 0.60, 0.58] + [0.6] * 6],
    ids=["sends nothing on", "does not equalize inside"],
)
def test_a_module_that_does_not_respond_is_named_and_stops_the_ring_until_cleared(socs):
    rig = ring(socs)
    rig.pack.dead_equalizers.add(1)
    rig.run(3)
    assert rig.balancer.silent_module == 2
    assert not any(rig.duty)
    assert "does not respond" in rig.says
    rig.balancer.clear()
    assert rig.tick().duty[1] > 0


def test_a_ring_that_gains_nothing_gives_up_and_lets_the_bleeders_work():
    rig = ring(by_module([0.61, 0.59]), "pi", passive={}, kp_per_mv=0, ki_per_mv_h=0, patience_h=1.5)
    assert any(rig.run(1.4).duty)
    assert sum(rig.pack.bled_ah) == 0
    assert not any(rig.run(2).duty)
    assert rig.pack.spread() < 0.005


@pytest.mark.parametrize("mode", ["charge", "voltage"])
def test_nothing_is_bled_that_the_ring_can_move(mode):
    rig = ring([0.63, 0.60, 0.615, 0.57, 0.59, 0.58], passive={"mode": mode}).tick()
    assert "the ring can move" in rig.says
    assert sum(rig.run(12).pack.bled_ah) == 0


def test_a_cell_beyond_the_rings_reach_is_bled_while_the_ring_runs():
    rig = ring([0.72, 0.60, 0.60, 0.54, 0.54, 0.54], passive={}).tick()
    assert rig.bleed == [1, 0, 0, 0, 0, 0]
    assert rig.duty[0] > rig.duty[1]
    rig.run(12)
    assert rig.pack.spread() < 0.008
    assert rig.pack.bled_ah[0] < 0.04 * 3


def test_with_the_ring_off_the_bleeders_do_it_all():
    assert ring(UNEVEN, "off", passive={}).tick().bleed == [1, 1, 1, 0, 0, 0]


def test_the_time_left_is_about_right():
    rig = ring(by_module([0.615, 0.585])).tick()
    words = rig.balancer.describe()
    rig.run(3, until=lambda: not any(rig.duty))
    assert int(words.split()[-3]) == pytest.approx(rig.pack.time_s / 60, rel=0.15)


@EVERY_LAW
def test_its_public_state_is_all_that_it_needs_to_carry_on(law):
    socs = [0.72, 0.60, 0.61, 0.54, 0.55, 0.54]
    first, second = (ring(socs, law, passive={"fan_w": 1}) for _ in range(2))
    first.run(0.3)
    second.pack = copy.deepcopy(first.pack)
    copy_public(first.balancer, second.balancer)
    second.balancer.configure(second.config)
    for _ in range(100):
        assert first.tick().balancer.current_ua == second.tick().balancer.current_ua


def copy_public(source, target):
    for name, value in vars(source).items():
        if name.startswith("_"):
            continue
        if isinstance(value, int):
            setattr(target, name, value)
        elif isinstance(value, array | bytearray):
            getattr(target, name)[:] = value
        else:
            copy_public(value, getattr(target, name))
