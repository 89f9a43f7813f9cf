import csv
import json
import re
import signal
import subprocess
import sys

import pytest
import serial

from ubms_host.sim.scenario import SHIPPED

BRIEF = ("--set", 'steps=[{do = "charge", c_rate = 0.5, seconds = 30}]')


def test_with_no_scenario_it_lists_the_shipped_ones(ubms):
    status, output, _ = ubms("sim")
    assert status == 0
    assert all(re.search(rf"^{name} +\w", output, re.MULTILINE) for name in SHIPPED)


@pytest.mark.parametrize("name", ["demo", "flyback-rig", "ring-14", "bus-charge", "pulse-test"])
def test_a_shipped_scenario_starts_and_prints_json_alone(ubms, name):
    status, output, errors = ubms("sim", name, "--json", *BRIEF)
    assert status == 0
    assert {"true_spread_pct", "time_to_balance_s", "energy_moved_wh", "energy_lost_wh"} < set(
        json.loads(output)
    )
    assert "100 %" in errors


def test_a_seed_gives_the_same_run_again(ubms):
    first, again, other = (ubms("sim", "demo", "--json", "--seed", seed, *BRIEF)[1] for seed in (4, 4, 5))
    assert first == again
    assert json.loads(first)["cells"] != json.loads(other)["cells"]


def test_law_and_mode_reach_the_firmware(ubms):
    ask = 'steps=[{do = "command", line = "get"}]'
    output = ubms("sim", "demo", "--law", "pi", "--mode", "voltage", "--set", ask)[1]
    assert re.search(r"flyback_law +pi ", output)
    assert re.search(r"passive_mode +voltage ", output)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere"], "no such scenario. Give a file, or one of: bus-charge"),
        (["demo", "--law", "magic"], "flyback.law: should be"),
        (["demo", "--set", "board=pico-168s", "--law", "pi"], "has no [flyback] table"),
        (["demo", "--runtime", "java"], "runtime: should be"),
        (["demo", "--set", "hours"], "write KEY=VALUE"),
        (["demo", "--set", "steps.9.hours=1"], "has no steps.9.hours"),
        (["demo", "--record", "no/such/folder/x.ubms"], "in a folder that exists"),
        (["demo", "--serve", "--json"], "--serve takes no"),
        (["demo", "--speed", "5"], "--speed is for --serve"),
        (["ring-14", "--serve"], "has no mcu"),
        (["storage-converter", "--law", "pi"], "takes only --json"),
        (["storage-converter", "--speed", "2"], "takes only --json"),
        (["demo", "--record", "."], "cannot be written"),
    ],
)
def test_a_wrong_argument_is_refused_with_its_mend(ubms, arguments, message):
    status, output, errors = ubms("sim", *arguments)
    assert (status, output) == (2, "")
    assert message in errors


def test_the_list_of_scenarios_can_be_json(ubms):
    assert list(json.loads(ubms("sim", "--json")[1])) == list(SHIPPED)


def test_columns_are_refused_for_a_recording(ubms, tmp_path):
    assert ubms("sim", "demo", "--record", tmp_path / "x.ubms", *BRIEF)[0] == 0
    status, _, errors = ubms("replay", tmp_path / "x.ubms", "--columns", "time=1")
    assert status == 2 and "Leave out --columns" in errors


def test_a_recording_is_replaced_only_when_asked(ubms, tmp_path):
    path = tmp_path / "field.ubms"
    path.write_text("precious")
    assert ubms("sim", "demo", "--record", path, *BRIEF)[0] == 2
    assert path.read_text() == "precious"
    assert ubms("sim", "demo", "--record", path, "--overwrite", *BRIEF)[0] == 0
    assert ubms("replay", path)[0] == 0


def test_a_description_stays_text_in_the_terminal(ubms):
    output = ubms("sim", "demo", "--set", 'description="[red]a\\u001b[2Jb"', *BRIEF)[1]
    assert output.startswith("demo: [red]ab\n")


@pytest.mark.slow
def test_the_demo_charges_and_balances_its_pack_and_replays_exactly(ubms, tmp_path):
    recording = tmp_path / "demo.ubms"
    result = json.loads(ubms("sim", "demo", "--json", "--record", recording)[1])
    assert result["start_spread_pct"] > 5
    assert result["true_spread_pct"] <= 1
    assert result["true_soc_pct"] > result["start_soc_pct"] + 30
    assert result["energy_moved_wh"] > result["energy_bled_wh"] > 0
    assert result["soc_rmse_pct"] < 2
    assert (result["faults"], result["still_balancing"]) == ([], False)
    status, output, _ = ubms("replay", recording)
    assert status == 0
    assert "Every integer matches" in output


@pytest.mark.slow
def test_screening_a_recorded_pulse_test_leaves_out_the_planted_weak_cells(ubms, tmp_path):
    recording, picks = tmp_path / "pulses.ubms", tmp_path / "picks.csv"
    assert ubms("sim", "pulse-test", "--record", recording)[0] == 0
    assert ubms("screen", recording, "--pick", 9, "--csv", picks)[0] == 0
    with picks.open(encoding="utf-8-sig") as file:
        assert sorted(int(row["cell"]) for row in csv.DictReader(file) if row["picked"] == "0") == [4, 7, 11]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_served_scenario_answers_on_its_serial_port_until_ctrl_c():
    launch = (
        "import signal; signal.signal(2, signal.default_int_handler); from ubms_host.cli import main; main()"
    )
    charge = 'steps=[{do = "charge", current_a = 1.25, hours = 1, follow_limits = true}]'
    arguments = [
        "sim",
        "demo",
        "--serve",
        "--speed",
        "10",
        "--set",
        charge,
        "--set",
        "sensors.current_noise_ma=0",
    ]
    with subprocess.Popen(
        [sys.executable, "-c", launch, *arguments], stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            with serial.Serial(re.search(r"/dev/\S+\d", server.stdout.readline())[0], timeout=60) as port:
                for _ in range(300):
                    port.write(b"status\r")
                    if b"1.25 A" in (said := port.read_until(b"ubms> ")):
                        break
            assert b"1.25 A" in said
        finally:
            server.send_signal(signal.SIGINT)
            server.communicate()
    assert server.returncode == 0
