"""What is particular to the RP2040: its pins, PWM, USB, flash and reset cause."""

import os
import select
import sys
import time

import machine
import micropython

from ubms.config import Config
from ubms.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

_WATCHDOG_SCRATCH = 0x4005800C  # survives a watchdog reset, but not a loss of power
_ARMED = const(0x0B35A12D)

_ACK_WAIT_MS = const(100)
_BYTEWISE_MS = const(12)  # about what a frame takes that way
_BYTES_AT_ONCE = const(16)

_STATE = "ubms.state"
_STATE_NEW = "ubms.state.new"
_ENOENT = const(2)


def pin(name: str) -> machine.Pin:
    return machine.Pin(int(name[2:]))


def spi(config: Config) -> machine.SPI:
    return machine.SPI(
        config["monitor.spi"],
        baudrate=config["monitor.baud"],
        polarity=config["monitor.mode"] >> 1,
        phase=config["monitor.mode"] & 1,
        sck=pin(config.text("monitor.sck")),
        mosi=pin(config.text("monitor.mosi")),
        miso=pin(config.text("monitor.miso")),
    )


def i2c(config: Config) -> machine.I2C:
    scl = pin(config.text("current.scl"))
    sda = pin(config.text("current.sda"))
    bus = config["current.i2c"]
    # The stubs lack `timeout`, in microseconds; without it a stuck bus costs 50 ms a transfer.
    return machine.I2C(bus, scl=scl, sda=sda, freq=400_000, timeout=2000)  # type: ignore[call-overload, no-any-return]


def was_watchdog_reset() -> bool:
    """`machine.reset()` reports a watchdog reset too, so look for the mark that only the loop leaves."""
    marked = machine.mem32[_WATCHDOG_SCRATCH] == _ARMED
    return marked and machine.reset_cause() == machine.WDT_RESET


def watchdog(timeout_ms: int) -> machine.WDT:
    machine.mem32[_WATCHDOG_SCRATCH] = _ARMED
    return machine.WDT(timeout=timeout_ms)


def restart() -> None:
    machine.mem32[_WATCHDOG_SCRATCH] = 0
    machine.reset()


class Gate:
    def __init__(self, name: str, frequency_hz: int) -> None:
        self._pin = pin(name)
        self._pwm = machine.PWM(self._pin, freq=frequency_hz, duty_u16=0)

    def drive(self, duty: int) -> None:
        self._pwm.duty_u16(duty * 65_535 // 10_000)

    def release(self) -> None:
        # deinit() would freeze the pin at whatever level it has.
        self._pwm.duty_u16(0)
        self._pin.init(machine.Pin.OUT, value=0)


class Usb:
    """A write blocks for 500 ms when the host does not read, and a poll promises room for one byte only.

    So bytes go one at a time, each after a poll. That is slow, and a host that records speeds it up by
    echoing each frame's CRC: the buffer is then known to be empty, and the next frame goes in one write.
    A host that is slow to answer is waited for only now and then, to see whether it still is.
    """

    def __init__(self) -> None:
        micropython.kbd_intr(-1)
        self._in = sys.stdin.buffer
        self._out = sys.stdout.buffer
        self._readable = select.poll()
        self._readable.register(sys.stdin, select.POLLIN)
        self._writable = select.poll()
        self._writable.register(sys.stdout, select.POLLOUT)
        self._byte = bytearray(1)
        self._token = -1  # of the last thing sent, if that was all of a frame
        self._empty = False
        self._acknowledged = False  # the host has been answering, so it is worth waiting for
        self._sent_ms = 0
        self._lost_ms = 0  # by waiting for a host that is slower than sending a byte at a time

    def read(self) -> int:
        for _ in self._readable.ipoll(0):
            self._in.readinto(self._byte)  # type: ignore[union-attr]
            return self._byte[0]
        return -1

    def wait(self, timeout_ms: int) -> None:
        self._readable.ipoll(timeout_ms)

    def acknowledge(self, token: int) -> None:
        self._acknowledged = True  # even a late one, or a busy outbox would never pause for one in time
        if token == self._token and not self._empty:
            self._empty = True
            self._count_wait(self._waited_ms())

    def send(self, buffer: bytearray, start: int, end: int) -> int:
        if self._empty:
            self._empty = False
            sent = end - start
            self._out.write(buffer, start, sent)  # type: ignore[call-overload]
        else:
            if self._acknowledged and self._token >= 0:
                if self._lost_ms >= _ACK_WAIT_MS:
                    self._lost_ms -= 1
                elif self._waited_ms() < _ACK_WAIT_MS:
                    return 0
                else:
                    self._acknowledged = False
                    self._count_wait(_ACK_WAIT_MS)
            sent = self._send_bytes(buffer, start, min(end, start + _BYTES_AT_ONCE))
        self._token = -1
        if start + sent == end:
            self._sent_ms = time.ticks_ms()
            self._token = 0
            for k in range(end - 4, end):
                self._token = self._token << 7 | buffer[k] & 0x7F
        return sent

    def _waited_ms(self) -> int:
        waited_ms = time.ticks_diff(time.ticks_ms(), self._sent_ms)
        return waited_ms if 0 <= waited_ms < _ACK_WAIT_MS else _ACK_WAIT_MS

    def _count_wait(self, waited_ms: int) -> None:
        self._lost_ms = min(max(self._lost_ms + waited_ms - _BYTEWISE_MS, 0), 2 * _ACK_WAIT_MS)

    def _send_bytes(self, buffer: bytearray, start: int, end: int) -> int:
        for k in range(start, end):
            for _ in self._writable.ipoll(0):
                self._out.write(buffer, k, 1)  # type: ignore[call-overload]
                break
            else:
                return k - start
        return end - start


class Storage:
    """A file in littlefs, where a rename happens wholly or not at all."""

    def read(self) -> "bytes | None":
        try:
            with open(_STATE, "rb") as file:
                return file.read()
        except OSError as error:
            return None if error.errno == _ENOENT else b""

    def write(self, pieces: "list[bytes | array[int]]") -> None:
        with open(_STATE_NEW, "wb") as file:
            for piece in pieces:
                file.write(piece)
        os.rename(_STATE_NEW, _STATE)
