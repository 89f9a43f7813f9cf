"""The shipped scenarios through the whole core and noisy sensors, judged by the true pack."""

from array import array

import pytest

from bench.balancing import (
    ALWAYS_BLEED,
    AT_REST,
    DELAYED_CONSENSUS,
    HALF_MINUTE,
    TUNED_PI,
    bled_vs_needed,
    bleed_only,
    hours_to_one_point,
    pass_current,
    rest,
    run,
)
from ubms.core import State
from ubms_host.config.board import load_board
from ubms_host.sim.direct import DirectBoard
from ubms_host.sim.pack import make_pack

pytestmark = pytest.mark.slow
NMC, LFP = "lg-18650hg2", "a123-26650"
TEN_SECONDS = {"tick_ms": 10_000, "estimate_s": 10}


@pytest.fixture(scope="module")
def bleeding_alone():
    return run("flyback-rig", TEN_SECONDS | {"flyback.law": "off"})


@pytest.mark.parametrize("law", ["flow", "pi"])
def test_the_papers_rig_ends_within_a_point_for_under_a_quarter_of_the_loss(law, bleeding_alone):
    result = run("flyback-rig", TEN_SECONDS | {"flyback.law": law})
    assert max(result["true_spread_pct"], bleeding_alone["true_spread_pct"]) <= 1
    assert not result["still_balancing"]
    assert result["energy_lost_wh"] < bleeding_alone["energy_lost_wh"] / 4
    assert (result["faults"], result["transformer_unreset_s"]) == ([], 0)


def test_flow_beats_a_tuned_pi_on_a_long_ring():
    assert hours_to_one_point({}) < hours_to_one_point(TUNED_PI)


def test_consensus_balances_the_long_ring_at_its_certified_delay():
    # At this tick the board itself takes 80 s of the certified 120.
    slower = {"tick_ms": 20_000, "estimate_s": 20, "sensors.delay_s": 40}
    result = run("ring-14", DELAYED_CONSENSUS | slower)
    assert result["true_spread_pct"] <= 1
    assert (result["still_balancing"], result["energy_bled_wh"], result["faults"]) == (False, 0, [])


def test_the_filters_do_not_hide_a_dead_equalizer():
    dead = {"do": "inject", "defect": "dead_equalizer", "module": 1}
    result = run("flyback-rig", TEN_SECONDS | AT_REST | {"cells.soc_pct": [62, 57], "steps": [dead, rest(4)]})
    assert "equalizer_silent" in [fault["name"] for fault in result["faults"]] + result["warnings"]


def test_the_bus_charges_as_soon_as_with_no_balancing_and_ends_as_even_as_with_constant_bleeding():
    none, always, agent = (
        run("bus-charge", HALF_MINUTE | changes)
        for changes in ({"passive.mode": "off"}, ALWAYS_BLEED, {"passive.fan_as_load": False})
    )
    assert agent["time_to_soc_s"] <= none["time_to_soc_s"]
    assert agent["true_spread_pct"] <= always["true_spread_pct"] + 0.5 < none["true_spread_pct"]
    assert agent["energy_lost_wh"] < always["energy_lost_wh"]


@pytest.mark.parametrize("mode", ["charge", "voltage"])
def test_a_dead_cell_does_not_have_the_bus_bled_down_to_it(mode):
    dead = {"cells.odd": [{"cell": 50, "dead_v": 3.0}], "steps.2.follow_limits": False}
    result = run("bus-charge", HALF_MINUTE | dead | {"passive.mode": mode})
    assert result["true_soc_pct"] > 80
    assert max(cell["bled_pct"] for cell in result["cells"]) <= 1


@pytest.mark.parametrize("cell", [NMC, LFP])
def test_charge_mode_bleeds_little_more_than_had_to_go(cell):
    ratio, spread_pct = bled_vs_needed(cell, seed=0)
    assert ratio <= 1.15
    assert spread_pct <= 1


@pytest.mark.parametrize("c_rate", [0.3, 1])
def test_equal_cells_of_unequal_resistance_are_left_alone_under_load_where_voltage_mode_is_misled(c_rate):
    cells = {"soc_pct": 25, "capacity_spread_pct": 0, "resistance_spread_pct": 25}
    steps = [
        rest(0.1),
        pass_current(c_rate, 0.6 / c_rate),
        rest(1),
        pass_current(-c_rate, 0.5 / c_rate),
        rest(1),
    ]
    assert bleed_only(NMC, cells, steps, {})["energy_bled_wh"] == 0
    assert bleed_only(NMC, cells, steps, {"passive.mode": "voltage"})["energy_bled_wh"] > 0.5


def test_a_restart_just_after_a_load_does_not_have_cells_bled_for_their_resistance():
    board = load_board("pico-6s", overrides={"flyback.law": "off"})
    board = board.model_copy(update={"tick_ms": 5000, "estimate_s": 5})
    direct = DirectBoard(board, make_pack(board, soc=0.3, seed=1, resistance_spread=0.25))
    for amperes in [0] * 60 + [3] * 360:
        direct.tick(amperes)
    saved = array("i", [word for piece in direct.state.estimator.saved() for word in piece])
    direct.state = State(board.config())
    direct.outputs = direct.state.outputs
    assert direct.state.estimator.restore(saved)
    for _ in range(1440):
        direct.tick(0)
    assert direct.pack.spread() < 0.006
    assert max(direct.pack.bled_ah) < 0.01 * 3


@pytest.mark.parametrize("soc_pct", [35, 45, 55, 70, 85])
def test_lfp_cells_that_differ_only_by_noise_are_left_alone(soc_pct):
    sensors = {"sensors": {"voltage_noise_mv": 0.5, "voltage_offset_mv": 1.2}}
    result = bleed_only(LFP, {"soc_pct": soc_pct}, [rest(6)], sensors)
    assert (result["energy_bled_wh"], result["faults"]) == (0, [])


def test_an_uneven_pico_6s_bleeds_its_high_cell_and_drives_the_high_module_within_three_seconds():
    board = load_board("pico-6s")
    direct = DirectBoard(board, make_pack(board, soc=[0.57, 0.5, 0.5, 0.5, 0.5, 0.5]))
    for _ in range(30):
        direct.tick(0)
    assert list(direct.outputs.bleed) == [1, 0, 0, 0, 0, 0]
    assert direct.outputs.duty[0] > direct.outputs.duty[1]
