"""The INA228: current, the charge that it counts by itself, and the voltage on the load's side."""

from ubms.config import Config
from ubms.sample import CURRENT_FAILED, MAX_CURRENT_MA, Sample
from ubms.viper import const, micropython

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Protocol

    class I2c(Protocol):
        def readfrom_mem_into(self, __address: int, __register: int, __reply: bytearray) -> None: ...
        def writeto_mem(self, __address: int, __register: int, __data: bytearray) -> None: ...


_CONFIG = const(0x00)
_ADC_CONFIG = const(0x01)
_SHUNT_CAL = const(0x02)
_VBUS = const(0x05)
_CURRENT = const(0x07)
_CHARGE = const(0x0A)
_DIAG_ALRT = const(0x0B)
_DEVICE_ID = const(0x3F)

_NARROW_RANGE = const(0x10)
_LATCH = const(0x8000)  # in DIAG_ALRT: reading it then clears the flag of a new result
_SOUND = const(3)  # a new result since the last read, and the trim memory is intact
# Shunt (540 us) and bus (84 us) without pause, 16 of each to a result. That takes 10 ms, which is one
# period of a 50 Hz inverter's ripple.
_CONVERSIONS = const(0xB << 12 | 1 << 9 | 4 << 6 | 2)
_RESULT_MS = const(10)

# Only the low 28 bits of the 40-bit count are used. They hold four minutes at full scale, and their
# difference is right through zero and through overflow alike.
_COUNT_MASK = const(0xFFFFFFF)
_COUNT_HALF = const(0x8000000)
_NO_COUNT = const(-1)


class Ina228:
    """One count is 2^shift mA, or as many mC. Allow 10 ms before each reading, the first one too."""

    def __init__(self, config: Config, i2c: "I2c") -> None:
        self._i2c = i2c
        self._address = config["current.address"]
        self._sign = config["current.sign"]
        self._offset_ma = config["current.offset_ma"]
        self._divider_q8 = config["current.divider_q8"]
        self._calibration = config["current.calibration"]
        self._up = max(config["current.shift"], 0)
        self._down = max(-config["current.shift"], 0)
        self._most_per_ms = min(1 << 19, MAX_CURRENT_MA >> self._up) // 900  # counts, with a margin
        # Register, the bits that matter, and their value
        self._expected = (
            (_CONFIG, 0xFFFF, _NARROW_RANGE * config["current.narrow"]),
            (_ADC_CONFIG, 0xFFFF, _CONVERSIONS),
            (_DEVICE_ID, 0xFFF0, 0x2280),
        )
        self._turn = 0
        self._two, self._three, self._five = bytearray(2), bytearray(3), bytearray(5)
        self._count = _NO_COUNT
        self._spare_counts = self._spare_uc = 0
        self._configured = False
        try:
            self._configure()
        except OSError:
            pass  # every `measure` tries again

    @micropython.native
    def measure(self, sample: Sample) -> None:
        try:
            if self._configured and self._read(sample):
                return
            self._configure()
        except OSError:
            pass
        self._count = _NO_COUNT
        sample.current_ma = sample.charge_mc = sample.load_mv = 0
        sample.flags |= CURRENT_FAILED

    def _configure(self) -> None:
        self._configured = False
        self._write(_CONFIG, self._expected[0][2])
        self._write(_SHUNT_CAL, self._calibration)
        self._write(_DIAG_ALRT, _LATCH)
        self._write(_ADC_CONFIG, _CONVERSIONS)
        self._word(_DIAG_ALRT)
        for register, bits, value in self._expected:
            if self._word(register) & bits != value:
                return
        self._configured = True

    @micropython.native
    def _read(self, sample: Sample) -> bool:
        if self._word(_DIAG_ALRT) & _SOUND != _SOUND:
            return False
        i2c = self._i2c
        reply = self._three
        i2c.readfrom_mem_into(self._address, _CURRENT, reply)
        counts = self._sign * (((reply[0] << 12 | reply[1] << 4 | reply[2] >> 4) ^ 0x80000) - 0x80000)
        current_ma = ((counts << self._up + 1 >> self._down) + 1 >> 1) + self._offset_ma
        sample.current_ma = max(-MAX_CURRENT_MA, min(current_ma, MAX_CURRENT_MA))
        self._count_charge(sample)

        sample.load_mv = 0
        divider_q8 = self._divider_q8
        if divider_q8:
            i2c.readfrom_mem_into(self._address, _VBUS, reply)
            bus_mv = (reply[0] << 12 | reply[1] << 4 | reply[2] >> 4) * 25 >> 7
            sample.load_mv = bus_mv * (divider_q8 >> 8) + (bus_mv * (divider_q8 & 0xFF) >> 8)

        # A reset silently rescales everything. It always changes SHUNT_CAL, which is therefore read last.
        self._turn = (self._turn + 1) % len(self._expected)
        register, bits, value = self._expected[self._turn]
        return self._word(register) & bits == value and self._word(_SHUNT_CAL) == self._calibration

    @micropython.native
    def _count_charge(self, sample: Sample) -> None:
        reply = self._five
        self._i2c.readfrom_mem_into(self._address, _CHARGE, reply)
        before = self._count
        self._count = count = (reply[1] & 0x0F) << 24 | reply[2] << 16 | reply[3] << 8 | reply[4]
        counts = (count - before + _COUNT_HALF & _COUNT_MASK) - _COUNT_HALF
        elapsed_ms = sample.elapsed_ms
        if before == _NO_COUNT or abs(counts) > self._most_per_ms * (elapsed_ms + 2 * _RESULT_MS):
            # I2C has no checksum. Without a believable count, the present current stands for the tick.
            current_ma = sample.current_ma
            sample.charge_mc = current_ma // 1000 * elapsed_ms + current_ma % 1000 * elapsed_ms // 1000
            return
        counts = (self._sign * counts << self._up) + self._spare_counts
        self._spare_counts = counts & (1 << self._down) - 1
        offset_uc = self._offset_ma * elapsed_ms + self._spare_uc
        self._spare_uc = offset_uc % 1000
        sample.charge_mc = (counts >> self._down) + offset_uc // 1000

    @micropython.native
    def _word(self, register: int) -> int:
        reply = self._two
        self._i2c.readfrom_mem_into(self._address, register, reply)
        return reply[0] << 8 | reply[1]

    def _write(self, register: int, value: int) -> None:
        self._two[0], self._two[1] = value >> 8, value & 0xFF
        self._i2c.writeto_mem(self._address, register, self._two)
