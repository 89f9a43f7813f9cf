import ast
import json
from pathlib import Path

import pytest

from ubms_host import sim
from ubms_host.sim import scenario, steps
from ubms_host.sim.defects import DEFECTS

SAMPLE = Path(__file__).parents[1] / "samples" / "scenario-v1.toml"
MANUAL = Path(__file__).parents[2] / "docs" / "simulator.md"
BOARD = 'board = "pico-6s"\n'
REST = 'steps = [{do = "rest", seconds = 1}]\n'


def step(keys):
    return f"{BOARD}steps = [{{{keys}}}]\n"


def test_a_version_1_scenario_runs(ubms):
    status, output, _ = ubms("sim", SAMPLE, "--json")
    result = json.loads(output)
    assert (status, result["law"], result["duration_s"]) == (0, "pi", 2 * 150 + 300)
    assert result["cells"][4]["capacity_ah"] == pytest.approx(0.9 * 2.778, rel=0.01)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_scenario_saved_on_windows_reads_the_same(tmp_path, encoding):
    copy = tmp_path / "saved.toml"
    copy.write_text(SAMPLE.read_text(), encoding, newline="\r\n")
    assert scenario.load_scenario(copy).file == scenario.load_scenario(SAMPLE).file


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "board: missing"),
        ("version = 2\n" + BOARD + REST, "Upgrade ubms"),
        ("board = 6\n" + REST, "board: give a board's name"),
        ('board = "pico-7s"\n' + REST, "one of: pico-168s"),
        (BOARD + "steps = []", "steps:"),
        (BOARD + REST + "[cells]\nsoc = 50", "cells.soc: unknown key. Did you mean soc_pct?"),
        (BOARD + REST + "[cells]\nsoc_pct = [1, 2, 3, 4]", "one for each of the 6 cells"),
        (BOARD + REST + "[cells]\nsoc_pct = nan", "cells.soc_pct"),
        (BOARD + REST + "[cells]\nodd = [{cell = 7}]", "cells.odd[1].cell: there is no cell 7"),
        (BOARD + REST + "[set]\npassive.bleed_ohms = 10", "Did you mean bleed_ohm?"),
        (BOARD + 'runtime = "cpython"\n' + REST + "[sensors]\ndelay_s = 1", "only the direct runtime"),
        (step('do = "nap", seconds = 1'), "steps[1].do: should be 'rest'"),
        (step('do = "rest"'), "needs exactly one of seconds, minutes, hours"),
        (step('do = "rest", hours = 1e6'), "raise tick_ms"),
        (step('do = "rest", hours = 1, c_rate = 1'), "a rest step takes no c_rate"),
        (step('do = "charge", hours = 1, c_rate = 1, current_a = 1'), "exactly one of current_a, c_rate"),
        (step('do = "discharge", hours = 1, current_a = -1'), "current_a: should be greater than 0"),
        (step('do = "rest", hours = 1, until = {fault = "fire"}'), "there is no fault 'fire'"),
        (step('do = "pulses", c_rates = [1], pulse_s = 0.01, rest_s = 1'), "shorter than a tick"),
        (step('do = "inject", defect = "rust"'), "Give one of: dead_cell"),
        (step('do = "inject", defect = "leak", value = 1'), "give its cell"),
        (step('do = "inject", defect = "leak", cell = 1'), "needs a value"),
        (step('do = "inject", defect = "dead_equalizer", module = 3'), "there is no module 3"),
        (step('do = "command", line = "maintenance"'), "would end the run"),
        (step('do = "command", line = "help\\rmaintenance"'), "one line of plain ASCII"),
        (step('do = "repeat", times = 1000000000, steps = [{do = "command", line = "help"}]'), "Lower times"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_place(ubms, tmp_path, text, message):
    path = tmp_path / "mine.toml"
    path.write_text(text)
    status, output, errors = ubms("sim", path)
    assert (status, output) == (2, "")
    assert "mine.toml" in errors
    assert message in errors


def test_a_board_file_is_found_beside_its_scenario(tmp_path):
    (tmp_path / "rig.toml").write_text('name = "rig"\n[pack]\ncell = "a123-26650"\ncells_per_module = 4\n')
    (tmp_path / "mine.toml").write_text('board = "rig.toml"\n' + REST)
    assert scenario.load_scenario(tmp_path / "mine.toml").board.pack.cells == 4


def test_a_change_reaches_the_scenario_or_its_board():
    changed = scenario.load_scenario(SAMPLE, {"steps.1.times": 5, "cells.ambient_c": 0, "flyback.law": "off"})
    assert (changed.file.steps[0].times, changed.file.cells.ambient_c) == (5, 0)
    assert changed.board.flyback.law == "off"


@pytest.mark.parametrize("name", ["demo", "flyback-rig", "bus-charge", "pulse-test"])
def test_in_real_time_a_scenario_has_the_whole_firmware_at_its_boards_own_tick(name):
    served = scenario.load_scenario(name, real_time=True)
    assert (served.file.runtime, served.board.mcu, served.board.tick_ms) == ("cpython", "rp2040", 100)


def test_the_manual_names_every_key_defect_and_shipped_scenario():
    models = (scenario.ScenarioFile, scenario.Cells, scenario.OddCell, scenario.Sensors, scenario.Goal)
    names = [name for model in (*models, steps.Step, steps.Until) for name in model.model_fields]
    text = MANUAL.read_text().replace("`[[", "`").replace("`[", "`").replace("]]`", "`").replace("]`", "`")
    assert [name for name in (*names, *DEFECTS, *scenario.SHIPPED) if f"`{name}`" not in text] == []


@pytest.mark.parametrize("module", ["chemistry", "cells", "flyback", "pack"])
def test_the_physics_imports_nothing_of_the_firmware_or_its_profiles(module):
    tree = ast.parse((Path(sim.__file__).parent / f"{module}.py").read_text())
    imported = [node.module for node in tree.body if isinstance(node, ast.ImportFrom)]
    imported += [name.name for node in tree.body if isinstance(node, ast.Import) for name in node.names]
    assert [name for name in imported if name.startswith("ubms") and ".sim." not in name] == []
