"""Imports run one way. docs/architecture.md gives the reasons."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SIM = "host_tools/ubms_host/sim/"
PHYSICS = ("cells", "chemistry", "flyback", "pack", "power_path", "gate_drivers", "converter_circuit")


def imported(path):
    """Leaving out what only the type checker imports."""
    tree = ast.parse(path.read_text())
    tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING:")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    ("pattern", "forbidden"),
    [
        ("firmware/**/*.py", ("ubms_host", "numpy")),
        (
            "firmware/ubms/core/*.py",
            ("machine", "pyb", "time", "os", "ubms.drivers", "ubms.link", "ubms.app"),
        ),
        ("firmware/ubms/drivers/*.py", ("ubms.core", "ubms.link", "ubms.app")),
        ("firmware/ubms/link/*.py", ("machine", "pyb", "ubms.drivers", "ubms.app")),
        (SIM + "chips/*.py", ("ubms", "ubms_host.config")),
        *((f"{SIM}{name}.py", ("ubms",)) for name in PHYSICS),
        *(
            (f"host_tools/ubms_host/{part}/**/*.py", ("numpy", "scipy"))
            for part in ("cli", "config", "device", "replay", "sim")
        ),
    ],
)
def test_a_layer_imports_nothing_that_it_must_not(pattern, forbidden):
    paths = list(ROOT.glob(pattern))
    assert paths
    for path in paths:
        assert [
            name for name in imported(path) if f"{name}.".startswith(tuple(f"{top}." for top in forbidden))
        ] == [], path
