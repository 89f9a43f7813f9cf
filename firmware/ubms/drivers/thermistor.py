"""Temperatures from NTC dividers on the monitors' GPIOs.

A divider is fed by its chip's second reference, which the same conversion measures, so only their
ratio matters. The host compiles the curve: a temperature for each 128th of the reference.
"""

from ubms.config import Config
from ubms.drivers.ltc681x import AUX, Chain, slot
from ubms.viper import const, micropython, ptr16, ptr32, zeros

_REFERENCE = const(7 * 66 + 4)  # the nearest device's slot; each further device's lies four on
_FAILED = const(0xFFFF)


@micropython.viper
def to_temperatures(
    words: ptr16, curve: ptr32, temp_dk: ptr16, devices: ptr32, slots: ptr16, count: int, distrusted: int
) -> int:
    """Interpolate each sensor along the curve. One that is off its ends is open or shorted, and fails.

    Returns how many failed. The ratio has 14 bits, so its numerator is under 2^30: seven bits pick the
    step, and seven lie within it.
    """
    failed = 0
    for sensor in range(count):
        device = devices[sensor]
        level = words[slots[sensor]]
        reference = words[_REFERENCE + (device << 2)]
        ratio = 0
        if level < reference and distrusted >> device & 1 == 0:
            ratio = (level << 14) // reference
        warmer_dk = curve[ratio >> 7]
        colder_dk = curve[(ratio >> 7) + 1]
        if warmer_dk * colder_dk:
            temp_dk[sensor] = warmer_dk - ((warmer_dk - colder_dk) * (ratio & 127) + 64 >> 7)
        else:
            temp_dk[sensor] = _FAILED
            failed += 1
    return failed


class Thermistors:
    def __init__(self, config: Config, chain: Chain) -> None:
        self._words = chain.words
        self._devices = config.table("monitor.sensor_device")
        self._curve = config.table("monitor.thermistor_dk")
        # The reference lies between GPIO5 and GPIO6, in the second group.
        gpios = config.table("monitor.sensor_gpio")
        self._count = len(gpios)
        self._slots = zeros("H", self._count)
        for k in range(self._count):
            self._slots[k] = slot(self._devices[k], AUX, gpios[k] - (gpios[k] <= 5))
        self.groups = max(max(gpios) // 3 + 1, 2)  # that must be read

    def unpack(self, temp_dk: ptr16, distrusted: int) -> None:
        to_temperatures(
            self._words, self._curve, temp_dk, self._devices, self._slots, self._count, distrusted
        )
