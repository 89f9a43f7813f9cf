import random

import pytest

from tests.balancing.rig import Rig
from ubms.core.balancer import Balancer
from ubms.sample import CURRENT_FAILED, FAILED
from ubms_host.config.units import to_dk
from ubms_host.sim.chemistry import LFP

MODES = pytest.mark.parametrize("mode", ["charge", "voltage"])
FANS = {"fan_w": 1.2}


def passive(socs, modules=1, capacities=None, **keys):
    return Rig(socs, modules, capacities, passive=keys)


@MODES
def test_the_high_cell_alone_is_bled_and_then_left(mode):
    rig = passive([0.90, 0.94, 0.90, 0.90], mode=mode).tick()
    assert rig.bleed == [0, 1, 0, 0]
    rig.run(2)
    assert rig.pack.spread() < 0.008
    assert rig.bleed == [0] * 4
    assert "even" in rig.says


@pytest.mark.parametrize(
    ("mode", "capacity_ah", "low"), [("voltage", 1, 0.9), ("voltage", 0.5, 0.5), ("charge", 0.15, 0.9)]
)
def test_a_long_period_does_not_have_the_cells_bled_past_each_other_in_turn(mode, capacity_ah, low):
    # In a minute a resistor takes 2.1 mAh: 0.2, 0.4 and 1.4 points, which the default goals cannot resolve.
    socs = [low + excess for excess in (0, 0.03, 0.012, 0.021)]
    rig = Rig(socs, passive={"mode": mode}, tick_ms=60_000, capacity_ah=capacity_ah).run(6)
    assert rig.pack.bled_ah[0] == 0
    assert rig.pack.spread() < 0.025
    assert rig.bleed == [0] * 4
    assert "even" in rig.says


@MODES
def test_an_equal_pack_at_4_1_volts_is_not_bled(mode):
    assert sum(passive([0.91] * 6, mode=mode).run(0.5).pack.bled_ah) == 0


@MODES
def test_charging_comes_first_below_ten_percent(mode):
    rig = passive([0.08, 0.12, 0.17], mode=mode).tick()
    assert rig.bleed == [0, 0, 0]
    assert "charging comes first" in rig.says
    rig.pack.current_a = 0.3
    assert not any(rig.run(0.15).bleed)
    assert rig.run(0.4).bleed[2] == 1


def test_cells_of_unequal_capacity_meet_at_the_top():
    rig = passive([0.7, 0.7, 0.7], capacities=[3.0, 2.7, 2.85]).tick()
    assert rig.bleed == [0, 1, 0]
    rig.pack.current_a = 0.15
    rig.run(7, until=lambda: rig.pack.soc(0) >= 0.995)
    rig.pack.current_a = 0
    rig.run(1)
    # The first cell had room for 0.9 Ah, and the others for 0.81 and 0.855.
    assert rig.pack.bled_ah == pytest.approx([0, 0.09, 0.045], abs=0.009)
    assert rig.pack.spread() < 0.003


def test_it_waits_while_the_estimates_are_less_sure_than_the_difference():
    rig = passive([0.50, 0.53, 0.50])
    rig.estimator.sigmas[0] = 50_000 // 8
    assert rig.tick().bleed == [0, 0, 0]
    assert "doubt" in rig.says
    rig.estimator.sigmas[0] = 5_000 // 8
    assert rig.tick().bleed == [0, 1, 0]


def test_an_estimate_that_wavers_at_the_threshold_does_not_chatter():
    rig = passive([0.95, 0.95])
    seen = []
    for wobble in (0.012, 0.005) * 10:
        rig.socs = {0: 0.95, 1: 0.95 + wobble}
        seen.append(rig.tick().bleed[1])
    assert seen == [1] * 20


@MODES
def test_a_module_keeps_its_heat_budget_and_serves_its_highest_cells_first(mode):
    # A resistor makes 4.2^2 / 33 = 0.53 W, so 1.2 W allows two.
    rig = passive([0.50, 0.53, 0.56, 0.54, 0.52, 0.50, 0.55, 0.50], 2, mode=mode, max_module_w=1.2).tick()
    assert rig.bleed == [0, 0, 1, 1, 1, 0, 1, 0]


@MODES
def test_a_channel_that_reads_high_for_good_ends_at_the_cap_until_cleared(mode):
    rig = passive([0.6] * 4, mode=mode, max_bleed_pct=3)
    rig.volts[2], rig.socs[2] = 3.895, 0.655
    rig.run(3)
    assert 0.027 <= rig.pack.bled_ah[2] / 3 <= 0.0301
    assert (rig.bleed, rig.balancer.capped_cell) == ([0] * 4, 3)
    assert "cell 3" in rig.balancer.describe()
    rig.balancer.clear()
    assert rig.tick().bleed == [0, 0, 1, 0]


@pytest.mark.parametrize("rota", [1, 2, 3, 4, 16])
def test_the_cap_holds_for_a_large_cell_that_bleeds_in_one_period_of_several(rota):
    # 118 mA for a second is a 30,000th of this cap of 1 Ah. The account holds 32,767 at most.
    rig = Rig([0.6, 0.65], passive={"max_bleed_pct": 1}, capacity_ah=100, tick_ms=1000).tick()
    bleeders = rig.balancer.passive.bleeders
    seconds_on = second = 0
    while not bleeders.capped_cell:
        second += 1
        bleeders.bleed[1] = second % rota == 0
        seconds_on += bleeders.bleed[1]
        bleeders.since_refund_ms = 0
        bleeders.draw(rig.sample.cell_100uv, rig.readings, 1000)
    assert seconds_on * 3.8918 / 33 / 3600 == pytest.approx(1, rel=0.01)


def test_the_cap_holds_when_estimates_come_late():
    rig = passive([0.6] * 4, max_bleed_pct=3)
    rig.volts[2], rig.socs[2] = 3.895, 0.655
    for tick in range(1080):
        rig.tick(fresh=tick % 2 == 0)
    assert 0.027 <= rig.pack.bled_ah[2] / 3 <= 0.0301


@pytest.mark.slow
def test_months_of_self_discharge_are_not_taken_for_a_fault():
    rig = Rig([0.9, 0.9], passive={"max_bleed_pct": 1.3}, tick_ms=60_000)
    rig.pack.state.leak_a[0] = 0.02 * 3 / 730  # two points a month
    rig.run(24 * 40)
    assert rig.pack.bled_ah[1] > 0.014 * 3
    assert rig.balancer.capped_cell == 0


@MODES
@pytest.mark.parametrize(
    ("socs", "stray"),
    [([0.6, 0.62, 0.40, 0.61], 3), ([0.1, 0.11] + [0.6] * 10, 1), ([0.4] * 5 + [0.9], 6)],
    ids=["one low", "two low", "one high"],
)
def test_a_cell_far_from_the_rest_stops_it(mode, socs, stray):
    rig = passive(socs, mode=mode).tick()
    assert not any(rig.bleed)
    assert rig.balancer.stray_cell == stray


def test_a_dead_cell_is_named_even_before_its_estimate_falls():
    rig = passive([0.6, 0.6, 0.63])
    rig.volts[1] = 2.0
    assert not any(rig.tick().bleed)
    assert "(cell 2)" in rig.balancer.describe()


def test_a_leaking_cell_is_not_followed_down():
    rig = passive([0.7] * 12)
    rig.pack.state.leak_a[4] = 0.4
    rig.run(3)
    assert rig.balancer.stray_cell == 5
    assert max(rig.pack.bled_ah) < 0.01 * 3


@MODES
def test_a_reading_that_sticks_while_the_pack_charges_is_not_followed_down(mode):
    rig = passive([0.35] * 12, mode=mode)
    rig.volts[4], rig.socs[4] = rig.pack.quiet_voltages()[4], 0.35
    rig.tick().pack.current_a = 0.3
    rig.run(2)
    assert rig.balancer.stray_cell == 5
    assert max(rig.pack.bled_ah) < 0.01 * 3
    rig.volts, rig.socs = {}, {}
    assert rig.tick().balancer.stray_cell == 0


def test_a_cell_of_little_capacity_is_not_taken_for_a_leaking_one():
    rig = passive([0.9] * 6, capacities=[3, 3, 2.5, 3, 3, 3])
    rig.pack.current_a = -1.5
    assert rig.run(1.2, until=lambda: rig.balancer.stray_cell).balancer.stray_cell == 0


def test_hysteresis_in_the_estimate_does_not_end_the_bleeding_early_or_start_it_on_the_others():
    rig = passive([0.90, 0.93, 0.90])
    for _ in range(720):
        rig.socs[1] = 0.93 - 2.5 * (0.93 - rig.pack.soc(1))
        rig.tick()
    assert rig.socs[1] < 0.87
    assert rig.pack.bled_ah[0] == rig.pack.bled_ah[2] == 0
    assert rig.pack.spread() < 0.005


def test_a_pack_that_is_merely_empty_has_no_stray_cell():
    assert passive([0.0, 0.05, 0.07]).tick().balancer.stray_cell == 0


def test_voltage_mode_takes_no_cell_down_to_the_floor():
    rig = passive([0.046, 0.08], mode="voltage", min_soc_pct=0).run(2)
    assert rig.pack.bled_ah[1] > 0
    assert rig.pack.quiet_voltages()[1] > 3.215


@pytest.mark.parametrize("cause", ["hot cell", "hot die", "floor", "failed reading", "fault"])
def test_an_interlock_acts_in_the_very_tick_between_estimates(cause):
    rig = passive([0.6, 0.65, 0.6]).tick()
    assert rig.balancer.current_ua[1] == pytest.approx(-3.8918 / 33 * 1e6, rel=0.005)
    rig.temps[0] = 50 if cause == "hot cell" else 25
    rig.sample.die_dk = 3582 if cause == "hot die" else 0
    rig.volts = {0: 3.19} if cause == "floor" else {}
    rig.tick(fresh=False, allowed=cause != "fault", flags=CURRENT_FAILED if cause == "failed reading" else 0)
    assert not any(rig.bleed)
    assert not any(rig.balancer.current_ua)


def test_switching_the_mode_off_does_not_wait_for_an_estimate():
    rig = passive([0.6, 0.65]).tick()
    rig.config["passive.mode"] = 0
    rig.balancer.configure(rig.config)
    assert rig.tick(fresh=False).bleed == [0, 0]


def test_it_does_not_go_on_bleeding_when_estimates_stop_coming():
    rig = passive([0.6, 0.65]).tick()
    assert [rig.tick(fresh=False).bleed[1] for _ in range(4)] == [1, 1, 0, 0]


@pytest.mark.parametrize(("watts", "bleeding"), [(1.2, 2), (4.5, 8)])
def test_a_large_pack_decides_over_three_ticks(watts, bleeding):
    socs = [0.70 + 0.004 * (5 * cell % 12) for cell in range(48)]
    rig = Rig(socs, 4, passive={"max_module_w": watts}, tick_ms=100)
    seen = [(rig.tick(fresh=tick == 0).balancer.busy, sum(rig.bleed)) for tick in range(4)]
    assert seen == [(True, 0), (True, 0), (True, 4 * bleeding), (False, 4 * bleeding)]
    assert rig.bleed == [int(5 * cell % 12 >= 12 - bleeding) for cell in range(48)]


@pytest.mark.parametrize("most", range(1, 7))
def test_any_heat_budget_goes_to_the_highest_cells_that_want_it(most):
    chance = random.Random(most)
    for _ in range(20):
        steps = [0, *chance.sample(range(-20, 40), 17)]
        socs = [0.92 + 0.001 * step if step > 0 else 0.90 for step in steps]
        bleed = passive(socs, 3, max_module_w=0.535 * most).tick().bleed
        for first in (0, 6, 12):
            module = socs[first : first + 6]
            highest = sorted(soc for soc in module if soc > 0.9)[-most:]
            assert bleed[first : first + 6] == [int(soc in highest) for soc in module]


@pytest.mark.parametrize("cause", ["hot cell", "floor", "mode off", "voltage mode"])
def test_what_changes_between_the_aim_and_the_decision_is_heeded(cause):
    rig = Rig([0.6, 0.65], passive={}, tick_ms=100).tick().tick(fresh=False)
    rig.temps[0] = 50 if cause == "hot cell" else 25
    rig.volts = {0: 3.19} if cause == "floor" else {}
    rig.config["passive.mode"] = {"mode off": 0, "voltage mode": 2}.get(cause, 1)
    rig.balancer.configure(rig.config)
    assert rig.tick(fresh=False).bleed == [0, 0]


def test_no_aim_is_taken_from_a_failed_reading():
    rig = Rig([0.6, 0.6, 0.6], passive={"mode": "voltage"}, tick_ms=100).tick()
    rig.volts = {0: FAILED / 10_000}
    rig.tick(fresh=False).volts = {}
    assert rig.tick(fresh=False).bleed == [0, 0, 0]
    assert rig.balancer.stray_cell == 0


def test_it_stops_in_the_tick_that_the_estimates_are_discarded():
    rig = passive([0.6, 0.65]).tick()
    rig.estimator.ready = False
    assert rig.tick(fresh=False).bleed == [0, 0]


def test_after_a_hot_monitor_it_waits_until_that_is_five_degrees_cooler():
    rig = passive([0.6, 0.65])
    seen = []
    for celsius in (84, 86, 82, 79):
        rig.sample.die_dk = to_dk(celsius)
        seen.append(rig.tick().bleed[1])
    assert seen == [1, 0, 0, 1]


def test_a_fault_does_not_shorten_the_wait_after_heat_or_begin_one():
    rig = passive([0.6, 0.65])
    seen = []
    for rig.temps[0] in (47, 51, 47):
        seen.append(rig.tick().tick(allowed=False).tick().bleed[1])
    assert seen == [1, 0, 0]


def test_the_gate_for_a_low_soc_opens_again_only_a_point_higher():
    rig = passive([0.1, 0.2], mode="voltage")
    seen = []
    for rig.socs[0] in (0.105, 0.099, 0.105, 0.111):
        rig.balancer.clear()
        seen.append(rig.tick().bleed[1])
    assert seen == [1, 0, 0, 1]


def test_after_a_change_of_mode_a_cell_must_show_its_excess_anew():
    rig = passive([0.95, 0.955], mode="voltage").tick()
    assert rig.bleed == [0, 1]
    rig.config["passive.mode"] = 1
    rig.balancer.configure(rig.config)
    assert rig.tick().bleed == [0, 0]


def test_on_a_flat_curve_a_cell_is_bled_only_if_its_voltage_is_plainly_high():
    rig = passive([0.90, 0.98, 0.98])
    rig.config["cell.ocv_100uv"] = [round(LFP.ocv(point / 100) * 10_000) for point in range(101)]
    rig.balancer = Balancer(rig.config)
    rig.volts = {0: 3.33, 1: 3.35, 2: 3.37}
    assert rig.tick().bleed == [0, 0, 1]


def test_a_stray_cell_stays_so_however_doubtful_the_estimates_become():
    rig = passive([0.30, 0.47, 0.47], stray_pct=2)
    rig.socs = {0: 0.445}
    assert rig.tick().balancer.stray_cell == 1
    rig.estimator.sigmas[0] = 100_000 // 8
    assert rig.tick().balancer.stray_cell == 1


def test_after_heat_it_waits_until_the_cells_are_five_degrees_cooler():
    rig = passive([0.6, 0.65])
    seen = []
    for rig.temps[0] in (49, 51, 47, 44):
        seen.append(rig.tick().bleed[1])
    assert seen == [1, 0, 0, 1]


@MODES
def test_a_fan_is_a_load_only_where_the_whole_module_is_high_and_warm(mode):
    rig = passive([0.60, 0.60, 0.65, 0.65, 0.65, 0.60, 0.65, 0.65], 4, mode=mode, **FANS)
    rig.temps = dict.fromkeys(range(7), 30)
    assert list(rig.tick().balancer.fan) == [0, 1, 0, 0]
    assert rig.balancer.current_ua[2] == pytest.approx(-(3.8918 / 33 + 1.2 / (2 * 3.8918)) * 1e6, rel=0.01)


@pytest.mark.parametrize("cause", ["mode off", "hot die"])
def test_a_fan_that_is_a_load_stops_with_the_bleeders_and_one_that_cools_does_not(cause):
    rig = passive([0.60, 0.60, 0.65, 0.65], 2, **FANS)
    rig.temps = {0: 45, 2: 30, 3: 30}
    assert list(rig.tick().balancer.fan) == [1, 1]
    if cause == "mode off":
        rig.config["passive.mode"] = 0
        rig.balancer.configure(rig.config)
    else:
        rig.sample.die_dk = 3582
    assert list(rig.tick(fresh=False).balancer.fan) == [1, 0]
    assert not any(rig.balancer.current_ua[2:])


def test_a_fan_cools_a_hot_module_with_balancing_off():
    rig = passive([0.6] * 4, 2, mode="off", **FANS)
    seen = []
    for rig.temps[3] in (39, 41, 38, 36):
        seen.append(list(rig.tick().balancer.fan))
    assert seen == [[0, 0], [0, 1], [0, 1], [0, 0]]


@pytest.mark.parametrize("cause", ["fault", "failed reading"])
def test_a_cooling_fan_stops_in_the_very_tick_of_a_fault_or_a_failed_reading(cause):
    rig = passive([0.6] * 4, 2, **FANS)
    rig.temps[3] = 45
    assert any(rig.tick().balancer.fan)
    rig.tick(fresh=False, allowed=cause != "fault", flags=CURRENT_FAILED if cause == "failed reading" else 0)
    assert not any(rig.balancer.fan)


def test_what_a_fan_takes_as_a_load_counts_towards_the_cap():
    rig = passive([0.60, 0.60, 0.68, 0.68], 2, max_bleed_pct=3, **FANS)
    rig.temps = dict.fromkeys(range(4), 30)
    assert list(rig.tick().balancer.fan) == [0, 1]
    assert rig.run(2).pack.soc(2) == pytest.approx(0.65, abs=0.002)


@MODES
def test_a_fan_is_no_load_where_a_period_of_it_would_take_more_than_the_excess(mode):
    # 30 W from two cells is 3.7 A, or 2 points in a minute.
    rig = Rig([0.60, 0.60, 0.618, 0.618], 2, passive={"mode": mode, "fan_w": 30}, tick_ms=60_000)
    rig.temps = dict.fromkeys(range(4), 30)
    assert rig.tick().bleed == [0, 0, 1, 1]
    assert not any(rig.balancer.fan)


def test_a_fan_does_not_run_a_pack_below_its_floor():
    rig = passive([0.6] * 4, 2, **FANS)
    rig.temps[3] = 45
    assert any(rig.tick().balancer.fan)
    rig.volts[0] = 3.1
    assert not any(rig.tick(fresh=False).balancer.fan)
    assert not any(rig.tick().balancer.fan)


def test_the_time_left_is_about_right():
    rig = passive([0.90, 0.95]).tick()
    words = rig.balancer.describe()
    rig.run(3, until=lambda: not any(rig.bleed))
    assert words.startswith("bleeders: bleeding 1 cell, about ")
    assert int(words.split()[5]) == pytest.approx(rig.pack.time_s / 60, rel=0.15)


def test_a_board_with_no_balancing_hardware_drives_nothing():
    rig = Rig([0.5, 0.6]).tick()
    assert rig.bleed == [0, 0]
    assert rig.balancer.describe() == "bleeders: off"
