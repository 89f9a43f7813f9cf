"""The converter with the real core supplying its reference, from a simulated pack."""

import json
from pathlib import Path

import pytest

from tests.loop.rig import rig
from ubms_host.config.board import load_board
from ubms_host.sim.converter import Overload, run_overload

__all__ = ["rig"]

SAMPLE = Path(__file__).parents[1] / "samples" / "converter-scenario-1.toml"


@pytest.mark.slow
def test_the_shipped_scenario_meets_the_papers_claims(ubms):
    status, output, _ = ubms("sim", "storage-converter", "--json")
    found = json.loads(output)
    assert status == 0
    assert found["settle_samples"] <= 4
    assert found["power_factor"] >= 0.99
    assert found["link_error_pct"] < 5
    assert found["stable"]
    assert found["trips"] == []

    ran = {(step["inductance_pct"], round(step["from_a"]), round(step["to_a"])) for step in found["steps"]}
    papers = [(10, 5), (3, 5), (-10, -5), (-3, -5)]
    assert ran >= {(inductance_pct, *step) for inductance_pct in (70, 100, 130) for step in papers}
    assert all(step["battery_v"] == pytest.approx(250, rel=0.02) for step in found["steps"])
    charge, discharge = found["overloads"]
    assert 3.58 < charge["cell_max_v"] <= 3.6
    assert 2.5 <= discharge["cell_min_v"] < 2.55


@pytest.mark.parametrize("name", ["pico-6s", "pyboard-16s"])
@pytest.mark.parametrize(("soc_pct", "power_w"), [(99, 100_000), (3, -100_000)])
def test_an_overload_takes_the_worst_cell_near_its_limit_and_no_further(name, soc_pct, power_w):
    board = load_board(name)
    found = run_overload(Overload(soc_pct=soc_pct, power_w=power_w, seconds=300), board)
    assert found.trips == []
    assert found.empty_v <= found.cell_min_v < found.cell_max_v <= found.full_v
    assert min(found.cell_min_v - found.empty_v, found.full_v - found.cell_max_v) < 0.1
    assert 0 < abs(found.final_a) < abs(found.peak_a) <= found.limit_a


def test_a_users_scenario_runs_and_the_core_clips_a_step_to_the_cells_rating(ubms):
    status, output, _ = ubms("sim", SAMPLE)
    rows = [line.split() for line in output.splitlines()[3:6]]
    assert status == 0
    assert [float(row[1]) for row in rows] == pytest.approx([-4, 0, 8], abs=0.3)  # 4 A for each 3 Ah
    assert "Inductance 100 %: stable" in output


def test_an_unstable_design_is_called_so(ubms, tmp_path):
    path = tmp_path / "wrong.toml"
    path.write_text(SAMPLE.read_text().replace("error_pct = 0", "error_pct = 60"))
    assert "Inductance 40 %: NOT stable" in ubms("sim", path)[1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cells = 60", "cells = 96", "battery.cells: the pack reaches 403 V"),
        ("lg-18650hg2", "nothing", "battery: nothing: no such"),
        ("grid_hz = 50", "grid_hz = 400", "converter: grid_hz must be from 45 to 65"),
        ("grid_hz", "grid_hertz", "Did you mean grid_hz?"),
        ("sample_hz = 5000", "sample_hz = 0", "sample_hz must be from"),
        ("[-4, 0, 10]", "[40]", "steps.currents_a: this converter passes 13.0 A at most"),
        ("version = 1", "version = 2", "Upgrade ubms"),
    ],
)
def test_a_wrong_scenario_is_refused_with_its_place_and_mend(ubms, tmp_path, old, new, message):
    path = tmp_path / "wrong.toml"
    path.write_text(SAMPLE.read_text().replace(old, new))
    status, _, errors = ubms("sim", path)
    assert status == 2
    assert str(path) in errors
    assert message in errors


def test_a_command_at_the_console_holds_for_ten_seconds_and_ends_with_the_permission(rig):
    board = rig("pico-6s")
    board.ask("power -20")
    assert board.out.current_ref_ma == pytest.approx(-20_000 / sum(board.pack.voltages()), abs=3)
    board.run(10)
    assert board.out.current_ref_ma == 0

    board.ask("power 20")
    assert board.out.current_ref_ma > 0
    board.wiring.sensor_c[0] = -5
    board.run(3)
    assert (board.tripped, board.out.current_ref_ma) == (["charge_cold"], 0)
