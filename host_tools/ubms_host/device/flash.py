"""Bringing a board's files up to date, so that a cut at any moment leaves it driving nothing.

The app starts only when its configuration is there. That file goes first and comes back last, and every
file is verified under a scratch name before a rename gives it its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from pathlib import PurePosixPath

from ubms import VERSION
from ubms.config import FILE as CONFIG_FILE
from ubms.config import decode
from ubms_host.config.board import Board
from ubms_host.device import bundle
from ubms_host.device.bundle import PACKAGE
from ubms_host.device.link import Disconnected, Identity, Link
from ubms_host.device.maintenance import await_firmware, maintenance
from ubms_host.device.repl import BoardError, Files, Mark, Repl
from ubms_host.errors import UbmsError
from ubms_host.wording import printable

OLDEST_MICROPYTHON = (1, 25)
MPY_FORMAT = (6, 3)
SCRATCH = "ubms.part"
SCRIPTS = ("boot.py", "main.py")
SPARE_BLOCKS = 4  # for the saved state, and the filesystem's own bookkeeping

# The machine code that each value of `sys.implementation._mpy >> 10` can run.
_RUNS = {"armv6m": range(4, 9), "armv7m": range(5, 9)}
_ASK_FROZEN = """\
sys.path[:] = ['.frozen']
try:
    print(__import__('ubms').VERSION)
except ImportError:
    pass
"""
_UNFINISHED = "The board drives nothing until a flash ends; run ubms flash again."


@dataclass
class Plan:
    copy: list[str]
    unchanged: list[str]
    remove: list[str]  # modules that this version does not have; a stale .py would win over the .mpy
    new_folders: list[str]
    stale_folders: list[str]
    keep: dict[str, str] = field(default_factory=dict)  # a script that is not ours, and the name it gets


@dataclass(frozen=True)
class Flashed:
    plan: Plan
    copied_bytes: int
    frozen: bool  # the package is in the board's image, so it was not copied
    identity: Identity
    status: str


def flash(
    board: Board,
    files: dict[str, bytes],
    link: Link,
    force: bool = False,
    progress: Callable[[float], None] = lambda done: None,
) -> Flashed:
    """Put `files`, the board's bundle, on the board, and restart it."""
    with maintenance(link, force) as repl:
        _check_micropython(repl, board)
        frozen = _frozen_version(repl)
        if frozen == VERSION:
            files = bundle.without_package(files)
        _check_heap(repl, files, frozen)
        filesystem = Files(repl)
        present = _survey(filesystem, files)
        plan = make_plan(files, present)
        _check_space(filesystem, files, present, plan)
        try:
            _carry_out(filesystem, files, present, plan, progress)
        except BoardError as error:
            cause = "the board's filesystem is full. Delete files of your own." if error.no_space else error
            raise UbmsError(f"{cause} {_UNFINISHED}") from error
        except Disconnected as error:
            raise Disconnected(f"{error} {_UNFINISHED}") from error
    identity = await_firmware(link)
    if identity.version != VERSION or identity.checksum != f"{decode(files[CONFIG_FILE]).checksum:08x}":
        raise UbmsError(
            f"the board runs ubms {identity.version} for {identity.board} ({identity.checksum}), "
            f"and not the ubms {VERSION} for {board.name} that was flashed. "
            "If it has ubms from mip, bring that up to date."
        )
    copied_bytes = sum(len(files[path]) for path in plan.copy)
    return Flashed(plan, copied_bytes, frozen == VERSION, identity, link.ask("status"))


def _check_micropython(repl: Repl, board: Board) -> None:
    repl.run("import sys\nabout = sys.implementation")
    name, version, mpy, platform = repl.value(
        "(about.name, tuple(about.version[:3]), getattr(about, '_mpy', 0), sys.platform)"
    )
    found = printable(f"{name} {'.'.join(map(str, version))}").replace("micropython", "MicroPython")
    if name != "micropython" or version < OLDEST_MICROPYTHON:
        raise UbmsError(
            f"the board has {found}, and ubms needs MicroPython {'.'.join(map(str, OLDEST_MICROPYTHON))} "
            "or newer. Install it from micropython.org/download."
        )
    target = bundle.target_of(board)
    if platform != target.platform:
        raise UbmsError(
            f"{board.name} is for an {str(board.mcu).upper()}, but this board runs MicroPython's "
            f"{printable(platform)} port. Choose another --board, or another --port."
        )
    if (mpy & 0xFF, mpy >> 8 & 3) != MPY_FORMAT or mpy >> 10 & 15 not in _RUNS[target.march]:
        raise UbmsError(
            f"this build of {found} cannot run the compiled modules ({target.march}, .mpy 6.3). "
            "Install a stock MicroPython 1.25 to 1.28 from micropython.org/download, or upgrade ubms."
        )


def _frozen_version(repl: Repl) -> str | None:
    return printable(repl.run(_ASK_FROZEN)).strip() or None


def _check_heap(repl: Repl, files: dict[str, bytes], frozen: str | None) -> None:
    """MicroPython copies a module from the filesystem to the heap, but runs a frozen one where it lies.

    The overlays are never all loaded at once. Counting them all leaves room for a small pack's data.
    """
    repl.run("import gc")
    heap = repl.value("gc.mem_free() + gc.mem_alloc()")
    code = sum(len(content) for path, content in files.items() if path.endswith(".mpy"))
    if code > heap:
        stale = f"Its image holds ubms {frozen}, and this is {VERSION}. " if frozen else ""
        raise UbmsError(
            f"the board's {heap // 1024} KB of heap cannot hold {code // 1024} KB of code. {stale}"
            "Build a MicroPython image with ubms frozen in by its manifest.py, as docs/flashing.md shows."
        )


def _survey(filesystem: Files, files: dict[str, bytes]) -> dict[str, Mark | None]:
    """What is on the board. Folders have no mark, nor have the files that flashing leaves alone."""
    names = filesystem.names()
    present = {name: filesystem.mark(name) if name in files else None for name in names}
    return present | (filesystem.tree(PACKAGE) if PACKAGE in names else {})


def make_plan(files: dict[str, bytes], present: dict[str, Mark | None]) -> Plan:
    inside = [path for path in present if path.split("/")[0] == PACKAGE and path not in files]
    remove = [path for path in inside if present[path] and path.endswith((".py", ".mpy"))]
    copy = [path for path in files if present.get(path) != Mark.of(files[path])]
    if (copy or remove) and CONFIG_FILE not in copy:
        copy.append(CONFIG_FILE)
    staying = [*files, *(path for path in inside if present[path] and path not in remove)]
    folders = {str(folder) for path in staying for folder in PurePosixPath(path).parents[:-1]}
    plan = Plan(
        copy=copy,
        unchanged=[path for path in files if path not in copy],
        remove=remove,
        new_folders=sorted(folders - present.keys()),
        stale_folders=sorted(
            (path for path in inside if not present[path] and path not in folders), reverse=True
        ),
    )
    for script in SCRIPTS:
        if script in copy and script in present:
            names = (f"{script}.old{number if number > 1 else ''}" for number in count(1))
            plan.keep[script] = next(name for name in names if name not in present)
    return plan


def _check_space(
    filesystem: Files, files: dict[str, bytes], present: dict[str, Mark | None], plan: Plan
) -> None:
    """Refuse before anything is touched, so that the firmware that is there keeps running."""
    if not plan.copy:
        return
    block, free = filesystem.space()

    def blocks(mark: Mark | None) -> int:
        return -(-mark.size // block) if mark else 0

    used = 2 * len(plan.new_folders) - sum(blocks(present[path]) for path in plan.remove)
    peak = 0
    for path in plan.copy:
        used += blocks(Mark.of(files[path]))
        peak = max(peak, used)
        used -= 0 if path in plan.keep else blocks(present.get(path))
    needed = peak + SPARE_BLOCKS
    if needed > free:
        raise UbmsError(
            f"the board's filesystem is too full: ubms needs {needed * block // 1024} KB and "
            f"{free * block // 1024} KB are free. Nothing was changed. "
            "Delete files of your own with `mpremote ls` and `mpremote rm`."
        )


def _carry_out(
    filesystem: Files,
    files: dict[str, bytes],
    present: dict[str, Mark | None],
    plan: Plan,
    progress: Callable[[float], None],
) -> None:
    total, done = sum(len(files[path]) for path in plan.copy), 0

    def sent(size: int) -> None:
        nonlocal done
        done += size
        progress(done / total)

    if plan.copy and CONFIG_FILE in present:
        filesystem.remove(CONFIG_FILE)
        filesystem.sync()
    for path in plan.remove:
        filesystem.remove(path)
    for folder in plan.stale_folders:
        filesystem.remove_folder(folder)
    for folder in plan.new_folders:
        filesystem.make_folder(folder)
    for path in plan.copy:
        if filesystem.write(SCRATCH, files[path], sent) != Mark.of(files[path]):
            raise UbmsError(
                f"{path} read back wrong, so the board's filesystem may be damaged. {_UNFINISHED}"
            )
        if path in plan.keep:
            filesystem.rename(path, plan.keep[path])
        filesystem.rename(SCRATCH, path)
    filesystem.sync()
