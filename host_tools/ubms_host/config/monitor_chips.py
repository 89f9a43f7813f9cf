"""What the data sheets say of each LTC681x. No register names the chip, so a board is told all this."""

from dataclasses import dataclass
from math import ceil
from typing import Literal

from ubms_host.config.units import to_100uv

ChipName = Literal["LTC6804", "LTC6811", "LTC6812", "LTC6813"]
AdcMode = Literal["27kHz", "14kHz", "7kHz", "3kHz", "2kHz", "1kHz", "422Hz", "26Hz"]

# A mode is chosen by the MD field of a command and the ADCOPT bit of the configuration.
MODES: dict[AdcMode, tuple[int, int]] = {
    "27kHz": (1, 0),
    "14kHz": (1, 1),
    "7kHz": (2, 0),
    "3kHz": (2, 1),
    "2kHz": (3, 1),
    "1kHz": (0, 1),
    "422Hz": (0, 0),
    "26Hz": (3, 0),
}

ANALOGUE_SUPPLY_100UV = (45_000, 55_000)
DIGITAL_SUPPLY_100UV = (27_000, 36_000)

# Typical conversion times in microseconds, in the order of MODES.
_TWELVE_US = (1113, 1288, 2335, 3033, 4430, 7222, 12807, 201317)
_FIFTEEN_US = (937, 1083, 1956, 2537, 3701, 6028, 10683, 167774)
_EIGHTEEN_US = (1121, 1296, 2343, 3041, 4437, 7230, 12816, 201325)
_NINE_GPIOS_US = (1825, 2116, 3862, 5025, 7353, 12007, 21316, 335498)
_STATUS_US = (748, 865, 1563, 2028, 2959, 4814, 8538, 134218)
_SLOWEST = 1.07  # the data sheets' maxima are 6.5 % over the typical times


def config_block(under_v: float, over_v: float, adcopt: int) -> list[int]:
    """Configuration group A with the reference on and every output off: three words, and room for the PEC.

    The levels come in steps of 1.6 mV, and only set flags.
    """
    under, over = to_100uv(under_v) // 16 - 1, to_100uv(over_v) // 16
    pull_downs_off, reference_on = 0xF8, 0x04
    return [pull_downs_off | reference_on | adcopt | (under & 0xFF) << 8, under >> 8 | over << 4, 0, 0]


def _longest_us(typical_us: tuple[int, ...], mode: AdcMode) -> int:
    return ceil(typical_us[list(MODES).index(mode)] * _SLOWEST)


@dataclass(frozen=True)
class Chip:
    channels: int
    gpios: int
    typical_cells_us: tuple[int, ...]
    typical_aux_us: tuple[int, ...]
    reference_100uv: tuple[int, int]  # the range of a good second reference
    sum_100uv: int  # one count of the sum of cells
    die_counts_per_k: int
    die_zero_c: int  # the die is at counts / die_counts_per_k - die_zero_c
    min_supply_v: float
    overlaps: int  # cells that two ADCs can both convert

    def cells_us(self, mode: AdcMode) -> int:
        return _longest_us(self.typical_cells_us, mode)

    def aux_us(self, mode: AdcMode) -> int:
        return _longest_us(self.typical_aux_us, mode)

    def status_us(self, mode: AdcMode) -> int:
        return _longest_us(_STATUS_US, mode)


CHIPS: dict[ChipName, Chip] = {
    "LTC6804": Chip(12, 5, _TWELVE_US, _TWELVE_US, (29850, 30150), 20, 75, 273, 11, overlaps=0),
    "LTC6811": Chip(12, 5, _TWELVE_US, _TWELVE_US, (29900, 30100), 20, 75, 273, 11, overlaps=1),
    "LTC6812": Chip(15, 9, _FIFTEEN_US, _NINE_GPIOS_US, (29900, 30140), 30, 76, 276, 16, overlaps=2),
    "LTC6813": Chip(18, 9, _EIGHTEEN_US, _NINE_GPIOS_US, (29880, 30120), 30, 76, 276, 16, overlaps=2),
}
