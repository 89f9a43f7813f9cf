"""Scripts that walk into a port's hazards, each with what must then be seen from outside.

The model of the rp2 port and the emulated Pico both run them, so real MicroPython vouches for the model.
"""

import pytest

PRELUDE = "import machine, select, sys, time\nfrom machine import WDT, Pin\ntime.sleep_ms(100)\n"


def script(text):
    return {"main.py": (PRELUDE + text).encode()}


def a_stopped_pwm_may_freeze_high(start):
    board = start("pwm = machine.PWM(Pin(0), freq=10_000, duty_u16=32_768)\ntime.sleep_ms(200)\npwm.deinit()")
    board.run(0.25)
    assert board.wiring.levels["GP0"] == pytest.approx(0.5, abs=1e-3)
    board.run(0.2)
    assert board.wiring.levels["GP0"] == 1


def a_negative_duty_is_full_duty(start):
    board = start("machine.PWM(Pin(2), freq=10_000, duty_u16=0).duty_u16(-100)")
    board.run(0.25)
    assert board.wiring.gates.highest_duty == 1


def pins_outlast_an_exception_but_not_the_watchdog(start):
    board = start("Pin(10, Pin.OUT, value=1)\nWDT(timeout=200)\n1 // 0")
    board.run(0.25)
    assert b"ZeroDivisionError" in board.read()
    assert board.wiring.levels["GP10"] == 1
    board.run(0.12)
    assert len(board.resets) == 1
    assert board.wiring.levels["GP10"] == 0


def a_requested_reset_reads_as_the_watchdogs_and_keeps_its_scratch_word(start):
    board = start(
        "print(machine.reset_cause() == machine.WDT_RESET, machine.mem32[0x4005800C])\n"
        "time.sleep_ms(20)\n"
        "if not machine.mem32[0x4005800C]:\n machine.mem32[0x4005800C] = 7\n machine.reset()"
    )
    board.run(0.5)
    assert board.read().split()[:4] == [b"False", b"0", b"True", b"7"]


def a_write_that_fits_in_part_blocks_for_a_second_when_the_host_does_not_read(start):
    board = start("sys.stdout.buffer.write(bytes(400))\nPin(10, Pin.OUT, value=1)\ntime.sleep(5)")
    board.run(0.09)
    board.host_reads = False
    board.run(0.95)
    assert board.wiring.levels["GP10"] == 0
    board.run(0.2)
    assert board.wiring.levels["GP10"] == 1


def ctrl_c_stops_a_script_unless_it_is_made_plain_data(start):
    board = start(
        "import micropython\nmicropython.kbd_intr(-1)\nprint(sys.stdin.buffer.read(1))\n"
        "micropython.kbd_intr(3)\nwhile True:\n time.sleep_ms(100)"
    )
    for said in (b"b'\\x03'\r\n", b"KeyboardInterrupt"):
        board.run(0.2)
        board.write(b"\x03")
        board.run(0.15)
        assert said in board.read()


def a_contact_to_ground_reads_low_against_a_pull_up(start):
    board = start("strap = Pin(22, Pin.IN, Pin.PULL_UP)\nprint(strap())\ntime.sleep_ms(200)\nprint(strap())")
    board.run(0.25)
    board.wiring.strap_held = True
    board.run(0.2)
    assert board.read().split()[:2] == [b"1", b"0"]


def an_absent_i2c_chip_raises_eio(start):
    board = start(
        "bus = machine.I2C(0, scl=Pin(5), sda=Pin(4))\nprint(bus.readfrom_mem(0x40, 0x3E, 2))\n"
        "try:\n bus.readfrom_mem(0x41, 0x3E, 2)\nexcept OSError as error:\n print(error.errno)"
    )
    board.run(0.25)
    assert board.read().split()[:2] == [b"b'TI'", b"5"]


RP2_HAZARDS = [
    a_stopped_pwm_may_freeze_high,
    a_negative_duty_is_full_duty,
    pins_outlast_an_exception_but_not_the_watchdog,
    a_requested_reset_reads_as_the_watchdogs_and_keeps_its_scratch_word,
    a_write_that_fits_in_part_blocks_for_a_second_when_the_host_does_not_read,
    ctrl_c_stops_a_script_unless_it_is_made_plain_data,
    a_contact_to_ground_reads_low_against_a_pull_up,
    an_absent_i2c_chip_raises_eio,
]
