"""Temperatures from NTC dividers on the monitors' GPIOs.

A divider is fed by its chip's second reference, which the same conversion measures, so only their
ratio matters. The host compiles the curve: a temperature for each 128th of the reference.
"""

from array import array

from ubms.config import Config
from ubms.viper import const, micropython, ptr16, ptr32

# Slots among a device's words: see ltc681x.WORDS
_WORDS = const(42)
_GPIO_1 = const(18)
_REFERENCE = const(23)  # between GPIO5 and GPIO6

_FAILED = const(0xFFFF)


@micropython.viper
def to_temperatures(
    words: ptr16, curve: ptr32, temp_dk: ptr16, devices: ptr32, slots: ptr16, count: int, distrusted: int
) -> int:
    """Interpolate each sensor along the curve. One that is off its ends is open or shorted, and fails.

    Returns how many were read. The ratio has 14 bits, so its numerator is under 2^30:
    seven pick the step and seven lie within it.
    """
    read = 0
    for sensor in range(count):
        device = devices[sensor]
        level = words[device * _WORDS + slots[sensor]]
        reference = words[device * _WORDS + _REFERENCE]
        temp_dk[sensor] = _FAILED
        if level >= reference or distrusted >> device & 1:
            continue
        ratio = (level << 14) // reference
        warmer_dk = curve[ratio >> 7]
        colder_dk = curve[(ratio >> 7) + 1]
        if warmer_dk and colder_dk:
            temp_dk[sensor] = warmer_dk - ((warmer_dk - colder_dk) * (ratio & 127) + 64 >> 7)
            read += 1
    return read


class Thermistors:
    def __init__(self, config: Config) -> None:
        self._devices = config.table("monitor.sensor_device")
        self._curve = config.table("monitor.thermistor_dk")
        gpios = config.table("monitor.sensor_gpio")
        self._slots = array("H", (_GPIO_1 + gpio - (gpio <= 5) for gpio in gpios))
        self.groups = (max(max(self._slots), _REFERENCE) - _GPIO_1) // 3 + 1  # that must be read

    @micropython.native
    def unpack(self, words: ptr16, temp_dk: ptr16, distrusted: int) -> None:
        to_temperatures(words, self._curve, temp_dk, self._devices, self._slots, len(self._slots), distrusted)
