"""The INA228 current sensor behind its I2C registers."""

from collections.abc import Callable
from math import floor
from random import Random

from ubms_host.sim.chips.clock import Clock

_CONFIG, _ADC_CONFIG, _SHUNT_CAL, _VSHUNT, _VBUS, _DIETEMP, _CURRENT = 0, 1, 2, 4, 5, 6, 7
_POWER, _ENERGY, _CHARGE, _DIAG_ALRT, _SOVL, _SUVL = range(8, 14)
_WRITABLE = {
    _CONFIG: 0x0000, _ADC_CONFIG: 0xFB68, _SHUNT_CAL: 0x1000, 0x03: 0x0000, _DIAG_ALRT: 0x0001,
    _SOVL: 0x7FFF, _SUVL: 0x8000, 0x0E: 0x7FFF, 0x0F: 0x0000, 0x10: 0x7FFF, 0x11: 0xFFFF,
}  # fmt: skip
_WIDTHS = {_VSHUNT: 3, _VBUS: 3, _CURRENT: 3, _POWER: 3, _ENERGY: 5, _CHARGE: 5}
_CONVERSION_US = (50, 84, 150, 280, 540, 1052, 2074, 4120)
_AVERAGES = (1, 4, 16, 64, 128, 256, 512, 1024)
_RESET, _CLEAR_ACCUMULATORS, _NARROW_RANGE = 0x8000, 0x4000, 0x0010
_BUS_ON, _SHUNT_ON, _TEMPERATURE_ON, _CONTINUOUS = 0x1000, 0x2000, 0x4000, 0x8000
_CHARGE_OVERFLOW, _MATH_OVERFLOW, _SHUNT_OVER, _SHUNT_UNDER, _DONE = 0x400, 0x200, 0x40, 0x20, 0x02
_BUS_STEP_V = 195.3125e-6
_LARGEST = (1 << 19) - 1


def _clipped(counts: float) -> float:
    return min(max(counts, -_LARGEST - 1), _LARGEST)


class Ina228:
    """Set `current_a` whenever the current changes: the chip integrates it between changes."""

    def __init__(
        self,
        clock: Clock,
        shunt_ohm: float,
        bus_volts: Callable[[], float],
        address: int = 0x40,
        seed: int = 0,
    ) -> None:
        self.address = address
        self.shunt_ohm = shunt_ohm  # negative if the sense wires are swapped
        self.present = True  # false: nothing acknowledges
        self.stuck = False  # true: it answers, but converts no more
        self.device_id = 0x2281
        self.memory_good = True
        self.offset_v = 0.0
        self.noise_v = 0.0  # RMS, at the shunt
        self.clock_error = 0.0  # the data sheet allows 0.005
        self.die_c = 25.0
        self.clear_bit_sticks = True  # the data sheet does not say that it clears itself
        self._clock = clock
        self._bus_volts = bus_volts
        self._random = Random(seed)
        self._current_a = 0.0
        self._pointer = 0
        self.reset()

    def reset(self) -> None:
        """As after a dip in its supply: the calibration and the counted charge are gone."""
        self._registers = dict(_WRITABLE)
        self._results = dict.fromkeys((_VSHUNT, _VBUS, _DIETEMP, _CURRENT, _POWER), 0)
        self._flags = 0
        self._charge = self._energy = 0.0
        self._restart()

    def preset_charge(self, counts: int) -> None:
        self._convert()
        self._charge = float(counts)

    @property
    def current_a(self) -> float:
        return self._current_a

    @current_a.setter
    def current_a(self, amperes: float) -> None:
        if amperes != self._current_a:
            self._convert()
            self._current_a = amperes

    def write(self, data: bytes) -> None:
        """One I2C write: the register's number, then perhaps its new value."""
        if data:
            self._pointer = data[0]
        if len(data) < 3 or self._pointer not in self._registers:
            return
        self._convert()
        value = int.from_bytes(data[1:3], "big")
        if self._pointer == _CONFIG and value & _RESET:
            self.reset()
            return
        if self._pointer == _CONFIG and value & _CLEAR_ACCUMULATORS:
            self._charge = self._energy = 0.0
            value &= 0xFFFF if self.clear_bit_sticks else ~_CLEAR_ACCUMULATORS
        self._registers[self._pointer] = value & 0x7FFF if self._pointer == _SHUNT_CAL else value
        if self._pointer == _ADC_CONFIG:
            self._restart()

    def read(self, count: int) -> bytes:
        self._convert()
        width = _WIDTHS.get(self._pointer, 2)
        value = self._value(self._pointer) % (1 << 8 * width)
        return value.to_bytes(width, "big")[:count].ljust(count, b"\xff")

    def _value(self, register: int) -> int:
        if register in (_VSHUNT, _VBUS, _CURRENT):
            return self._results[register] << 4
        if register == _CHARGE:
            self._flags &= ~_CHARGE_OVERFLOW
            return floor(self._charge)
        if register == _DIAG_ALRT:
            flags, self._flags = self._flags, self._flags & ~_DONE
            return self._registers[register] & 0xF000 | flags | self.memory_good
        fixed = {_ENERGY: floor(self._energy), 0x3E: 0x5449, 0x3F: self.device_id}
        return next(
            (table[register] for table in (self._registers, self._results, fixed) if register in table), 0
        )

    def _restart(self) -> None:
        adc = self._registers[_ADC_CONFIG]
        inputs = ((_BUS_ON, 9), (_SHUNT_ON, 6), (_TEMPERATURE_ON, 3))
        round_us = sum(_CONVERSION_US[adc >> shift & 7] for bit, shift in inputs if adc & bit)
        self._period_s = round_us * _AVERAGES[adc & 7] * 1e-6
        self._began_at = self._summed_to = self._clock.now + 2e-3 * (self._registers[_CONFIG] >> 6 & 0xFF)
        self._sum = 0.0  # of shunt counts over time, in the conversion that is running

    def _convert(self) -> None:
        """Finish the conversions that have ended since the last look, over which the current was steady."""
        now, period_s = self._clock.now, self._period_s
        if not period_s or now <= self._summed_to:
            return
        step_v = 78.125e-9 if self._registers[_CONFIG] & _NARROW_RANGE else 312.5e-9
        counts = _clipped((self._current_a * self.shunt_ohm + self.offset_v) / step_v)
        ended = floor((now - self._began_at) / period_s)
        if ended:
            self._began_at += ended * period_s
            total = self._sum + counts * (self._began_at - self._summed_to)
            self._sum, self._summed_to = 0.0, self._began_at
            if not self.stuck:
                noise = self._random.gauss(0, self.noise_v / step_v) if self.noise_v else 0.0
                self._publish(_clipped((counts if ended > 1 else total / period_s) + noise), total)
        self._sum += counts * (now - self._summed_to)
        self._summed_to = now

    def _publish(self, shunt: float, shunt_seconds: float) -> None:
        adc, results, calibration = self._registers[_ADC_CONFIG], self._results, self._registers[_SHUNT_CAL]
        scale = 4096 / calibration if calibration else 0.0
        self._flags = self._flags & _CHARGE_OVERFLOW | _DONE
        if adc & _BUS_ON:
            results[_VBUS] = round(_clipped(max(self._bus_volts(), 0.0) / _BUS_STEP_V))
        if adc & _TEMPERATURE_ON:
            results[_DIETEMP] = round(self.die_c * 128)
        if adc & _SHUNT_ON:
            results[_VSHUNT], results[_CURRENT] = round(shunt), round(_clipped(shunt * scale))
            results[_POWER] = round(abs(results[_CURRENT]) * results[_VBUS] * _BUS_STEP_V / 3.2)
            over, under = ((self._registers[limit] ^ 0x8000) - 0x8000 for limit in (_SOVL, _SUVL))
            self._flags |= _MATH_OVERFLOW * (abs(shunt * scale) > _LARGEST)
            self._flags |= _SHUNT_OVER * (shunt // 16 > over) | _SHUNT_UNDER * (shunt // 16 < under)
        if not adc & _CONTINUOUS:
            self._period_s = 0.0
        elif adc & _SHUNT_ON and not self._registers[_CONFIG] & _CLEAR_ACCUMULATORS:
            counted = shunt_seconds * scale * (1 + self.clock_error)
            self._energy += abs(counted) * results[_VBUS] * _BUS_STEP_V / 51.2
            self._charge += counted
            if not -(1 << 39) <= self._charge < 1 << 39:
                self._charge = (self._charge + (1 << 39)) % (1 << 40) - (1 << 39)
                self._flags |= _CHARGE_OVERFLOW
