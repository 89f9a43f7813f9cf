"""An RP2040 on rp2040py, stepped from one thread so that every run repeats exactly.

It mends what rp2040py 0.3.6 gets wrong for MicroPython, and keeps waiting apart from work: a wait moves
the clock and costs no cycles, which also spares the host from emulating it.
"""

import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rp2040py.device.bootrom import BOOTROM_B1
from rp2040py.device.load_flash import load_uf2
from rp2040py.execute_batch import execute_batch
from rp2040py.rp2040 import RP2040
from rp2040py.utils.logging import ConsoleLogger, LogLevel

from ubms_host.sim.pico.usb import UsbHost

HERTZ = 125_000_000
_PERIPHERAL_HERTZ = 48_000_000  # what MicroPython selects; the emulator assumes the core's clock
_TIMERAWL = 0x28
_SPIN_CYCLES = 60  # only a loop that does nothing else reads the timer this often
_SPIN_READS = 3
_LONGEST_SKIP_S = 10e-6
_PWM_FUNCTION = 4
_PAGE_PROGRAM, _SECTOR_ERASE = 0x02, 0x20
_FLASH_BUSY_S = {_PAGE_PROGRAM: 0.4e-3, _SECTOR_ERASE: 45e-3}  # typical, for the Pico's W25Q16JV


def after_write(peripheral: Any, hook: Callable[[int, int], object]) -> None:
    """Call `hook(offset, value)` after each write to a peripheral's registers."""
    stock = peripheral.write_uint32

    def write(offset: int, value: int) -> None:
        stock(offset, value)
        hook(offset, value)

    peripheral.write_uint32 = write


class Rp2040:
    def __init__(self, image: Path) -> None:
        self.rp2040 = chip = RP2040()
        self.clock = chip.clock
        self.stopped = True  # with the two above, what rp2040py's loop asks of a simulator
        self.on_reset: Callable[[], object] = lambda: None
        self.on_flash_write: Callable[[], object] = lambda: None
        self.erases = 0
        chip.load_bootrom(BOOTROM_B1)
        chip.logger = ConsoleLogger(LogLevel.ERROR)
        load_uf2(image, chip)
        self.usb = UsbHost(chip.usb_ctrl)
        chip.clk_peri = _PERIPHERAL_HERTZ
        for channel in chip.pwm.channels:  # the registers tell all; an event for each edge is slow
            channel.alarm_a.enable = channel.alarm_b.enable = channel.alarm_bottom.enable = False
        chip.watchdog.on_watchdog_trigger = self._on_watchdog

        # The emulator polls both PIO blocks at every instruction and calls Python at every branch-with-link.
        self._pio, chip.pio = chip.pio, ()
        chip.core.bl_taken = operator.is_

        self._spun_cycles = self._timer_read_at = self._close_reads = 0
        self._spin_began = 0.0
        self._stock_timer, chip.timer.read_uint32 = chip.timer.read_uint32, self._read_timer
        self._stock_flash, chip.ssi._apply_command = chip.ssi._apply_command, self._apply_flash_command
        self._alarm = self.clock.create_alarm(self.stop)
        self._reset_due: bool | None = None  # whether by the watchdog
        chip.leave_reset()

    @property
    def now(self) -> float:
        return float(self.clock.nanos) * 1e-9

    @property
    def busy_cycles(self) -> int:
        """Cycles of work: not asleep, not spinning on the timer, and not waiting on a bus or the flash."""
        return int(self.rp2040.core.cycles) - self._spun_cycles

    def run(self, seconds: float) -> None:
        self._alarm.schedule(seconds * 1e9)
        self.stopped = False
        while not self.stopped:
            execute_batch(self, 1)
        if self._reset_due is not None:
            self._reset(self._reset_due)

    def stop(self) -> None:
        """End `run` after the present instruction."""
        self.stopped = True

    def wait(self, seconds: float) -> None:
        """Only from an instruction's access to a register: an alarm's callback must not move the clock."""
        self.clock.tick(seconds * 1e9)

    def power_cycle(self) -> None:
        if self.stopped:
            self._reset(False)
        else:
            self._reset_due, self.stopped = False, True

    def level(self, gpio: int) -> float | None:
        """The share of the time that a pin is high, or None if it is not driven."""
        pin = self.rp2040.gpio[gpio]
        if pin.function_select != _PWM_FUNCTION:
            return float(pin.output_value) if pin.output_enable else None
        channel = self.rp2040.pwm.channels[gpio >> 1 & 7]
        duty: float = min((channel.cc >> 16 * (gpio & 1) & 0xFFFF) / (channel.top + 1), 1.0)
        return duty if channel.csr & 1 else float(duty > 0)  # a stopped slice freezes, at worst high

    def pwm_hertz(self, gpio: int) -> float:
        channel = self.rp2040.pwm.channels[gpio >> 1 & 7]
        if self.rp2040.gpio[gpio].function_select != _PWM_FUNCTION or not channel.csr & 1:
            return 0.0
        return float(HERTZ / (channel.div / 16 or 256) / (channel.top + 1) / (2 if channel.csr & 2 else 1))

    def _on_watchdog(self) -> None:
        self._reset_due, self.stopped = True, True

    def _reset(self, by_watchdog: bool) -> None:
        chip, self._reset_due = self.rp2040, None
        chip.watchdog.write_uint32(0, 0)
        if not by_watchdog:
            chip.watchdog.reset()
            chip.sram[:] = bytes(len(chip.sram))
        self._spun_cycles -= chip.core.cycles
        chip.pio = self._pio
        chip.enter_reset(from_watchdog=by_watchdog)
        chip.pio = ()
        self._spun_cycles += chip.core.cycles
        chip.leave_reset()
        self.usb.unplugged()
        self.on_reset()

    def _read_timer(self, offset: int) -> int:
        if offset == _TIMERAWL:
            cycles = self.rp2040.core.cycles
            since, self._timer_read_at = cycles - self._timer_read_at, cycles
            if not 0 < since < _SPIN_CYCLES:
                self._close_reads, self._spin_began = 0, self.now
            else:
                self._close_reads += 1
                self._spun_cycles += since
                if self._close_reads >= _SPIN_READS:  # skip ahead, by little enough not to overshoot much
                    self.wait(min((self.now - self._spin_began) / 4, _LONGEST_SKIP_S))
        return int(self._stock_timer(offset))

    def _apply_flash_command(self) -> None:
        command = self.rp2040.ssi._tx_buffer[:1]
        self._stock_flash()
        if command and command[0] in _FLASH_BUSY_S:
            self.erases += command[0] == _SECTOR_ERASE
            self.wait(_FLASH_BUSY_S[command[0]])
            self.on_flash_write()
