import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.device.fake_board import FakeBoard
from ubms import VERSION

ROOT = Path(__file__).parents[2]
FIRMWARE = ROOT / "firmware"


def tree():
    return {path.relative_to(FIRMWARE).as_posix(): path for path in (FIRMWARE / "ubms").rglob("*.py")}


def test_package_json_lists_the_tree():
    package = json.loads((ROOT / "package.json").read_text())
    listed = {name: ROOT / source for name, source in package["urls"]}
    assert (package["version"], listed) == (VERSION, tree()), "run: python -m ubms_host.device.mip"


def test_the_manifest_freezes_the_tree_and_nothing_else():
    frozen = {}

    def package(name, base_path):
        base = ROOT / base_path
        frozen.update({path.relative_to(base).as_posix(): path for path in (base / name).rglob("*.py")})

    exec((ROOT / "manifest.py").read_text(), {"package": package})
    assert frozen == tree()


@pytest.mark.slow
def test_mip_installs_the_package_from_a_local_folder(tmp_path):
    board = FakeBoard(tmp_path / "board")
    try:
        command = [sys.executable, "-m", "mpremote", "connect", board.port, "mip", "install", "package.json"]
        subprocess.run(command, cwd=ROOT, check=True, capture_output=True, timeout=300)
    finally:
        board.unplug()
    assert board.files() == {f"lib/{name}": path.read_bytes() for name, path in tree().items()}
