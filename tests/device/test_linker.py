"""The linked firmware must do exactly what its sources do."""

import __future__

import ast
import builtins
import dis
import re
from itertools import pairwise
from textwrap import dedent
from types import CodeType

import pytest

from tests.hardware.rig import wired
from tests.runtimes.unix_port import run_micropython
from ubms.link.commands import COMMANDS
from ubms_host.device.bundle import TARGETS, linked_sources, target_of
from ubms_host.device.linker import link, short_names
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
        printed = board.read().decode().splitlines()[0]
    return printed, {path[5:-3]: with_long_names(files, path) for path in files if path.endswith(".py")}


def with_long_names(files, path):
    long = {new: old for old, new in short_names(files, path).items()}
    return re.sub(r"(?<![.\w])\w+", lambda word: long.get(word[0], word[0]), files[path].decode())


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


OVERLAID = {
    "heap": "def unload(): pass",
    "parts": """
        WORDS = ("words of the set-up",)
        def only_at_boot(): return len(WORDS)
        def behind_a_stored_function(): return 2
        def stored(): return behind_a_stored_function()
        class Base:
            def __init__(self): self.three = 3
        class Part(Base):
            def __init__(self):
                super().__init__()
                self.one, self.call = only_at_boot(), stored
                self.tune()
            def tune(self): self.four = 4
            def total(self): return self.one + self.call() + self.three + self.four
    """,
    "setup": "from ubms.parts import Part\ndef build(): return Part()",
    "app": """
        import sys
        from ubms import heap
        from ubms.parts import Part
        def _build():
            from ubms.setup import build
            return build()
        def main():
            part = _build()
            heap.unload()
            loaded = "ubms.setup" in sys.modules
            print(part.total(), isinstance(part, Part), loaded, _build().total())
    """,
}


def test_an_overlay_takes_all_that_only_it_needs_and_can_be_loaded_again():
    printed, texts = run_linked(**OVERLAID)
    assert printed == "10 True False 10"
    for cold in ("words of the set-up", "only_at_boot", "__init__", "tune"):
        assert cold in texts["setup"]
        assert cold not in texts["app"]


def test_a_function_that_an_overlay_stores_stays_with_all_that_it_calls():
    _, texts = run_linked(**OVERLAID)
    assert "def behind_a_stored_function" in texts["app"]
    assert "def stored" in texts["app"]


def test_attributes_keep_their_values_when_objects_share_some_names_and_modules_share_others():
    printed, texts = run_linked(
        app="""
            import sys
            class Left:
                def __init__(self): self.alone, self.shared, self.platform, self.count = 1, 2, 3, 4
            class Right:
                def __init__(self): self.other, self.more, self.shared, self._call = 5, 6, 7, abs
                def minus(self): return self._call(-8)
            def main():
                left, right = Left(), Right()
                shared = [each.shared for each in (left, right)]
                print(left.alone, shared, left.platform, left.count, right.other, right.more, right.minus(),
                      sys.platform, [0, 0].count(0))
        """
    )
    assert printed == "1 [2, 7] 3 4 5 6 8 rp2 2"
    assert ".shared" not in texts["app"]


def test_a_method_is_called_directly_only_where_no_other_could_be_meant():
    printed, texts = run_linked(
        app="""
            class Plain:
                def value(self): return 1
                def fixed(self): return 10
            class Other(Plain):
                def value(self): return super().value() + 1
            class Apart:
                def value(self): return 3
            def of_plain(part: Plain): return part.value() + part.fixed()
            def of_either(first):
                part = Plain()
                if not first:
                    part = Apart()
                return part.value()
            def main(): print(of_plain(Plain()), of_plain(Other()), of_either(True), of_either(False))
        """
    )
    assert printed == "11 12 1 3"
    assert "Plain.fixed(_0)" in texts["app"]


def test_the_names_that_replace_attributes_hash_to_consecutive_slots_on_micropython():
    app = b"class Part:\n def __init__(self): self.a = self.b = self.c = 0\ndef main(): Part()"
    linked = link({"ubms/__init__.py": b"", "ubms/app.py": app}, "rp2")["ubms/app.py"]
    names = re.findall(r"self\.(\w+)", linked.decode())
    hashes = run_micropython(f"print(sorted(hash(name) & 255 for name in {names}))").stdout
    assert hashes == "[1, 2, 3, 4]\n"  # the linker adds one for the object's kind


@pytest.mark.parametrize(
    "app", ["import ubms.part", "from ubms import part\nprint(part)", "def f():\n global x"]
)
def test_what_the_linker_cannot_follow_is_refused(app):
    with pytest.raises(ValueError, match=r"linker|as a value"):
        run_linked(part="", app=app)


def session(name, linked):
    board, wiring = wired(name, noise_v=2e-4)
    files = source_files(board)
    package = linked_sources(target_of(board))
    if linked:
        files = {path: text for path, text in files.items() if "/" not in path} | package
    else:  # wait as many ticks for a first answer as the linked commands take to load
        parts = ("ubms",) * sum("/commands_" in path for path in package)
        files["ubms/heap.py"] = files["ubms/heap.py"].replace(b"return ()", f"return {parts}".encode())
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


def linked_board():
    board, wiring = wired("pico-6s")
    files = {path: text for path, text in source_files(board).items() if "/" not in path}
    return VirtualBoard(board, wiring, files | linked_sources(target_of(board)))


def loaded_commands(virtual):
    return [name for name in virtual.module("sys").modules if "commands" in name]


def test_the_commands_load_a_part_a_tick_and_leave_two_seconds_after_their_last_reply():
    with linked_board() as virtual:
        virtual.run(2.05)
        virtual.write(b"version\r")
        counts = []
        for _ in range(30):
            virtual.run(0.1)
            counts.append(len(loaded_commands(virtual)))
        assert max(counts) > 2
        assert all(later - earlier <= 1 for earlier, later in pairwise([0, *counts]))
        assert counts[20] == max(counts) and counts[-1] == 0
        assert "pico-6s" in Terminal(virtual).ask("version")


def test_protection_goes_on_when_the_commands_cannot_be_loaded():
    with linked_board() as virtual:
        virtual.run(2)
        path = "ubms/link/commands_2.py"
        sound, virtual.storage.files[path] = virtual.storage.files[path], b"raise MemoryError"
        assert "do not load (MemoryError" in Terminal(virtual).ask("status")
        assert not loaded_commands(virtual)
        virtual.wiring.sensor_c[0] = 70
        virtual.run(3)
        assert not virtual.wiring.path.charge_on
        virtual.storage.files[path] = sound
        assert "charge_hot" in Terminal(virtual).ask("faults")
        assert not virtual.crashes


def instructions(code):
    yield from dis.get_instructions(code)
    for inner in (each for each in code.co_consts if isinstance(each, CodeType)):
        yield from instructions(inner)


@pytest.mark.parametrize("mcu", TARGETS)
def test_every_name_that_a_linked_file_uses_is_defined_there_or_where_it_is_imported_from(mcu):
    files = {path: text for path, text in linked_sources(TARGETS[mcu]).items() if path.endswith(".py")}
    codes = {
        path: compile(text, path, "exec", __future__.annotations.compiler_flag)
        for path, text in files.items()
    }
    defined = {
        path: {each.argval for each in dis.get_instructions(code) if each.opname == "STORE_NAME"}
        for path, code in codes.items()
    }
    for path, code in codes.items():
        used = {each.argval for each in instructions(code) if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        assert used - defined[path] <= {*dir(builtins), "micropython", "_"}, path  # `_` never runs
        for node in ast.walk(ast.parse(files[path])):
            if isinstance(node, ast.ImportFrom) and (home := node.module.replace(".", "/") + ".py") in files:
                assert {alias.name for alias in node.names} <= defined[home], path


def test_a_users_program_can_run_the_linked_converter():
    program = """
        from ubms.core.converter import FULL_DUTY, Converter
        laws = Converter(
            sample_hz=10_000, dead_ns=1000, battery_uh=2000, grid_uh=4000, link_uf=3300,
            link_v=350, grid_v=220, grid_hz=60, trip_a=30,
        )
        laws.step(1000, 0, 20_000, 35_000, 0, 0)
        print(FULL_DUTY, laws.battery_duty, laws.inverter_duty)
    """
    printed = []
    for package in (linked_sources(TARGETS["rp2040"]), source_files(wired()[0])):
        with VirtualBoard(*wired(), package | {"main.py": dedent(program).encode()}) as virtual:
            virtual.run(0.2)
            assert not virtual.crashes
            printed.append(virtual.read().splitlines()[0])
    assert printed[0] == printed[1]
