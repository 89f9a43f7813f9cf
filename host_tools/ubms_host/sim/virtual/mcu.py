"""What both ports have in common, from one hard reset to the next: pins, buses, watchdog and modules."""

import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from math import inf
from types import SimpleNamespace
from typing import Any, ClassVar

from ubms_host.sim.chips.buses import I2c, Spi
from ubms_host.sim.chips.clock import Time
from ubms_host.sim.virtual.storage import Filesystem, Storage
from ubms_host.sim.virtual.usb import POLLIN, POLLOUT, Cable, Poll, Stdio
from ubms_host.sim.wiring import Wiring

POWER_ON, REQUESTED, WATCHDOG = "power", "requested", "watchdog"
IN, OUT, PULL_UP, PULL_DOWN = 0, 1, 1, 2
_CALL_S = 8e-6  # about what a call from bytecode takes, so that a loop of polls still moves the clock
_COLLECT_S = 0.011  # a garbage collection with 60 KB live


class HardReset(BaseException):
    """Unwinds the firmware. Its `finally` blocks run, but every call that they make raises this again."""


class SoftReset(BaseException):
    pass


class Mcu(ABC):
    platform: ClassVar[str]
    usb_buffer_bytes: ClassVar[int]
    longest_watchdog_ms: ClassVar[int]
    files_are_atomic: ClassVar[bool]

    def __init__(self, wiring: Wiring, storage: Storage, cable: Cable, uptime_s: float) -> None:
        self.wiring, self.storage, self.cable = wiring, storage, cable
        self.cause = POWER_ON  # of the last reset
        self.dying: str | None = None  # the cause of the reset that is under way
        self.watchdog_at = inf
        self.fed_at: list[float] = []
        self.hertz: dict[str, float] = {}  # of each pin that a running PWM drives
        self.on_deadline: Callable[[], object] = lambda: None
        self.time = Time(wiring.clock, uptime_s)
        self.filesystem = Filesystem(storage, self.files_are_atomic, self.spend, self.count_write)
        self.pins: dict[str, Pin] = {}

    def spend(self, seconds: float = 0.0) -> None:
        """Every call into the hardware begins here."""
        if self.dying:
            raise HardReset
        self.wiring.clock.spend(seconds + _CALL_S)
        if self.cable.interrupted:
            self.cable.interrupted = False
            raise KeyboardInterrupt

    def count_write(self) -> None:
        if self.storage.writes == self.storage.cut_at_write:
            self.storage.cut_at_write = None
            self.die(POWER_ON)
        self.storage.writes += 1

    def die(self, cause: str) -> None:
        """From this instant the pins float."""
        if not self.dying:
            self.dying, self.watchdog_at = cause, inf
            for name in self.pins:
                self.wiring.drive(name, None)
        raise HardReset

    def revive(self) -> None:
        self.cause, self.dying = self.dying or POWER_ON, None
        self.pins.clear()
        self.hertz.clear()
        self.time = Time(self.wiring.clock)
        self.cable.unplug()

    def pin(self, identity: Any, *arguments: int, **options: int) -> "Pin":
        name = identity.name if isinstance(identity, Pin) else self.pin_name(identity)
        pin = self.pins.setdefault(name, Pin(self, name))
        if arguments or options:
            pin.init(*arguments, **options)
        return pin

    def watchdog(self, id: int = 0, timeout: int = 5000) -> Any:
        self.spend()
        if timeout > self.longest_watchdog_ms:
            raise ValueError(f"timeout exceeds {self.longest_watchdog_ms}")

        def feed() -> None:
            self.spend()
            self.fed_at.append(self.wiring.clock.now)
            del self.fed_at[:-1000]
            self.watchdog_at = self.wiring.clock.now + timeout / 1000
            self.on_deadline()

        feed()
        return SimpleNamespace(feed=feed)

    def wired_spi(self, bus: int, pins: tuple[str, str, str], baud: int, mode: int) -> Any:
        """`pins` are SCK, MOSI and MISO. The chain hears nothing on other pins, or in another mode."""
        wired = self.wiring.monitor
        if (bus, pins, mode) != (wired.spi, (wired.sck, wired.mosi, wired.miso), wired.mode) or baud > 1e6:
            raise AssertionError(f"SPI {bus} on {pins}, mode {mode}, {baud} baud does not reach the monitors")
        return self.guarded(Spi(self.wiring.chain, baud))

    def wired_i2c(self, bus: int, pins: tuple[str, str], hertz: int, absent_errno: int) -> Any:
        """`pins` are SCL and SDA."""
        wired = self.wiring.current
        reaches = (bus, pins) == (wired.i2c, (wired.scl, wired.sda)) and hertz <= 400_000
        return self.guarded(
            I2c(self.wiring.clock, self.wiring.ina228 if reaches else None, hertz, absent_errno)
        )

    def guarded(self, part: object) -> Any:
        """The part's public methods, each of which takes a call's time and fails once the MCU is reset."""

        def guard(method: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: object) -> Any:
                self.spend()
                return method(*arguments)

            return call

        names = (name for name in dir(part) if name[0] != "_")
        return SimpleNamespace(**{name: guard(getattr(part, name)) for name in names})

    def modules(self) -> dict[str, Any]:
        """The built-in modules that touch the hardware, fresh for each soft reset."""
        cable, files = self.cable, self.filesystem
        stdio = Stdio(cable, self.spend, drops=self.platform == "rp2", cooked=True)
        pin = partial(self.pin)
        vars(pin).update(IN=IN, OUT=OUT, PULL_UP=PULL_UP, PULL_DOWN=PULL_DOWN)
        time = self.guarded(self.time)
        time.ticks_add, time.ticks_diff = Time.ticks_add, Time.ticks_diff
        os_names = ("rename", "remove", "listdir", "ilistdir", "stat", "getcwd", "sync")
        modules = {
            "time": time,
            "os": SimpleNamespace(**{name: getattr(files, name) for name in os_names}),
            "select": SimpleNamespace(
                poll=partial(Poll, cable, self.spend, self.wiring.clock), POLLIN=POLLIN, POLLOUT=POLLOUT
            ),
            "gc": SimpleNamespace(collect=partial(self.spend, _COLLECT_S), mem_free=int, mem_alloc=int),
            "micropython": SimpleNamespace(
                kbd_intr=partial(setattr, cable, "interrupt_byte"), viper=_as_it_is, native=_as_it_is
            ),
            "sys": SimpleNamespace(
                platform=self.platform,
                stdin=stdio,
                stdout=stdio,
                maxsize=(1 << 31) - 1,
                implementation=SimpleNamespace(name="cpython"),
                print_exception=lambda error: stdio.write("".join(traceback.format_exception(error))),
            ),
            "machine": SimpleNamespace(
                Pin=pin, WDT=self.watchdog, reset=partial(self.die, REQUESTED), soft_reset=_soft_reset
            ),
        }
        modules["sys"].modules = modules
        self.add_port_modules(modules)
        return modules

    @abstractmethod
    def pin_name(self, identity: object) -> str: ...

    @abstractmethod
    def add_port_modules(self, modules: dict[str, Any]) -> None: ...

    @abstractmethod
    def soft_reset(self) -> None:
        """Pin levels and the watchdog outlast it."""


def _as_it_is(function: object) -> object:
    return function


def _soft_reset() -> None:
    raise SoftReset


class Pin:
    def __init__(self, mcu: Mcu, name: str) -> None:
        self.name = name
        self._mcu = mcu
        self._is_output = False
        self._pull: int | None = None
        self._level = 0

    def init(self, mode: int | None = None, pull: int | None = None, *, value: int | None = None) -> None:
        self._mcu.spend()
        self._pull = pull
        if value is not None:
            self._level = int(bool(value))
        if mode is not None:
            self._is_output = mode == OUT
            self._mcu.hertz.pop(self.name, None)
        if self.name not in self._mcu.hertz:
            self._mcu.wiring.drive(self.name, self._level if self._is_output else None)

    def value(self, level: object = None) -> int | None:
        self._mcu.spend()
        if level is None:
            if self._is_output:
                return self._level
            return int(self._pull == PULL_UP and not self._mcu.wiring.sense(self.name))
        self._level = int(bool(level))
        if self._is_output and self.name not in self._mcu.hertz:
            self._mcu.wiring.drive(self.name, self._level)
        return None

    __call__ = value

    def on(self) -> None:
        self.value(1)

    def off(self) -> None:
        self.value(0)


class Memory:
    """`machine.mem8`, `mem16` or `mem32`, over the few addresses that a port models."""

    def __init__(
        self, width: int, load: Callable[[int, int], int], store: Callable[[int, int, int], None]
    ) -> None:
        self._width, self._load, self._store = width, load, store

    def _aligned(self, address: int) -> int:
        if address % self._width:
            raise ValueError(f"address {address:08x} is not aligned to {self._width} bytes")
        return address

    def __getitem__(self, address: int) -> int:
        value = self._load(self._aligned(address), self._width)
        return value - (value >> 31 << 32)  # a word comes back signed

    def __setitem__(self, address: int, value: int) -> None:
        self._store(self._aligned(address), self._width, value & (1 << 8 * self._width) - 1)
