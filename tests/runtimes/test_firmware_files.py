"""Every firmware file is in the language that MicroPython speaks."""

import ast

import pytest

from tests.runtimes.unix_port import run_micropython
from ubms_host.shipped import FIRMWARE_PACKAGE
from ubms_host.sim.bare_m0 import cross_compile

FIRMWARE = FIRMWARE_PACKAGE.parent
FILES = sorted(path.relative_to(FIRMWARE) for path in FIRMWARE.rglob("*.py"))
PORT_MODULES = {"machine", "pyb", "rp2", "stm"}
ARCHITECTURES = {"armv6m": 4, "armv7m": 5}  # as py/persistentcode.h numbers them


def imports_of(path):
    nodes = ast.parse((FIRMWARE / path).read_text(encoding="utf-8")).body
    plain = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return plain | {node.module for node in nodes if isinstance(node, ast.ImportFrom)}


def module_name(path):
    return ".".join(path.with_suffix("").parts).removesuffix(".__init__")


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("path", FILES, ids=str)
def test_a_file_compiles_for_the_boards(path, architecture):
    compiled = cross_compile(FIRMWARE / path, architecture)
    assert compiled[:2] == b"M\x06"
    assert compiled[2] >> 2 in (0, ARCHITECTURES[architecture])  # 0: bytecode alone


def test_every_module_that_needs_no_port_imports_on_micropython():
    imports = {module_name(path): imports_of(path) for path in FILES if path.parts[0] == "ubms"}
    tied = set(PORT_MODULES)
    while more := {name for name in imports.keys() - tied if imports[name] & tied}:
        tied |= more
    portable = sorted(imports.keys() - tied)
    assert not [name for name in tied if name.startswith("ubms.core")]
    done = run_micropython("import sys\nfor name in sys.argv[1:]: __import__(name); print(name)", *portable)
    assert done.stdout.split() == portable, done.stdout + done.stderr
