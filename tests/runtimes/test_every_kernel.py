import subprocess
import sys
from pathlib import Path

import pytest

from tests.runtimes.census import MARK
from tests.runtimes.proof import PROVED, full_name
from tests.runtimes.unix_port import require_unix_port
from ubms_host.shipped import FIRMWARE_PACKAGE
from ubms_host.sim.bare_m0 import find_kernels

TESTS = Path(__file__).parents[1]


def proved_afresh():
    """For a run of some tests only, or one that is spread over processes."""
    files = [
        path
        for path in TESTS.rglob("test_*.py")
        if path.parent.name != "runtimes" and "same_everywhere" in path.read_text(encoding="utf-8")
    ]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "tests.runtimes.census", "-p", "no:cacheprovider"]
    done = subprocess.run([*command, *files], cwd=TESTS.parent, capture_output=True, text=True)
    return {line.removeprefix(MARK) for line in done.stdout.splitlines() if line.startswith(MARK)}


@pytest.mark.slow
def test_every_kernel_in_the_firmware_passes_some_proof():
    require_unix_port()
    kernels = {
        full_name(path, name)
        for path in FIRMWARE_PACKAGE.rglob("*.py")
        for name in find_kernels(path.read_text(encoding="utf-8"))
    }
    assert kernels
    unproved = kernels - PROVED
    if unproved:
        unproved -= proved_afresh()
    assert not unproved, f"no passing proof calls: {', '.join(sorted(unproved))}"
