"""What the data sheets of the LTC6804, 6811, 6812 and 6813 state, and what they leave open."""

from dataclasses import dataclass, fields
from functools import cache
from itertools import product
from typing import NamedTuple, Self

from ubms_host.sim.chips.pec import pec

# Typical microseconds for all channels, by (MD, ADCOPT).
_MODES = ((1, 0), (1, 1), (2, 0), (2, 1), (3, 1), (0, 1), (0, 0), (3, 0))
_SIX_STEPS_US = (1113, 1288, 2335, 3033, 4430, 7222, 12807, 201317)
_ADCV_6812_US = (937, 1083, 1956, 2537, 3701, 6028, 10683, 167774)
_ADCV_6813_US = (1121, 1296, 2343, 3041, 4437, 7230, 12816, 201325)
_TEN_STEPS_US = (1825, 2116, 3862, 5025, 7353, 12007, 21316, 335498)
_ADSTAT_US = (748, 865, 1563, 2028, 2959, 4814, 8538, 134218)
_LONE_STEP = 405 / 2335  # of the six-step time: one step with its calibration


@dataclass(frozen=True)
class Chip:
    number: int
    adcs: int
    steps: int  # channels on each ADC
    gpios: int
    sum_step_v: float
    die_counts_per_k: int
    die_zero_c: int
    wake_s: float
    cells_us: tuple[int, ...]
    aux_us: tuple[int, ...]

    @property
    def channels(self) -> int:
        return self.adcs * self.steps

    @property
    def has_group_b(self) -> bool:
        return self.number >= 6812

    def cells_s(self, mode: tuple[int, int]) -> float:
        return self.cells_us[_MODES.index(mode)] * 1e-6

    def aux_s(self, mode: tuple[int, int]) -> float:
        return self.aux_us[_MODES.index(mode)] * 1e-6

    def status_s(self, mode: tuple[int, int]) -> float:
        return _ADSTAT_US[_MODES.index(mode)] * 1e-6

    def step_s(self, mode: tuple[int, int]) -> float:
        return _SIX_STEPS_US[_MODES.index(mode)] * _LONE_STEP * 1e-6


CHIPS = {
    "LTC6804": Chip(6804, 2, 6, 5, 2e-3, 75, 273, 300e-6, _SIX_STEPS_US, _SIX_STEPS_US),
    "LTC6811": Chip(6811, 2, 6, 5, 2e-3, 75, 273, 400e-6, _SIX_STEPS_US, _SIX_STEPS_US),
    "LTC6812": Chip(6812, 3, 5, 9, 3e-3, 76, 276, 400e-6, _ADCV_6812_US, _TEN_STEPS_US),
    "LTC6813": Chip(6813, 3, 6, 9, 3e-3, 76, 276, 400e-6, _ADCV_6813_US, _TEN_STEPS_US),
}

DISCHARGE_MINUTES = (0, 0.5, 1, 2, 3, 4, 5, 10, 15, 20, 30, 40, 60, 75, 90, 120)  # by DCTO


def self_test_pattern(mode: tuple[int, int], test: int) -> int:
    return {(1, 0): (0x9565, 0x6A9A), (1, 1): (0x9553, 0x6AAC)}.get(mode, (0x9555, 0x6AAA))[test - 1]


@dataclass
class Timing:
    """One device's timers. The defaults are the limits that are hardest on a driver."""

    idle_s: float = 4.3e-3  # up to 6.7e-3
    ready_s: float = 10e-6
    sleep_s: float = 1.8  # up to 2.2
    reference_s: float = 4.4e-3
    slowness: float = 1.065  # of conversions, against the typical times


@dataclass(frozen=True)
class Unconfirmed:
    """Behaviour that no data sheet settles. A driver must work with either value of each."""

    sleep_clears_results: bool = False
    busy_results_read_cleared: bool = False  # or they keep their old values until the conversion ends
    second_conversion_restarts: bool = False  # or it is ignored
    refon_reads_set_early: bool = False  # while the reference is still starting
    dcto_reads_back_without_dten: bool = False
    watchdog_clears_mute: bool = False
    short_write_latches: bool = False
    overread_gives_zeros: bool = False
    vuv_survives_with_dtmen: bool = False
    undefined_level_reads_high: bool = False  # a GPIO between 1.2 and 2.7 V
    reserved_bits_read_high: bool = False  # DCC16 to DCC18 of an LTC6812

    @classmethod
    def each(cls) -> list[Self]:
        """All one way, all the other way, and each alone the other way."""
        names = [field.name for field in fields(cls)]
        return [cls(), cls(**dict.fromkeys(names, True)), *(cls(**{name: True}) for name in names)]


class Command(NamedTuple):
    name: str
    md: int = 0
    dcp: int = 0
    pup: int = 0
    st: int = 0
    channel: int = 0  # CH, CHG or CHST


# Each name's code and the first chip that has it.
_FIXED = {
    6804: {
        "WRCFGA": 0x001, "RDCFGA": 0x002, "RDCVA": 0x004, "RDCVB": 0x006, "RDCVC": 0x008, "RDCVD": 0x00A,
        "RDAUXA": 0x00C, "RDAUXB": 0x00E, "RDSTATA": 0x010, "RDSTATB": 0x012, "CLRCELL": 0x711,
        "CLRAUX": 0x712, "CLRSTAT": 0x713, "PLADC": 0x714, "DIAGN": 0x715, "WRCOMM": 0x721, "RDCOMM": 0x722,
        "STCOMM": 0x723,
    },
    6811: {
        "WRPWM": 0x020, "RDPWM": 0x022, "WRSCTRL": 0x014, "RDSCTRL": 0x016, "CLRSCTRL": 0x018,
        "STSCTRL": 0x019,
    },
    6812: {
        "WRCFGB": 0x024, "RDCFGB": 0x026, "RDCVE": 0x009, "RDAUXC": 0x00D, "RDAUXD": 0x00F, "WRPSB": 0x01C,
        "RDPSB": 0x01E, "MUTE": 0x028, "UNMUTE": 0x029,
    },
    6813: {"RDCVF": 0x00B},
}  # fmt: skip
_SHIFTS = {"md": 7, "pup": 6, "st": 5, "dcp": 4, "channel": 0}


@cache
def commands(chip: Chip) -> dict[bytes, Command]:
    """Every command that the chip knows, by its four bytes on the wire."""
    codes = {
        code: Command(name)
        for first, group in _FIXED.items()
        if chip.number >= first
        for name, code in group.items()
    }
    bit, test, cell, aux, status = range(2), range(1, 3), range(chip.steps + 1), range(7), range(5)
    for name, base, first, options in (
        ("ADCV", 0x260, 6804, {"dcp": bit, "channel": cell}),
        ("ADOW", 0x228, 6804, {"pup": bit, "dcp": bit, "channel": cell}),
        ("CVST", 0x207, 6804, {"st": test}),
        ("AXST", 0x407, 6804, {"st": test}),
        ("STATST", 0x40F, 6804, {"st": test}),
        ("ADAX", 0x460, 6804, {"channel": aux}),
        ("ADSTAT", 0x468, 6804, {"channel": status}),
        ("ADCVAX", 0x46F, 6804, {"dcp": bit}),
        ("ADOL", 0x201, 6811, {"dcp": bit}),
        ("ADCVSC", 0x467, 6811, {"dcp": bit}),
        ("ADAXD", 0x400, 6811, {"channel": aux}),
        ("ADSTATD", 0x408, 6811, {"channel": status}),
        ("AXOW", 0x410, 6812, {"pup": bit, "channel": aux}),
    ):
        if chip.number >= first:
            for values in product(range(chip.number == 6804, 4), *options.values()):
                chosen = dict(zip(("md", *options), values, strict=True))
                code = base + sum(value << _SHIFTS[field] for field, value in chosen.items())
                codes[code] = Command(name, **chosen)
    words = {code.to_bytes(2, "big"): command for code, command in codes.items()}
    return {word + pec(word): command for word, command in words.items()}
