"""The linked firmware must do exactly what its sources do."""

import __future__

import ast
import builtins
import dis
from itertools import pairwise
from textwrap import dedent
from types import CodeType

import pytest

from tests.hardware.rig import wired
from ubms.link.commands import COMMANDS
from ubms_host.device.bundle import TARGETS, linked_sources, target_of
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
