import ast
import sys
from dataclasses import replace

import pytest

from tests.device.bench import wait_until, wire
from tests.runtimes.unix_port import run_micropython
from ubms.selftest import checksums
from ubms_host.config.board import load_board, shipped_boards
from ubms_host.device.selftest import Measured, judge, judge_memory
from ubms_host.sim.virtual import VirtualBoard
from ubms_host.sim.virtual.board import source_files

SURVEY = b"""
import time
from ubms import config, selftest
with open("ubms.cfg", "rb") as file:
    found = selftest.survey(config.decode(file.read()), time)
with open("found", "wb") as file:
    file.write(repr(found).encode())
"""


def measure(name="pico-6s", defect=lambda wiring: None):
    """Survey the modelled chips, and see that no output is on at any millisecond of it."""
    board, wiring = wire(name)
    defect(wiring)
    with VirtualBoard(board, wiring, source_files(board) | {"main.py": SURVEY}) as virtual:
        while not virtual.at_prompt:
            virtual.run(0.001)
            assert wiring.all_off()
    assert not virtual.crashes
    survey = ast.literal_eval(bytes(virtual.storage.files["found"]).decode())
    return Measured(board.config(), checksums(board.config())[0], 3000, survey)


def failures(measured):
    return {check.name: check.words for check in judge(measured) if not check.passed}


@pytest.fixture(scope="module")
def sound():
    return measure()


def test_sound_boards_pass(sound):
    assert failures(sound) == {}
    assert failures(measure("pyboard-16s")) == {}


@pytest.mark.parametrize(
    ("defect", "check", "words"),
    [
        (lambda wiring: setattr(wiring.chain, "connected", 0), "monitors", "monitor_link, monitor 1"),
        (
            lambda wiring: wiring.devices[0].harness.open_pins.add(2),
            "monitors",
            "open_wire, monitor 1 pin C2",
        ),
        (lambda wiring: wiring.devices[0].adc.failing.add("CVST"), "monitors", "monitor_self_test"),
        (lambda wiring: wiring.devices[0].adc.gpio_held_v.update({2: 0}), "sensors", "number 2"),
        (lambda wiring: setattr(wiring.ina228, "present", False), "current", "SDA"),
    ],
)
def test_a_defect_is_named_and_the_kernels_are_not_blamed(defect, check, words):
    found = failures(measure(defect=defect))
    assert words in found[check]
    assert "kernels" not in found


def test_a_part_that_computes_otherwise_is_named(sound):
    wrong = replace(sound, sums=sound.sums | {"estimator": sound.sums["estimator"] ^ 1})
    assert "in: estimator." in failures(wrong)["kernels"]


def test_a_driver_that_reads_the_same_replies_otherwise_is_named(sound):
    tapped = sound.survey["tapped"]
    first, *others = tapped["cell_100uv"]
    assert 35_000 < first < 42_000
    wrong = replace(sound, survey=sound.survey | {"tapped": tapped | {"cell_100uv": [first + 1, *others]}})
    assert "in: monitor driver." in failures(wrong)["kernels"]


def test_a_tick_that_does_not_fit_and_a_full_heap_fail(sound):
    assert list(failures(replace(sound, deciding_us=99_000))) == ["tick"]
    assert not judge_memory("faults     none\nmemory     30 KB free").passed
    assert judge_memory("faults     none\nmemory     70 KB free").passed


def test_the_made_up_inputs_reach_the_filter_and_each_way_of_balancing():
    reached = set()
    config = load_board("pico-6s").config()

    def note(frame, *_):
        if frame.f_code.co_name not in ("<module>", "__init__", "configure", "reset"):
            reached.add(frame.f_globals.get("__name__"))

    sys.setprofile(note)
    try:
        checksums(config)
    finally:
        sys.setprofile(None)
    parts = ("soc", "resistance", "limits", "protection", "passive", "bleeders", "flow", "pi", "converter")
    assert {f"ubms.core.{part}" for part in parts} <= reached


@pytest.mark.parametrize("name", shipped_boards())
def test_micropython_gives_the_hosts_checksums(name, tmp_path):
    board = load_board(name)
    (tmp_path / "ubms.cfg").write_bytes(board.compile())
    script = (
        "import sys\nfrom ubms import config, selftest\n"
        "print(selftest.checksums(config.decode(open(sys.argv[1], 'rb').read()))[0])"
    )
    assert (
        ast.literal_eval(run_micropython(script, tmp_path / "ubms.cfg").stdout)
        == checksums(board.config())[0]
    )


def test_a_board_without_ubms_is_told_to_be_flashed(plug, ubms):
    status, _, complaint = ubms("selftest", "--port", plug().port)
    assert (status, "Run ubms flash first" in complaint) == (1, True)


def test_a_simulated_board_with_no_repl_refuses_a_self_test_and_runs_on(bench, ubms):
    bench.plug_in("pico-6s")
    status, _, errors = ubms("selftest", "--port", bench.port, "--timeout", 20)
    assert status == 1 and "--runtime pico" in errors
    wait_until(lambda: bench.board.app)
