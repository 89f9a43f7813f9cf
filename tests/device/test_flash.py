import random
from types import SimpleNamespace

import pytest

from ubms import VERSION
from ubms.config import encode
from ubms_host.device.flash import flash
from ubms_host.device.link import Link
from ubms_host.device.ports import Port
from ubms_host.errors import UbmsError

PICO = SimpleNamespace(name="mine", mcu="rp2040")
OLD = {
    "ubms.pins": b"GP0 GP2",
    "boot.py": b"# boot",
    "main.py": b"# main",
    "ubms/__init__.mpy": b"",
    "ubms/app.mpy": random.Random(0).randbytes(7000),
    "ubms/core/soc.mpy": bytes(range(256)) * 12,
    "ubms/gone/old.mpy": b"old",
    "ubms.cfg": encode({"cells": 6}),
}
NEW = {name: content for name, content in OLD.items() if "gone" not in name} | {
    "ubms/app.mpy": random.Random(1).randbytes(7000)
}


def put(board, files, force=False):
    with Link(Port(board.port), 20) as link:
        return flash(PICO, files, link, force)


def test_a_blank_board_gets_every_file_and_runs(plug):
    board = plug()
    flashed = put(board, OLD)
    assert board.files() == OLD
    assert board.mode == "app"
    assert (flashed.identity.board, flashed.status) == ("some board", "faults: monitor_link")


def test_flashing_the_same_again_writes_nothing(plug):
    board = plug()
    put(board, OLD)
    board.changes.clear()
    assert put(board, OLD).plan.copy == []
    assert board.changes == []
    assert board.mode == "app"


def test_an_upgrade_copies_what_changed_removes_what_is_stale_and_keeps_the_rest(plug):
    board = plug()
    put(board, OLD)
    others = {"ubms.state": b"soc", "ubms.state.new": b"soc", "lib/mine.py": b"x", "ubms/notes.txt": b"y"}
    for name, content in (others | {"ubms/app.py": b"would win over app.mpy"}).items():
        board.put(name, content)
    flashed = put(board, NEW)
    assert flashed.plan.copy == ["ubms/app.mpy", "ubms.cfg"]
    assert board.files() == NEW | others
    assert not (board.folder / "ubms/gone").exists()


def test_a_frozen_package_is_used_and_a_copy_that_would_hide_it_is_removed(plug):
    board = plug(frozen=VERSION, heap=8192)
    board.put("ubms/app.mpy", b"would win over the frozen one")
    assert put(board, OLD).frozen
    assert sorted(path.name for path in board.folder.iterdir()) == [
        "boot.py",
        "main.py",
        "ubms.cfg",
        "ubms.pins",
    ]


def test_a_users_own_scripts_are_kept_and_never_over_an_earlier_copy(plug):
    board = plug()
    board.put("main.py", b"my first")
    board.put("boot.py", b"my boot")
    put(board, OLD)
    board.put("main.py", b"my second")
    assert put(board, OLD).plan.keep == {"main.py": "main.py.old2"}
    kept = {"main.py.old": b"my first", "boot.py.old": b"my boot", "main.py.old2": b"my second"}
    assert board.files() == OLD | kept


def test_a_cut_at_any_write_leaves_the_old_firmware_or_none_and_the_next_flash_mends_it(plug):
    counted = plug()
    put(counted, OLD)
    counted.changes.clear()
    put(counted, NEW)
    assert len(counted.changes) > 6
    for cut in range(len(counted.changes)):
        board = plug()
        for name, content in OLD.items():
            board.put(name, content)
        board.cut_at = cut
        with pytest.raises(UbmsError, match="run ubms flash again"):
            put(board, NEW)
        left = board.files()
        assert left == OLD or "ubms.cfg" not in left
        assert (left["boot.py"], left["ubms.pins"]) == (OLD["boot.py"], OLD["ubms.pins"])
        board.unplug()
        board.cut_at = None
        board.plug_in()
        put(board, NEW)
        assert board.files() == NEW


def test_a_board_under_load_is_left_running_unless_forced(plug):
    board = plug()
    put(board, OLD)
    board.current_flows = True
    with pytest.raises(UbmsError, match=r"refused to stop: 12\.0 A flows\. Stop .* --force"):
        put(board, NEW)
    assert (board.mode, board.files()) == ("app", OLD)
    put(board, NEW, force=True)
    assert board.files() == NEW


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"version": (1, 22, 2)}, r"has MicroPython 1\.22\.2, and ubms needs MicroPython 1\.25"),
        ({"platform": "esp32"}, "mine is for an RP2040, but this board runs MicroPython's esp32 port"),
        ({"mpy": 11 << 10 | 0x306}, "cannot run the compiled modules"),  # an RP2350 on its RISC-V cores
        ({"mpy": 4 << 10 | 7}, "cannot run the compiled modules"),
        ({"heap": 8192}, r"8 KB of heap cannot hold 9 KB of code\. Build .* manifest\.py"),
        ({"heap": 8192, "frozen": "0.0.1"}, r"Its image holds ubms 0\.0\.1"),
        ({"blocks": 12}, r"too full: ubms needs \d+ KB and 48 KB are free\. Nothing was changed"),
    ],
)
def test_an_unfit_board_is_refused_untouched(plug, options, message):
    board = plug(**options)
    with pytest.raises(UbmsError, match=message):
        put(board, OLD)
    assert board.changes == []


def test_a_refusal_restarts_the_firmware_that_was_running(plug):
    board = plug()
    put(board, OLD)
    board.platform = "pyboard"
    with pytest.raises(UbmsError, match="pyboard port"):
        put(board, NEW)
    with Link(Port(board.port)) as link:
        assert link.identify(20) is not None


def test_a_filesystem_that_fills_up_on_the_way_is_named(plug):
    board = plug()
    board.full_at = 8
    with pytest.raises(UbmsError, match="filesystem is full"):
        put(board, OLD)
    assert "ubms.cfg" not in board.files()


def test_a_file_that_reads_back_wrong_never_gets_its_name(plug):
    board = plug()
    board.corrupts = True
    with pytest.raises(UbmsError, match=r"ubms\.pins read back wrong"):
        put(board, OLD)
    assert not board.files().keys() & OLD.keys()


def test_firmware_that_does_not_start_is_a_failure_with_the_boards_reason(plug):
    board = plug()
    board.boot_error = "MemoryError: \x1b[2Jmemory allocation failed"
    with pytest.raises(UbmsError, match=r"did not start.*MemoryError: memory allocation failed"):
        put(board, OLD)


def test_a_maintenance_marker_left_by_an_interrupted_boot_does_not_keep_the_firmware_down(plug):
    board = plug()
    board.put("ubms.maintenance", b"")
    put(board, OLD)
    assert (board.mode, board.files()) == ("app", OLD)


def test_a_fitted_strap_is_suggested_when_the_board_gives_no_reason(plug):
    board = plug()
    board.strapped = True
    with pytest.raises(UbmsError, match="maintenance strap"):
        put(board, OLD)
