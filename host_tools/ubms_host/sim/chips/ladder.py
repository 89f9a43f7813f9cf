"""The chips on a bench supply, with no pack and no MCU: enough to test a driver alone."""

from collections.abc import Sequence
from functools import partial

from ubms_host.sim.chips.buses import I2c, Spi
from ubms_host.sim.chips.chain import Chain
from ubms_host.sim.chips.clock import Clock, Time
from ubms_host.sim.chips.datasheet import CHIPS
from ubms_host.sim.chips.ina228 import Ina228
from ubms_host.sim.chips.ltc681x import Ltc681x
from ubms_host.sim.chips.thermistor import Divider


class Ladder:
    """Hand `spi`, `cs`, `i2c` and `time` to a driver, and set the voltages and temperatures at will."""

    def __init__(
        self,
        chip: str = "LTC6811",
        masks: Sequence[int] = (0xFFF,),
        shunt_ohm: float = 1e-3,
        baud: int = 1_000_000,
        uptime_s: float = 0.0,
    ) -> None:
        kind = CHIPS[chip.upper()]
        self.cell_v = [3.7] * sum(mask.bit_count() for mask in masks)  # from the nearest device's lowest
        self.temp_c = [dict.fromkeys(range(1, kind.gpios + 1), 25.0) for _ in masks]  # [device][GPIO]
        self.divider = Divider()
        self.bus_v = 0.0
        self.clock = Clock()
        self.time = Time(self.clock, uptime_s)
        self.devices: list[Ltc681x] = []
        first = 0
        for index, mask in enumerate(masks):
            volts = partial(self._volts, slice(first, first + mask.bit_count()))
            self.devices.append(Ltc681x(kind, self.clock, mask, volts, partial(self._ratio, index), index))
            first += mask.bit_count()
        self.chain = Chain(self.clock, self.devices)
        self.spi = Spi(self.chain, baud)
        self.ina228 = Ina228(self.clock, shunt_ohm, lambda: self.bus_v)
        self.i2c = I2c(self.clock, self.ina228)

    def cs(self, level: int) -> None:
        self.chain.select(not level)
        self.clock.spend(1e-6)

    def bleeding(self) -> list[int]:
        """The cells whose switches are closed, as indices into `cell_v`."""
        closed = [
            device.bleeding >> channel & 1 for device in self.devices for channel in device.harness.used
        ]
        return [cell for cell, on in enumerate(closed) if on]

    def _volts(self, cells: slice) -> list[float]:
        return self.cell_v[cells]

    def _ratio(self, device: int, gpio: int) -> float:
        return self.divider.ratio(self.temp_c[device][gpio])
