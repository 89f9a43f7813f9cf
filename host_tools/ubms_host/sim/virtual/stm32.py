"""MicroPython's stm32 port on a pyboard 1.1, as far as a BMS uses it, with its hazards."""

from errno import ENODEV, ETIMEDOUT
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

from ubms_host.sim.chips.buses import Buffer
from ubms_host.sim.virtual.mcu import OUT, POWER_ON, REQUESTED, WATCHDOG, Mcu, Memory, Pin
from ubms_host.sim.virtual.storage import BACKUP_BYTES, Storage
from ubms_host.sim.virtual.usb import Cable, part_of
from ubms_host.sim.wiring import Wiring

_CAUSES = {POWER_ON: 1, REQUESTED: 2, WATCHDOG: 3}
_PINS = {f"X{n}" for n in (*range(1, 13), *range(17, 23))} | {f"Y{n}" for n in range(1, 13)}
_SPI = {1: (("X6", "X8", "X7"), 84_000_000), 2: (("Y6", "Y8", "Y7"), 42_000_000)}
_I2C = {1: ("X9", "X10"), 2: ("Y9", "Y10")}
_TIMER_PINS = {
    1: {}, 2: {"X1": 1, "X6": 1, "X2": 2, "X3": 3, "Y9": 3, "X4": 4, "Y10": 4},
    4: {"X9": 1, "X10": 2, "Y3": 3, "Y4": 4}, 8: {"Y1": 1, "Y2": 2}, 9: {"X3": 1, "X4": 2}, 10: {"Y3": 1},
    11: {"Y4": 1}, 12: {"Y7": 1, "Y8": 2}, 13: {"X7": 1}, 14: {"X8": 1},
}  # fmt: skip
_FAST_TIMERS = (1, 8, 9, 10, 11)

# Each is a register and one of its bits, from the reference manual RM0090.
_BKPSRAMEN, _PWREN, _DBP, _BRE = (0x40023830, 18), (0x40023840, 28), (0x40007000, 8), (0x40007004, 9)
_UNLOCKED_BY = {_DBP[0]: _PWREN, _BRE[0]: _DBP}
_BACKUP_RAM = 0x40024000
_MAILBOXES = 3
_FRAME_BITS = 130


class Frame(NamedTuple):
    time_s: float
    identifier: int
    data: bytes


class CanBus:
    def __init__(self) -> None:
        self.frames: list[Frame] = []  # that reached the other end
        self.acknowledged = True  # false: no other node, or a bus that others keep full
        self.baud = 500_000


class Stm32(Mcu):
    platform = "pyboard"
    usb_buffer_bytes = 1024
    longest_watchdog_ms = 32_768
    files_are_atomic = False

    def __init__(self, wiring: Wiring, storage: Storage, cable: Cable, uptime_s: float) -> None:
        super().__init__(wiring, storage, cable, uptime_s)
        self.can = CanBus()
        self._registers = {address: 0 for address, _ in (_BKPSRAMEN, _PWREN, _DBP, _BRE)}

    def revive(self) -> None:
        super().revive()
        retained = self._is_set(_BRE)
        if self.cause == POWER_ON and not retained:
            self.storage.backup[:] = bytes(BACKUP_BYTES)
        self._registers = dict.fromkeys(self._registers, 0)
        self._registers[_BRE[0]] = retained << _BRE[1]

    def soft_reset(self) -> None:
        for name in self.hertz:
            self.wiring.drive(name, None)
        self.hertz.clear()

    def pin_name(self, identity: object) -> str:
        if identity not in _PINS:
            raise ValueError(f"Pin({identity}) doesn't exist")
        return str(identity)

    def add_port_modules(self, modules: dict[str, Any]) -> None:
        machine = modules["machine"]
        machine.Pin.OUT_PP = OUT
        vars(machine).update(
            {f"mem{8 * width}": Memory(width, self._load, self._store) for width in (1, 2, 4)},
            SPI=self._spi,
            I2C=self._i2c,
            PWRON_RESET=_CAUSES[POWER_ON],
            HARD_RESET=_CAUSES[REQUESTED],
            WDT_RESET=_CAUSES[WATCHDOG],
            reset_cause=lambda: _CAUSES[self.cause],
        )
        timer, can = partial(Timer, self), partial(Can, self)
        vars(timer).update(PWM=0)
        vars(can).update(NORMAL=0)
        modules["pyb"] = SimpleNamespace(
            Pin=machine.Pin, Timer=timer, CAN=can, USB_VCP=partial(UsbVcp, self), usb_mode=lambda mode: None
        )

    def _spi(self, bus: int, baudrate: int = 500_000, *, polarity: int = 0, phase: int = 0) -> Any:
        pins, source_hz = _SPI[bus]
        baud = next(
            (source_hz >> shift for shift in range(1, 8) if source_hz >> shift <= baudrate), source_hz >> 8
        )
        return self.wired_spi(bus, pins, baud, polarity << 1 | phase)

    def _i2c(self, bus: int, *, freq: int = 400_000, timeout: int = 50_000) -> Any:
        return self.wired_i2c(bus, _I2C[bus], freq, ENODEV)

    def _is_set(self, bit: tuple[int, int]) -> bool:
        return bool(self._registers[bit[0]] >> bit[1] & 1)

    def _load(self, address: int, width: int) -> int:
        self.spend()
        offset = address - _BACKUP_RAM
        if not 0 <= offset < BACKUP_BYTES:
            return self._registers[address]
        return int.from_bytes(self.storage.backup[offset : offset + width], "little") * self._is_set(
            _BKPSRAMEN
        )

    def _store(self, address: int, width: int, value: int) -> None:
        """A write to a block whose clock is off, or to the locked backup domain, is lost without a word."""
        self._load(address, width)
        offset = address - _BACKUP_RAM
        if 0 <= offset < BACKUP_BYTES:
            if self._is_set(_BKPSRAMEN) and self._is_set(_DBP):
                self.count_write()
                self.storage.backup[offset : offset + width] = value.to_bytes(width, "little")
        elif address not in _UNLOCKED_BY or self._is_set(_UNLOCKED_BY[address]):
            self._registers[address] = value


class Timer:
    def __init__(self, mcu: Stm32, number: int, *, freq: int) -> None:
        mcu.spend()
        if number not in _TIMER_PINS:
            raise ValueError(f"Timer({number}) doesn't exist, or MicroPython uses it")
        self._mcu, self._number, self._hertz = mcu, number, freq
        self._counts = (168_000_000 if number in _FAST_TIMERS else 84_000_000) // freq
        while number != 2 and self._counts > 0xFFFF:
            self._counts //= next((factor for factor in (5, 3) if self._counts % factor == 0), 2)

    def period(self) -> int:
        return self._counts - 1

    def channel(self, channel: int, mode: int, *, pin: Pin, pulse_width: int = 0) -> Any:
        mcu = self._mcu
        if _TIMER_PINS[self._number].get(pin.name) != channel:
            raise ValueError(f"Pin({pin.name}) is not channel {channel} of Timer({self._number})")

        def set_width(counts: int) -> None:
            mcu.spend()
            if pin.name in mcu.hertz:
                mcu.wiring.drive(pin.name, min(counts % (1 << 32) / self._counts, 1.0))

        mcu.hertz[pin.name] = self._hertz
        set_width(pulse_width)
        return SimpleNamespace(pulse_width=set_width)


class UsbVcp:
    """Its stream methods do not wait, and give None where they could do nothing."""

    def __init__(self, mcu: Stm32) -> None:
        self._mcu = mcu

    def setinterrupt(self, byte: int) -> None:
        self._mcu.cable.interrupt_byte = byte

    def any(self) -> bool:
        self._mcu.spend()
        return bool(self._mcu.cable.to_board)

    def readinto(self, buffer: Buffer) -> int | None:
        self._mcu.spend()
        view = memoryview(buffer).cast("B")
        data = self._mcu.cable.take(len(view))
        view[: len(data)] = data
        return len(data) or None

    def write(self, data: Buffer, *span: int) -> int | None:
        self._mcu.spend()
        return self._mcu.cable.offer(part_of(data, span)) or None


class Can:
    """Three mailboxes. A frame that nobody acknowledges stays in its own. The lowest number goes first."""

    def __init__(self, mcu: Stm32, bus: int, mode: int, *, baudrate: int, auto_restart: bool = False) -> None:
        if bus not in (1, 2):
            raise ValueError(f"CAN({bus}) doesn't exist")
        self._mcu, self._baud = mcu, baudrate
        self._waiting: list[tuple[int, bytes]] = []
        self._free_at = 0.0

    def _transmit(self) -> None:
        self._mcu.spend()
        bus, now = self._mcu.can, self._mcu.wiring.clock.now
        if bus.acknowledged and bus.baud == self._baud:
            self._waiting.sort()
            while self._waiting and self._free_at + _FRAME_BITS / self._baud <= now:
                self._free_at += _FRAME_BITS / self._baud
                bus.frames.append(Frame(self._free_at, *self._waiting.pop(0)))
            if self._waiting:
                return
        self._free_at = now

    def info(self, into: list[int]) -> None:
        self._transmit()
        into[:8] = 0, 0, 0, 0, 0, len(self._waiting), 0, 0

    def send(self, data: Buffer, identifier: int, *, timeout: int = 0) -> None:
        if len(data) > 8:
            raise ValueError("CAN data field too long")
        self._transmit()
        if len(self._waiting) == _MAILBOXES:
            self._mcu.spend(timeout / 1000)
            raise OSError(ETIMEDOUT, "ETIMEDOUT")
        self._waiting.append((identifier & 0x7FF, bytes(data)))
