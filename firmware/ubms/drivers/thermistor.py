"""Temperatures from NTC dividers on the monitors' GPIOs.

A divider is fed by its chip's second reference, which the same conversion measures, so only their
ratio matters. The host compiles the curve: a temperature for each 128th of the reference.
"""

from array import array

from ubms.config import Config
from ubms.drivers.ltc681x import AUX, Chain
from ubms.viper import const, micropython, ptr8, ptr16, zeros

_FAILED = const(0xFFFF)


@micropython.viper
def to_temperatures(
    sensor: int, curve: ptr16, words: ptr16, slots: ptr16, temp_dk: ptr16, devices: ptr8, distrusted: int
) -> int:
    """Interpolate each sensor along the curve. One that is off its ends is open or shorted, and fails.

    `sensor` starts as their count, which it returns. After their slots comes that of the nearest device's
    reference. The ratio has 14 bits, so its numerator is under 2^30: seven bits pick the step, and seven
    lie within it.
    """
    count = sensor
    references = slots[count]
    while sensor:
        sensor -= 1
        device = devices[sensor]
        level = words[slots[sensor]]
        reference = words[references + (device << 2)]
        result_dk = _FAILED
        if level < reference and not distrusted >> device & 1:
            ratio = (level << 14) // reference
            warmer_dk = curve[ratio >> 7]
            colder_dk = curve[(ratio >> 7) + 1]
            if warmer_dk and colder_dk:
                result_dk = warmer_dk - ((warmer_dk - colder_dk) * (ratio & 127) + 64 >> 7)
        temp_dk[sensor] = result_dk
    return count


class Thermistors:
    def __init__(self, config: Config, chain: Chain) -> None:
        self._words = chain.words
        self._devices = bytearray(iter(config.table("monitor.sensor_device")))
        self._curve = array("H", list(config.table("monitor.thermistor_dk")))
        # The reference lies between GPIO5 and GPIO6, in the second group.
        gpios = config.table("monitor.sensor_gpio")
        self._count = len(gpios)
        self._slots = zeros("H", self._count + 1)
        for k in range(self._count):
            self._slots[k] = chain.slot(self._devices[k], AUX, gpios[k] - (gpios[k] <= 5))
        self._slots[self._count] = chain.slot(0, AUX, 5)
        self.groups = max(max(gpios) // 3 + 1, 2)  # that must be read

    def unpack(self, temp_dk: ptr16, distrusted: int) -> None:
        to_temperatures(
            self._count, self._curve, self._words, self._slots, temp_dk, self._devices, distrusted
        )
