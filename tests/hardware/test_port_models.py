"""The virtual board's models of the rp2 and stm32 ports, under small scripts in place of the firmware."""

from contextlib import ExitStack

import pytest

from tests.hardware.hazards import RP2_HAZARDS, script
from tests.hardware.rig import wired
from ubms_host.sim.virtual import VirtualBoard

UNLOCK_BACKUP = (
    "machine.mem32[0x40023840] |= 1 << 28\nmachine.mem32[0x40007000] |= 1 << 8\n"
    "machine.mem32[0x40023830] |= 1 << 18\n"
)


@pytest.fixture
def start():
    with ExitStack() as boards:
        yield lambda text, name="pico-6s", **options: boards.enter_context(
            VirtualBoard(*wired(name), script(text), **options)
        )


@pytest.mark.parametrize("hazard", RP2_HAZARDS)
def test_the_rp2_model_has_each_hazard(hazard, start):
    hazard(start)


def test_ticks_wrap_at_two_to_the_thirty(start):
    board = start(
        "before = time.ticks_ms()\ntime.sleep_ms(1000)\nafter = time.ticks_ms()\n"
        "print(after < before, time.ticks_diff(after, before))",
        uptime_s=2**30 / 1000 - 0.5,
    )
    board.run(2)
    assert board.read().split()[:2] == [b"True", b"1000"]


def test_a_hard_reset_gives_a_finally_block_no_hold_on_the_pins(start):
    board = start("pin = Pin(10, Pin.OUT)\ntry:\n time.sleep(9)\nfinally:\n pin(1)")
    board.run(1)
    board.power_cycle()
    board.run(0.01)
    assert board.wiring.levels["GP10"] == 0
    assert [cause for _, cause in board.resets] == ["power"]


def test_two_boards_in_one_process_share_nothing(start):
    first, second = (start(f"import sys\nsys.mine = {n}\ntime.sleep(1)\nprint(sys.mine)") for n in (1, 2))
    for _ in range(3):
        first.run(0.5)
        second.run(0.5)
    assert (first.read()[:1], second.read()[:1]) == (b"1", b"2")


def test_a_module_that_micropython_lacks_does_not_import(start):
    board = start("import dataclasses")
    board.run(1)
    assert isinstance(board.crashes[0], ImportError)


@pytest.mark.parametrize(("name", "tears"), [("pico-6s", False), ("pyboard-6s", True)])
def test_a_power_cut_tears_a_file_on_fat_but_not_on_littlefs(start, name, tears):
    old, new, left = b"old", bytes(600), set()
    for cut in range(6):
        board = start("with open('kept', 'wb') as file:\n file.write(bytes(600))\ntime.sleep(9)", name)
        board.storage.files["kept"], board.storage.cut_at_write = old, cut
        while not board.resets and board.now < 0.5:
            board.run(0.04)
        left.add(board.storage.files["kept"])
    assert left >= {old, new}
    assert (left != {old, new}) == tears


@pytest.mark.parametrize(
    ("setup", "after_reset", "after_cut"),
    [("", 0, 0), (UNLOCK_BACKUP, 9, 0), (UNLOCK_BACKUP + "machine.mem32[0x40007004] |= 1 << 9\n", 9, 9)],
)
def test_backup_ram_needs_unlocking_and_its_regulator(start, setup, after_reset, after_cut):
    board = start(setup + "machine.mem8[0x40024000] = 9\nmachine.reset()", "pyboard-6s")
    board.run(0.17)
    assert board.storage.backup[0] == after_reset
    board.storage.files["main.py"] = b""
    board.power_cycle()
    board.run(0.1)
    assert board.storage.backup[0] == after_cut


def test_stm32s_stdout_blocks_for_each_byte_and_its_vcp_does_not(start):
    board = start(
        "import pyb\nsent = pyb.USB_VCP().write(bytes(2000)), pyb.USB_VCP().write(b'x')\n"
        "assert sent == (1024, None)\nsys.stdout.write('four')",
        "pyboard-6s",
    )
    board.host_reads = False
    board.run(2.16)
    assert board.cable.blocked_s == pytest.approx(2, abs=0.02)
    assert not board.crashes


def test_can_frames_wait_in_three_mailboxes_on_a_dead_bus_and_leave_lowest_first(start):
    board = start(
        "import pyb\ncan = pyb.CAN(1, pyb.CAN.NORMAL, baudrate=500_000)\n"
        "try:\n for number in (3, 1, 2, 4):\n  can.send(b'', number, timeout=0)\n"
        "except OSError:\n print('full at', number)\ntime.sleep(1)\ncan.info([0] * 8)",
        "pyboard-16s",
    )
    board.mcu.can.acknowledged = False
    board.run(0.5)
    assert b"full at 4" in board.read()
    board.mcu.can.acknowledged = True
    board.run(1)
    assert [frame.identifier for frame in board.mcu.can.frames] == [1, 2, 3]
