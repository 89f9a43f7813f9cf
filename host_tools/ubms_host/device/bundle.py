"""The files that make a board run ubms: compiled for its MCU, in the order that is safe to copy."""

import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import mpy_cross

from ubms_host.config.board import Board
from ubms_host.device.linker import NAMES_FILE, link
from ubms_host.errors import BadInput, UbmsError
from ubms_host.shipped import FIRMWARE_PACKAGE, FIRMWARE_SCRIPTS

PINS_FILE = "ubms.pins"
PACKAGE = "ubms"
TYPES_ONLY = "interfaces"


@dataclass(frozen=True)
class Target:
    port: str  # MicroPython's name for it, and the name of the modules that only it needs
    platform: str  # its `sys.platform`
    march: str


TARGETS = {"rp2040": Target("rp2", "rp2", "armv6m"), "stm32f405": Target("stm32", "pyboard", "armv7m")}


def target_of(board: Board) -> Target:
    if board.mcu is None:
        raise BadInput(
            f"{board.name} has no mcu, so it is for simulation only. Add mcu and the pins to flash it."
        )
    return TARGETS[board.mcu]


def sources() -> dict[str, Path]:
    """Every module of the firmware package, by its path on a board."""
    found = FIRMWARE_PACKAGE.rglob("*.py")
    return dict(sorted((path.relative_to(FIRMWARE_PACKAGE.parent).as_posix(), path) for path in found))


def linked_sources(target: Target) -> dict[str, bytes]:
    """The package as one port needs it, most of it joined into one module."""
    left_out = {TYPES_ONLY} | {other.port for other in TARGETS.values() if other != target}
    texts = {name: path.read_bytes() for name, path in sources().items() if path.stem not in left_out}
    return link(texts, target.platform)


def build(board: Board) -> dict[str, bytes]:
    """What holds the outputs low comes first, and the configuration that lets the app start comes last."""
    target = target_of(board)
    files = {
        PINS_FILE: " ".join(board.output_pins()).encode(),
        "boot.py": (FIRMWARE_SCRIPTS / "boot.py").read_bytes(),
        "main.py": (FIRMWARE_SCRIPTS / "main.py").read_bytes(),
    }
    for name, source in linked_sources(target).items():
        if name == NAMES_FILE:
            files[name] = source
        else:
            files[name.removesuffix(".py") + ".mpy"] = compile_module(name, source, target.march)
    return files | board.files()


def without_package(files: dict[str, bytes]) -> dict[str, bytes]:
    """For a board that has the package frozen into its image, or from mip."""
    return {path: content for path, content in files.items() if not path.startswith(PACKAGE + "/")}


@cache
def compile_module(name: str, source: bytes, march: str) -> bytes:
    """A traceback on the board will show `name` and the function. Line numbers cost too much RAM."""
    with tempfile.TemporaryDirectory() as folder:
        module, compiled = Path(folder, "module.py"), Path(folder, "module.mpy")
        module.write_bytes(source)
        arguments = ("-O3", f"-march={march}", "-s", name, "-o", str(compiled), str(module))
        compiler = mpy_cross.run(*arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        complaint = compiler.communicate()[0]
        if compiler.returncode:
            cause = " ".join(complaint.replace(str(module), name).split("\n", 1)[-1].split())
            raise UbmsError(f"{name} does not compile for {march}: {cause}")
        return compiled.read_bytes()
