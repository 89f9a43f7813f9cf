import statistics

import pytest
import tomli_w

from ubms_host.config.board import load_board
from ubms_host.replay.opening import open_replay
from ubms_host.sim.direct import DirectBoard
from ubms_host.sim.pack import make_pack
from ubms_host.sim.pico import NO_IMAGE, find_image
from ubms_host.sim.run import simulate
from ubms_host.sim.scenario import Sensors, load_scenario
from ubms_host.sim.unix import has_unix_port

SLOW_TICK = {"tick_ms": 10_000, "estimate_s": 10}
UNBALANCED = {"passive.mode": "off", "flyback.law": "off"}
ALIKE = {"capacity_spread_pct": 0, "self_discharge_pct": 0}


@pytest.fixture
def run(tmp_path):
    def run(*steps, record=None, board="pico-6s", **tables):
        path = tmp_path / "test.toml"
        path.write_text(tomli_w.dumps({"board": board, "steps": steps, **tables}))
        return simulate(load_scenario(path), record)

    return run


def rest(seconds, **until):
    return {"do": "rest", "seconds": seconds, "until": until}


def test_half_c_for_half_an_hour_is_twenty_five_points(run):
    result = run({"do": "discharge", "c_rate": 0.5, "minutes": 30}, set=SLOW_TICK, cells=ALIKE).as_json()
    assert result["true_soc_pct"] == pytest.approx(25)
    assert result["energy_discharged_wh"] == pytest.approx(6 * 3.58 * 2.778 / 4, rel=0.02)


@pytest.mark.parametrize(("board", "volts"), [("pico-6s", 4.1), ("pyboard-16s", 3.5)])
def test_a_charger_holds_its_voltage_while_the_current_tapers(run, board, volts):
    charge = {
        "do": "charge",
        "c_rate": 0.4,
        "hold_cell_v": volts,
        "hours": 3,
        "until": {"below_c_rate": 0.05},
    }
    cells = ALIKE | {"soc_pct": 70, "resistance_spread_pct": 0}
    result = run(rest(60), charge, board=board, set=SLOW_TICK | UNBALANCED, cells=cells)
    assert result.highest_v == pytest.approx(volts, abs=0.03)
    assert result.pack.quiet_voltages()[0] == pytest.approx(volts, abs=0.002)
    assert 0.03 < result.pack.current_a / result.scenario.board.profile.capacity_ah <= 0.05


@pytest.mark.parametrize(
    ("step", "soc_pct"),
    [
        ({"do": "charge", "c_rate": 0.5, "until": {"soc_pct": 60}}, 60),
        ({"do": "charge", "c_rate": 0.5, "until": {"soc_pct": 40}}, 50),
        ({"do": "discharge", "c_rate": 0.5, "until": {"soc_pct": 40}}, 40),
        ({"do": "pattern", "pattern": [[20, -1], [10, 0.5]], "until": {"soc_pct": 45}}, 45),
    ],
)
def test_a_step_ends_at_its_state_of_charge(run, step, soc_pct):
    assert run(step | {"hours": 1}, set=SLOW_TICK).as_json()["true_soc_pct"] == pytest.approx(
        soc_pct, abs=0.3
    )


def test_a_discharge_ends_when_its_lowest_cell_reaches_the_voltage(run):
    step = {"do": "discharge", "c_rate": 1, "hours": 1, "until": {"cell_v": 3.4}}
    assert run(step, set=SLOW_TICK, cells={"soc_spread_pct": 3}).lowest_v == pytest.approx(3.4, abs=0.01)


def test_pulses_repeat_with_their_rests(run):
    pulses = {"do": "pulses", "c_rates": [-2, 1], "pulse_s": 3, "rest_s": 2}
    result = run({"do": "repeat", "times": 4, "steps": [pulses]}, set={"tick_ms": 1000})
    assert result.pack.time_s == 40
    assert result.pack.charge_c == pytest.approx(4 * 3 * -2.778, rel=0.001)


def test_a_load_that_follows_the_limits_does_not_trip_what_one_that_ignores_them_does(run):
    load = {"do": "discharge", "c_rate": 9, "seconds": 10}
    assert list(run(rest(3), load).trips) == ["discharge_overcurrent"]
    obedient = run(rest(3), load | {"follow_limits": True})
    assert not obedient.trips
    assert obedient.pack.current_a < -3


@pytest.mark.parametrize("runtime", ["direct", "cpython"])
@pytest.mark.parametrize(
    ("defect", "value", "fault"),
    [
        ({"defect": "silent_monitors"}, {}, "monitor_link"),
        ({"defect": "silent_current_sensor"}, {}, "current_sensor"),
        ({"defect": "open_thermistor", "sensor": 2}, {}, "temperature_sensor"),
        ({"defect": "open_wire", "cell": 2}, {}, "open_wire"),
        ({"defect": "dead_cell", "cell": 3}, {"value": 2.4}, "cell_undervoltage"),
    ],
)
def test_an_injected_defect_trips_its_fault_until_it_is_mended(run, runtime, defect, value, fault):
    inject, mend = {"do": "inject", **defect, **value}, {"do": "mend", **defect}
    ticks = {"tick_ms": 500}
    result = run(rest(2), inject, rest(120, fault=fault), mend, rest(25), runtime=runtime, set=ticks)
    assert 2 < result.trips[fault].first_s < 120
    assert not result.trips[fault].active


@pytest.mark.parametrize("runtime", ["direct", "cpython"])
def test_a_welded_contactor_is_found_when_it_is_told_to_open(run, runtime):
    defects = [{"do": "inject", "defect": name} for name in ("welded_switch", "silent_monitors")]
    assert "contactor_welded" in run(rest(3), *defects, rest(3), board="pyboard-16s", runtime=runtime).trips


def test_a_leak_and_a_heater_act_on_their_own_cells(run):
    leak = {"do": "inject", "defect": "leak", "cell": 1, "value": 277.8}
    heat = {"do": "inject", "defect": "heat", "cell": 6, "value": 0.5}
    pack = run(leak, heat, rest(1800), set=SLOW_TICK | UNBALANCED, cells=ALIKE).pack
    assert pack.live_socs() == pytest.approx([0.45, *[0.5] * 5], abs=1e-4)
    assert pack.temp_c(4) == pytest.approx(25)
    assert pack.temp_c(5) > 30


def test_a_dead_equalizer_moves_nothing(run):
    tables = {"set": SLOW_TICK | {"passive.mode": "off"}, "cells": {"soc_pct": [53, 50]}}
    dead = [{"do": "inject", "defect": "dead_equalizer", "module": module} for module in (1, 2)]
    assert run(rest(1200), **tables).pack.energy.moved_wh > 0.05
    assert run(*dead, rest(1200), **tables).pack.energy.moved_wh == 0


@pytest.mark.parametrize(
    "runtime",
    [
        "direct",
        "cpython",
        pytest.param(
            "unix",
            marks=[
                pytest.mark.slow,
                pytest.mark.skipif(not has_unix_port(), reason="no MicroPython unix port"),
            ],
        ),
        pytest.param("pico", marks=[pytest.mark.slow, pytest.mark.skipif(not find_image(), reason=NO_IMAGE)]),
    ],
)
def test_each_runtime_obeys_a_command_and_records_a_run_that_replays_exactly(run, runtime, tmp_path):
    recording = tmp_path / "run.ubms"
    steps = [
        rest(1),
        {"do": "command", "line": "set full_v 4.1"},
        {"do": "charge", "current_a": 1, "seconds": 2},
    ]
    with recording.open("wb") as file:
        result = run(*steps, record=file.write, runtime=runtime)
    assert result.console[0] == "ubms> set full_v 4.1"
    assert "4.100 V" in result.console[1]
    assert result.pack.charge_c == pytest.approx(2, abs=0.05)
    assert result.estimated_socs == pytest.approx([0.5] * 6, abs=0.05)

    replay = open_replay(recording)
    currents = [tick.sample.current_ma for tick in replay]
    assert (replay.exact, replay.difference, replay.gaps.count) == (True, None, 0)
    assert max(currents) == pytest.approx(1000, abs=15)


@pytest.mark.slow
def test_both_couplings_balance_a_pack_alike(run):
    tables = {"set": {"tick_ms": 500}, "cells": {"soc_pct": [50, 59, 50, 50, 50, 50]}}
    direct, wired = (run(rest(300), runtime=runtime, **tables).pack for runtime in ("direct", "cpython"))
    assert direct.energy.bled_wh > 0
    assert direct.energy.moved_wh > 0
    assert wired.energy.bled_wh == pytest.approx(direct.energy.bled_wh, rel=0.15)
    assert wired.energy.moved_wh == pytest.approx(direct.energy.moved_wh, rel=0.15)


def test_sensors_have_the_noise_offset_and_delay_that_they_are_given():
    board = load_board("pico-6s", overrides=UNBALANCED)
    sensors = Sensors(voltage_noise_mv=2, voltage_offset_mv=0, current_offset_ma=7, delay_s=1)
    direct = DirectBoard(board, make_pack(board), sensors)
    readings, counted_mc = [], 0
    for _ in range(500):
        direct.tick(0)
        readings.append(direct.sample.cell_100uv[0])
        counted_mc += direct.sample.charge_mc
    assert statistics.stdev(readings) == pytest.approx(20, rel=0.15)
    assert counted_mc == 7 * 50

    dropped = []
    for _ in range(12):
        direct.tick(-5)
        dropped.append(direct.sample.cell_100uv[0] < readings[0] - 500)
    assert dropped == [False] * 10 + [True] * 2
