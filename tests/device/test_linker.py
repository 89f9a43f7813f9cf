"""The linked firmware must do exactly what its sources do."""

from textwrap import dedent

import pytest

from tests.hardware.rig import wired
from tests.runtimes.unix_port import run_micropython
from ubms.link.commands import COMMANDS
from ubms_host.device.bundle import compile_module, linked_sources, target_of
from ubms_host.device.linker import link
from ubms_host.device.linker.interning import intern_keys
from ubms_host.sim.terminal import Terminal
from ubms_host.sim.virtual import VirtualBoard
from ubms_host.sim.virtual.board import source_files

TYPED = (
    *(
        "help",
        "status",
        "cells",
        "get",
        "set charge_a 1",
        "set flyback_law pi",
        "set passive_mode voltage",
        "save",
    ),
    *("faults", "events", "clear", "power 5", "defaults", "keep", "discard", "version", "record off"),
)


def run_linked(**modules):
    """What `main` prints, and the linked text of each file."""
    texts = {f"ubms/{name}.py": dedent(text).encode() for name, text in modules.items()}
    files = link({"ubms/__init__.py": b""} | texts, "rp2")
    with VirtualBoard(*wired(), files | {"main.py": b"from ubms.app import main\nmain()"}) as board:
        board.run(0.1)
        assert not board.crashes
        return board.read().decode().splitlines()[0], {
            path[5:-3]: text.decode() for path, text in files.items()
        }


def test_a_constant_is_folded_into_other_modules_by_name_and_by_attribute():
    printed, texts = run_linked(
        limits="LOW = const(-3)\nHIGH = const(LOW * -2)",
        app="from ubms import limits\nfrom ubms.limits import LOW\ndef main(): print(limits.HIGH - LOW**2)",
    )
    assert printed == "-3"
    assert texts.keys() == {"__init__", "app"}
    assert "LOW" not in texts["app"]


def test_globals_of_one_name_stay_apart_from_each_other_and_from_locals_and_builtins():
    printed, _ = run_linked(
        left="def step(): return 1\ndef total(): return 10\ndef max(): return 100",
        right="def step(): return 2",
        app="""
            from ubms import left
            from ubms.right import step
            def main():
                total = left.total()
                print(left.step(), step(), total, left.max(), max(3, 4))
        """,
    )
    assert printed == "1 2 10 100 4"


def test_a_module_imported_in_a_function_stays_a_file_and_shares_the_rest():
    printed, texts = run_linked(
        shared="SEEN = []",
        late="from ubms import shared\ndef see(): shared.SEEN.append(1)",
        app="from ubms.shared import SEEN\ndef main():\n from ubms import late\n late.see()\n print(SEEN)",
    )
    assert printed == "[1]"
    assert texts.keys() == {"__init__", "app", "late"}


def test_private_attributes_survive_inheritance_and_keywords_keep_their_names():
    printed, texts = run_linked(
        parent="class Parent:\n def __init__(self, first, second): self._kept, self._also = first, second",
        app="""
            from ubms.parent import Parent
            class Child(Parent):
                def get(self):
                    self._own = 3
                    return self._also, self._kept
            def main(): print(Child(1, second=2).get())
        """,
    )
    assert printed == "(2, 1)"
    assert "first" not in texts["app"]
    assert "_kept" not in texts["app"]


def test_only_what_can_no_longer_be_called_is_released():
    printed, texts = run_linked(
        app="""
            def only_at_boot(): return 1
            def behind_a_stored_function(): return 2
            def stored(): return behind_a_stored_function()
            def in_a_generator(): return 3
            def numbers(): yield in_a_generator()
            class Base:
                def __init__(self): self.four = 4
            class Later(Base):
                def __init__(self): super().__init__()
            class Part:
                def __init__(self): self.one, self.call, self.numbers_left = only_at_boot(), stored, numbers()
            def _build(): return Part()
            def _release_setup(): pass
            def main():
                part = _build()
                _release_setup()
                print(part.one, part.call(), next(part.numbers_left), Later().four, isinstance(part, Part))
        """
    )
    assert printed == "1 2 3 4 True"
    assert "only_at_boot = _build = Part.__init__ = None" in texts["app"]


@pytest.mark.parametrize(
    "app", ["import ubms.part", "from ubms import part\nprint(part)", "def f():\n global x"]
)
def test_what_the_linker_cannot_follow_is_refused(app):
    with pytest.raises(ValueError, match=r"linker|as a value"):
        run_linked(part="", app=app)


def session(name, linked):
    board, wiring = wired(name, noise_v=2e-4)
    files = source_files(board)
    if linked:
        files = {path: text for path, text in files.items() if "/" not in path} | linked_sources(
            target_of(board)
        )
    with VirtualBoard(board, wiring, files) as virtual:
        terminal = Terminal(virtual)
        for demand_a in (0, -2, 1):
            wiring.demand_a = demand_a
            terminal.record(2)
        wiring.devices[-1].harness.open_pins = {2}
        wiring.sensor_c[0] = 70
        wiring.ina228.reset()
        wiring.chain.corrupt("RDCV", 0, 5)
        terminal.record(4)
        terminal.stop_recording()
        answers = [terminal.ask(command) for command in TYPED]
        virtual.power_cycle()
        virtual.run(1)
        answers.append(terminal.ask("events"))
        virtual.write(b"maintenance force\r")
        virtual.run(1)
        assert virtual.at_prompt
        assert not virtual.crashes
        return terminal.recording, answers, virtual.storage.backup, virtual.storage.files.get("ubms.state")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pico-6s", "pyboard-16s", "pico-168s"])
def test_the_linked_firmware_records_answers_and_saves_the_same_bytes(name):
    assert {command.split()[0] for command in (*TYPED, "maintenance")} == {row[0] for row in COMMANDS}
    as_written = session(name, linked=False)
    assert len(as_written[0]) > 20_000
    assert session(name, linked=True) == as_written


def test_an_interned_key_is_one_object_with_the_one_that_json_reads(tmp_path):
    source = b"KEY = 'monitor.chip_channels'\nWORDS = 'not a key, and long'"
    compiled = compile_module("keys.py", source, "armv6m")
    (tmp_path / "plain.mpy").write_bytes(compiled)
    (tmp_path / "interned.mpy").write_bytes(intern_keys(compiled, source))
    script = (
        "import json, sys\nsys.path.append(sys.argv[1])\nkeys = __import__(sys.argv[2])\n"
        "print(keys.KEY is json.loads(json.dumps(keys.KEY)), keys.WORDS)"
    )
    assert run_micropython(script, tmp_path, "plain").stdout == "False not a key, and long\n"
    assert run_micropython(script, tmp_path, "interned").stdout == "True not a key, and long\n"


def test_a_swap_stays_in_the_one_form_that_does_not_allocate():
    printed, texts = run_linked(app="def main():\n a, b = 1, (2, 3)\n a, b = b, a\n print(a, b)")
    assert printed == "(2, 3) 1"
    assert "a, b = b, a" in texts["app"]


def test_four_values_are_assigned_one_by_one_unless_one_reads_another():
    printed, texts = run_linked(
        app="def main():\n a, b, c, d = 1, 2, 3, 4\n a, b, c, d = d, c, b, a\n print(a, b, c, d)"
    )
    assert printed == "4 3 2 1"
    assert "    d = 4\n" in texts["app"]
