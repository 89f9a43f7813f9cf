"""The INA228: current, the charge that it counts by itself, and the voltage on the load's side."""

from ubms.config import Config
from ubms.sample import CURRENT_FAILED, Sample
from ubms.viper import PAD, const, micropython, ptr8, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Protocol

    class I2c(Protocol):
        def readfrom_mem_into(
            self, __address: int, __register: int, __reply: "bytearray | memoryview"
        ) -> None: ...
        def writeto_mem(self, __address: int, __register: int, __data: bytearray) -> None: ...


_CONFIG = const(0x00)
_ADC_CONFIG = const(0x01)
_SHUNT_CAL = const(0x02)
_VBUS = const(0x05)
_CURRENT = const(0x07)
_CHARGE = const(0x0A)
_DIAG_ALRT = const(0x0B)
_DEVICE_ID = const(0x3F)

_LATCH = const(0x8000)  # in DIAG_ALRT: reading it then clears the flag of a new result
_SOUND = const(_LATCH | 3)  # that, a new result since the last read, and the trim memory is intact
# When a register's number is not acknowledged, MicroPython on rp2 raises nothing and leaves the buffer as
# it was. So every reply is first filled with this, which a sound sensor could give only for the charge.
_UNREAD = const(0x55)
# Shunt (540 us) and bus (84 us) without pause, 16 of each to a result. That takes 10 ms, which is one
# period of a 50 Hz inverter's ripple.
_CONVERSIONS = const(0xB << 12 | 1 << 9 | 4 << 6 | 2)
_RESULT_MS = const(10)

# Only the low 28 bits of the 40-bit count are used. They hold four minutes at full scale, and their
# difference is right through zero and through overflow alike.
_COUNT_MASK = const(0xFFFFFFF)
_COUNT_HALF = const(0x8000000)
_NO_COUNT = const(0x10000000)

# Where each register lies in a tick's replies. A reset silently rescales everything, and always changes
# SHUNT_CAL, which is therefore read last. An input that is off in ADC_CONFIG keeps its old result, while
# the other goes on flagging new ones.
_AT_FLAGS = const(0)
_AT_CURRENT = const(2)
_AT_CHARGE = const(5)
_AT_VBUS = const(10)
_AT_CONFIG = const(13)
_AT_CONVERSIONS = const(15)
_AT_CALIBRATION = const(17)
_AT_END = const(19)

# Slots of `settings`, which the host compiles
_SIGN = const(0)
_UP = const(1)  # one count is 2^(up - down) mA, or as many mC
_DOWN = const(2)
_OFFSET_MA = const(3)
_DIVIDER_Q8 = const(4)
_RANGE = const(5)
_CALIBRATION = const(6)
_MOST_MA = const(7)
_MOST_PER_MS = const(8)  # counts of charge

# Slots of `reading`
_CURRENT_MA = const(0)
_CHARGE_MC = const(1)
_LOAD_MV = const(2)
_COUNT = const(3)
_SPARE_COUNTS = const(4)
_SPARE_UC = const(5)


@micropython.viper
def mark_unread(raw: ptr8) -> int:
    """Returns the count of bytes."""
    at = _AT_END
    while at:
        at -= 1
        raw[at] = _UNREAD
    return _AT_END


@micropython.viper
def decode(raw: ptr8, settings: ptr32, reading: ptr32, elapsed_ms: int) -> int:
    """Turn one tick's replies into `reading`. Returns 0 if they are not to be believed.

    Counts of current have 20 bits and `up` is 5 at most. Charge is bounded by the largest current over
    the longest tick, 2^27 mC, and the offset's share by 2^29 uC.
    """
    pad = int(PAD)
    if (
        (raw[_AT_FLAGS] << 8 | raw[_AT_FLAGS + 1]) & _SOUND != _SOUND
        or raw[_AT_CURRENT + 2] == _UNREAD
        or (raw[_AT_VBUS + 2] == _UNREAD and settings[_DIVIDER_Q8])
        or raw[_AT_CONFIG] << 8 | raw[_AT_CONFIG + 1] != settings[_RANGE]
        or raw[_AT_CONVERSIONS] << 8 | raw[_AT_CONVERSIONS + 1] != _CONVERSIONS
        or raw[_AT_CALIBRATION] << 8 | raw[_AT_CALIBRATION + 1] != settings[_CALIBRATION]
    ):
        return 0
    sign = settings[_SIGN] << pad >> pad
    offset_ma = settings[_OFFSET_MA] << pad >> pad
    up = settings[_UP]
    down = settings[_DOWN]

    counts = raw[_AT_CURRENT] << 12 | raw[_AT_CURRENT + 1] << 4 | raw[_AT_CURRENT + 2] >> 4
    counts = sign * ((counts ^ 0x80000) - 0x80000)
    current_ma = ((counts << up + 1 >> down) + 1 >> 1) + offset_ma
    if current_ma > settings[_MOST_MA]:
        current_ma = settings[_MOST_MA]
    elif current_ma < 0 - settings[_MOST_MA]:
        current_ma = 0 - settings[_MOST_MA]
    reading[_CURRENT_MA] = current_ma

    bus_mv = (raw[_AT_VBUS] << 12 | raw[_AT_VBUS + 1] << 4 | raw[_AT_VBUS + 2] >> 4) * 25 >> 7
    reading[_LOAD_MV] = bus_mv * (settings[_DIVIDER_Q8] >> 8) + (bus_mv * (settings[_DIVIDER_Q8] & 0xFF) >> 8)

    before = reading[_COUNT]
    count = (raw[_AT_CHARGE + 1] & 0x0F) << 24 | raw[_AT_CHARGE + 2] << 16 | raw[_AT_CHARGE + 3] << 8
    reading[_COUNT] = count | raw[_AT_CHARGE + 4]
    counts = (reading[_COUNT] - before + _COUNT_HALF & _COUNT_MASK) - _COUNT_HALF
    most = settings[_MOST_PER_MS] * (elapsed_ms + 2 * _RESULT_MS)
    if before == _NO_COUNT or counts > most or counts < 0 - most:
        # I2C has no checksum. Without a believable count, the present current stands for the tick.
        reading[_CHARGE_MC] = current_ma // 1000 * elapsed_ms + current_ma % 1000 * elapsed_ms // 1000
    else:
        counts = (sign * counts << up) + reading[_SPARE_COUNTS]
        offset_uc = offset_ma * elapsed_ms + reading[_SPARE_UC]
        reading[_SPARE_COUNTS] = counts & (1 << down) - 1
        reading[_SPARE_UC] = offset_uc % 1000
        reading[_CHARGE_MC] = (counts >> down) + offset_uc // 1000
    return 1


class Ina228:
    """Allow 10 ms before each reading, the first one too."""

    def __init__(self, config: Config, i2c: "I2c") -> None:
        self._i2c = i2c
        self._address = config["current.address"]
        self._settings = config.table("current.settings")
        self._raw = bytearray(_AT_END)
        reads = [
            (register, memoryview(self._raw)[start:end])
            for register, start, end in (
                (_DIAG_ALRT, _AT_FLAGS, _AT_CURRENT),
                (_CURRENT, _AT_CURRENT, _AT_CHARGE),
                (_CHARGE, _AT_CHARGE, _AT_VBUS),
                (_VBUS, _AT_VBUS, _AT_CONFIG),
                (_CONFIG, _AT_CONFIG, _AT_CONVERSIONS),
                (_ADC_CONFIG, _AT_CONVERSIONS, _AT_CALIBRATION),
                (_SHUNT_CAL, _AT_CALIBRATION, _AT_END),
            )
            if register != _VBUS or self._settings[_DIVIDER_Q8]
        ]
        self._reads = tuple(reads)
        self._word = bytearray(2)
        self._reading = zeros("i", 6)
        self._reading[_COUNT] = _NO_COUNT
        try:
            self._configure()
        except OSError:
            pass  # every `measure` tries again

    def measure(self, sample: Sample) -> None:
        reading = self._reading
        mark_unread(self._raw)
        try:
            self._fetch()
            if decode(self._raw, self._settings, reading, sample.elapsed_ms):
                sample.current_ma = reading[_CURRENT_MA]
                sample.charge_mc = reading[_CHARGE_MC]
                sample.load_mv = reading[_LOAD_MV]
                return
            self._configure()
        except OSError:
            pass
        reading[_COUNT] = _NO_COUNT
        sample.current_ma = sample.charge_mc = sample.load_mv = 0
        sample.flags |= CURRENT_FAILED

    @micropython.native
    def _fetch(self) -> None:
        i2c = self._i2c
        address = self._address
        for register, reply in self._reads:
            i2c.readfrom_mem_into(address, register, reply)

    def _configure(self) -> None:
        if self._read(_DEVICE_ID) >> 4 != 0x228:
            return  # another chip's registers are not ours to write
        self._write(_CONFIG, self._settings[_RANGE])
        self._write(_SHUNT_CAL, self._settings[_CALIBRATION])
        self._write(_DIAG_ALRT, _LATCH)
        self._write(_ADC_CONFIG, _CONVERSIONS)
        self._read(_DIAG_ALRT)  # a result from before is on the old scale

    def _read(self, register: int) -> int:
        self._word[1] = _UNREAD
        self._i2c.readfrom_mem_into(self._address, register, self._word)
        return self._word[0] << 8 | self._word[1]

    def _write(self, register: int, value: int) -> None:
        self._word[0] = value >> 8
        self._word[1] = value & 0xFF
        self._i2c.writeto_mem(self._address, register, self._word)
