"""The linked firmware must do exactly what its sources do."""

import pytest

from tests.hardware.rig import wired
from ubms_host.device.bundle import sources
from ubms_host.device.linker import link
from ubms_host.sim.terminal import Terminal
from ubms_host.sim.virtual import VirtualBoard
from ubms_host.sim.virtual.board import source_files

COMMANDS = (
    "help",
    "status",
    "cells",
    "get",
    "set charge_a 1",
    "save",
    "faults",
    "events",
    "clear",
    "power 5",
)


def linked(**modules):
    texts = link({f"ubms/{name}.py": text.encode() for name, text in modules.items()})
    return {path[5:-3]: text.decode() for path, text in texts.items()}


def test_a_constant_is_folded_into_other_modules_by_name_and_by_attribute():
    texts = linked(
        limits="LOW = const(-3)\nHIGH = const(LOW * -2)\n",
        user="from ubms import limits\nfrom ubms.limits import LOW\nspan = limits.HIGH - LOW**2\n",
    )
    names = {}
    exec(texts["user"], names)
    assert names["span"] == -3
    assert not texts["limits"].strip()


def test_each_statement_stays_on_its_line():
    source = '"""Words."""\n\n\ndef fail():\n    """More\n    words."""\n    # why\n    raise ValueError\n'
    assert linked(module=source)["module"].splitlines()[7].strip() == "raise ValueError"


def test_a_subclass_in_another_module_shares_its_parents_private_attributes():
    texts = linked(
        parent="class Parent:\n    def __init__(self):\n        self._kept, self._also = 1, 2\n",
        child="class Child(Parent):\n    def get(self):\n        self._own = 3\n        return self._also, self._kept\n",
    )
    names = {}
    exec(texts["parent"] + texts["child"], names)
    assert names["Child"]().get() == (2, 1)


def test_an_argument_that_is_given_by_keyword_keeps_its_name():
    texts = linked(module="def less(first, second):\n    return first - second\nfound = less(5, second=2)\n")
    names = {}
    exec(texts["module"], names)
    assert names["found"] == 3
    assert "first" not in texts["module"]


def session(name, change_files):
    board, wiring = wired(name, noise_v=2e-4)
    with VirtualBoard(board, wiring, change_files(source_files(board))) as virtual:
        terminal = Terminal(virtual)
        for demand_a in (0, -2, 1):
            wiring.demand_a = demand_a
            terminal.record(2.5)
        wiring.devices[-1].harness.open_pins = {2}
        wiring.sensor_c[0] = 70
        terminal.record(6)
        terminal.stop_recording()
        answers = [terminal.ask(command) for command in COMMANDS]
        assert not virtual.crashes
        return terminal.recording, answers, virtual.storage.backup, virtual.storage.files.get("ubms.state")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pico-6s", "pyboard-16s", "pico-168s"])
def test_the_linked_firmware_records_answers_and_saves_the_same_bytes(name):
    program = link({path: source.read_bytes() for path, source in sources().items()})
    as_written = session(name, lambda files: files)
    assert len(as_written[0]) > 20_000
    assert session(name, lambda files: files | program) == as_written
