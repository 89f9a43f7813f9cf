"""What is particular to the STM32F405: its pins, timers, USB, backup RAM and reset cause."""

import os
import select

import machine
import pyb

from ubms.config import Config
from ubms.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from ubms.drivers.can import Can

# The timer and channel behind each pin that can be a gate. Timers 3, 5 and 6 are MicroPython's own.
TIMER_CHANNELS = {
    "X1": (2, 1), "X2": (2, 2), "X3": (2, 3), "X4": (2, 4),
    "Y1": (8, 1), "Y2": (8, 2), "Y3": (4, 3), "Y4": (4, 4), "Y7": (12, 1), "Y8": (12, 2),
}  # fmt: skip

# Registers, from the reference manual RM0090
_RCC_AHB1ENR = 0x40023830
_RCC_APB1ENR = 0x40023840
_PWR_CR = 0x40007000
_PWR_CSR = 0x40007004
_BACKUP_RAM = 0x40024000

# Half-words at the start of each of the backup RAM's two slots
_SLOT_BYTES = const(2048)
_MARK = const(0)
_SERIAL = const(2)
_LENGTH = const(4)
_BLOB = const(6)
_WRITTEN = const(0x4B35)


def pin(name: str) -> machine.Pin:
    return machine.Pin(name)


def spi(config: Config) -> machine.SPI:
    """Each bus has fixed pins, and runs at the fastest prescaled rate that is not above the one asked."""
    mode = config["monitor.mode"]
    return machine.SPI(
        config["monitor.spi"], baudrate=config["monitor.baud"], polarity=mode >> 1, phase=mode & 1
    )


def i2c(config: Config) -> machine.I2C:
    # The stubs lack `timeout`, in microseconds; without it a stuck bus costs 50 ms a transfer.
    return machine.I2C(config["current.i2c"], freq=400_000, timeout=2000)  # type: ignore[call-overload, no-any-return]


def can(config: Config) -> "Can":
    from ubms.drivers.can import Can

    return Can(config, pyb)


def was_watchdog_reset() -> bool:
    return machine.reset_cause() == machine.WDT_RESET


def watchdog(timeout_ms: int) -> machine.WDT:
    return machine.WDT(timeout=timeout_ms)


def restart() -> None:
    os.sync()
    machine.reset()


class Gate:
    def __init__(self, name: str, frequency_hz: int) -> None:
        number, channel = TIMER_CHANNELS[name]
        timer = pyb.Timer(number, freq=frequency_hz)
        self._pin = pyb.Pin(name)
        self._period = timer.period() + 1
        self._channel = timer.channel(channel, pyb.Timer.PWM, pin=self._pin, pulse_width=0)

    def drive(self, duty: int) -> None:
        self._channel.pulse_width(duty * self._period // 10_000)

    def release(self) -> None:
        self._channel.pulse_width(0)
        self._pin.init(pyb.Pin.OUT_PP, value=0)


class Usb:
    """USB_VCP's stream methods never wait, unlike sys.stdout, which waits 500 ms for each byte."""

    def __init__(self) -> None:
        self._port = pyb.USB_VCP()
        self._port.setinterrupt(-1)
        self._readable = select.poll()
        self._readable.register(self._port, select.POLLIN)
        self._byte = bytearray(1)

    def read(self) -> int:
        return self._byte[0] if self._port.readinto(self._byte) else -1

    def wait(self, timeout_ms: int) -> None:
        self._readable.ipoll(timeout_ms)

    def acknowledge(self, token: int) -> None:
        """This port needs no pacing."""

    def send(self, buffer: bytearray, start: int, end: int) -> int:
        return self._port.write(buffer, start, end - start) or 0  # type: ignore[call-arg]


class Storage:
    """Two slots of backup RAM, which a cell on VBAT keeps. No filesystem on this flash is power-safe.

    A write goes to the older slot, whose mark is wiped first and set last.
    """

    def __init__(self) -> None:
        machine.mem32[_RCC_APB1ENR] |= 1 << 28  # PWREN
        machine.mem32[_PWR_CR] |= 1 << 8  # DBP: the backup domain may be written
        machine.mem32[_RCC_AHB1ENR] |= 1 << 18  # BKPSRAMEN
        machine.mem32[_PWR_CSR] |= 1 << 9  # BRE: the backup regulator runs from VBAT

    def read(self) -> "bytes | None":
        slot = self._newest()
        if not slot:
            return None
        length = min(machine.mem16[slot + _LENGTH], _SLOT_BYTES - _BLOB)
        return bytes(machine.mem8[slot + _BLOB + k] for k in range(length))

    def write(self, pieces: "list[bytes | array[int]]") -> None:
        blob = b"".join([bytes(piece) for piece in pieces])
        if len(blob) > _SLOT_BYTES - _BLOB:
            raise OSError("the state does not fit the backup RAM")
        newest = self._newest()
        slot = _BACKUP_RAM + _SLOT_BYTES if newest == _BACKUP_RAM else _BACKUP_RAM
        machine.mem16[slot + _MARK] = 0
        for k in range(len(blob)):
            machine.mem8[slot + _BLOB + k] = blob[k]
        machine.mem16[slot + _LENGTH] = len(blob)
        machine.mem16[slot + _SERIAL] = machine.mem16[newest + _SERIAL] + 1 & 0xFFFF if newest else 0
        machine.mem16[slot + _MARK] = _WRITTEN

    def _newest(self) -> int:
        """The slot's address, or 0."""
        first, second = _BACKUP_RAM, _BACKUP_RAM + _SLOT_BYTES
        if machine.mem16[second + _MARK] != _WRITTEN:
            return first if machine.mem16[first + _MARK] == _WRITTEN else 0
        if machine.mem16[first + _MARK] != _WRITTEN:
            return second
        return (
            second
            if machine.mem16[second + _SERIAL] - machine.mem16[first + _SERIAL] & 0xFFFF == 1
            else first
        )
