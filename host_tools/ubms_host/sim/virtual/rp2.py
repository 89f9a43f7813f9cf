"""MicroPython's rp2 port, as far as a BMS uses it, with its hazards."""

from errno import EIO
from functools import partial
from typing import Any

from ubms_host.sim.virtual.mcu import POWER_ON, Mcu, Memory, Pin
from ubms_host.sim.virtual.storage import Storage
from ubms_host.sim.virtual.usb import Cable
from ubms_host.sim.wiring import Wiring

_PWRON_RESET, _WDT_RESET = 1, 3
_SCRATCH = range(0x4005800C, 0x4005801C, 4)  # the watchdog's four that the boot ROM leaves alone
_SLICES_STOPPED_BY_SOFT_RESET = range(4)


def _gpio(name: str) -> int:
    return int(name[2:])


class Rp2(Mcu):
    platform = "rp2"
    usb_buffer_bytes = 256
    longest_watchdog_ms = 8388
    files_are_atomic = True

    def __init__(self, wiring: Wiring, storage: Storage, cable: Cable, uptime_s: float) -> None:
        super().__init__(wiring, storage, cable, uptime_s)
        self.duties = [0.0] * 16  # of each channel, which GPn and GPn+16 share
        self.slice_hertz = [0.0] * 8
        self._scratch = dict.fromkeys(_SCRATCH, 0)

    def revive(self) -> None:
        super().revive()
        self.duties, self.slice_hertz = [0.0] * 16, [0.0] * 8
        if self.cause == POWER_ON:
            self._scratch = dict.fromkeys(_SCRATCH, 0)

    def soft_reset(self) -> None:
        for index in _SLICES_STOPPED_BY_SOFT_RESET:
            self.slice_hertz[index] = 0.0
        self.update_pwm()

    def pin_name(self, identity: object) -> str:
        name = f"GP{identity}" if isinstance(identity, int) else str(identity)
        if name not in (f"GP{gpio}" for gpio in range(30)):
            raise ValueError("invalid pin")
        return name

    def update_pwm(self) -> None:
        """A stopped slice leaves its pins at the level that they had, which at worst is high."""
        for name in self.hertz:
            self.hertz[name] = self.slice_hertz[_gpio(name) >> 1 & 7]
            duty = self.duties[_gpio(name) & 15]
            self.wiring.drive(name, duty if self.hertz[name] else float(duty > 0))

    def add_port_modules(self, modules: dict[str, Any]) -> None:
        vars(modules["machine"]).update(
            SPI=self._spi,
            I2C=self._i2c,
            PWM=partial(Pwm, self),
            mem32=Memory(4, self._load, self._store),
            PWRON_RESET=_PWRON_RESET,
            WDT_RESET=_WDT_RESET,
            reset_cause=lambda: _PWRON_RESET if self.cause == POWER_ON else _WDT_RESET,
        )

    def _spi(
        self, bus: int, baudrate: int = 1_000_000, *, polarity: int = 0, phase: int = 0, **pins: Pin
    ) -> Any:
        for key, remainder in (("sck", 2), ("mosi", 3), ("miso", 0)):
            if _gpio(pins[key].name) & 11 != bus << 3 | remainder:
                raise ValueError(f"bad {key.upper()} pin")
        names = pins["sck"].name, pins["mosi"].name, pins["miso"].name
        return self.wired_spi(bus, names, baudrate, polarity << 1 | phase)

    def _i2c(self, bus: int, *, scl: Pin, sda: Pin, freq: int = 400_000, timeout: int = 50_000) -> Any:
        for key, pin, remainder in (("SCL", scl, 1), ("SDA", sda, 0)):
            if _gpio(pin.name) & 3 != bus << 1 | remainder:
                raise ValueError(f"bad {key} pin")
        return self.wired_i2c(bus, (scl.name, sda.name), freq, EIO)

    def _load(self, address: int, width: int) -> int:
        self.spend()
        return self._scratch[address]

    def _store(self, address: int, width: int, value: int) -> None:
        self._load(address, width)
        self._scratch[address] = value


class Pwm:
    def __init__(self, mcu: Rp2, pin: Pin, *, freq: int = 0, duty_u16: int | None = None) -> None:
        self._mcu, self._gpio = mcu, _gpio(pin.name)
        self._hertz = freq
        mcu.hertz[pin.name] = 0.0
        if duty_u16 is not None:
            self.duty_u16(duty_u16)

    def freq(self, hertz: int) -> None:
        self._hertz = hertz
        self._run(hertz)

    def duty_u16(self, duty: int) -> None:
        self._mcu.spend()
        self._mcu.duties[self._gpio & 15] = min(duty % (1 << 32), 65_535) / 65_535  # a negative one is 100 %
        self._run(self._mcu.slice_hertz[self._gpio >> 1 & 7] or self._hertz)

    def deinit(self) -> None:
        self._mcu.spend()
        self._run(0)

    def _run(self, hertz: float) -> None:
        self._mcu.slice_hertz[self._gpio >> 1 & 7] = hertz
        self._mcu.update_pwm()
