"""The analogue half of an LTC681x: what each conversion command measures, and how long it takes."""

from collections.abc import Callable
from random import Random
from typing import NamedTuple

from ubms_host.sim.chips.datasheet import Chip, Command, self_test_pattern
from ubms_host.sim.chips.harness import Harness

# The result registers as one list, in the order in which the groups hold them.
CELLS, AUX, STATUS, SLOTS = 0, 18, 28, 32
_VREF2 = 5  # its place among the auxiliary results, between GPIO5 and GPIO6
_FULL_SCALE = 57_344
_REDUNDANCY_FAULT = 0xFF08
_UNSETTLED = 0.95  # of a divider's voltage, when the reference starts only for this conversion
_OVERLAP_CELLS = {6811: (7,), 6812: (6, 11), 6813: (7, 13)}

_seeded = Random(0)
_GAUSSIAN = [_seeded.gauss(0, 1) for _ in range(2048)]


class Conversion(NamedTuple):
    seconds: float
    results: list[tuple[int, list[int]]]  # runs of codes, each with its first slot


class Adc:
    """Public attributes are the chip's condition: a test changes them to inject a fault."""

    def __init__(self, chip: Chip, harness: Harness, gpio_ratio: Callable[[int], float], seed: int) -> None:
        self.noise_v = 0.0  # RMS
        self.cell_gain = 1.0
        self.offset_v: dict[int, float] = {}  # by channel, from 1
        self.sum_gain = 1.0
        self.vref2_v = 3.0
        self.analogue_v = 5.0
        self.digital_v = 3.0
        self.die_c = 30.0
        self.gpio_held_v: dict[int, float] = {}  # by GPIO, from 1: 0 is a short, vref2_v an open sensor
        self.failing: set[str] = set()  # of CVST, AXST, STATST, DIAGN, ADOL and REDUNDANCY
        self.dead = False  # both references are at 0 V, so nothing is converted
        self._chip = chip
        self._harness = harness
        self._gpio_ratio = gpio_ratio
        self._random = Random(seed)

    def gpio_v(self, gpio: int, pulled_down: int, reference: float) -> float:
        """`reference` is the share of its voltage that VREF2 has reached."""
        if gpio in self.gpio_held_v:
            return self.gpio_held_v[gpio]
        if pulled_down >> gpio - 1 & 1:
            return 0.0
        ratio = self._gpio_ratio(gpio)
        return ratio * self.vref2_v * (reference if ratio <= 1 else 1)  # above 1 it hangs on the supply

    def convert(
        self, command: Command, adcopt: int, start: float, pulled_down: int, refon: int
    ) -> Conversion:
        chip, name, mode = self._chip, command.name, (command.md, adcopt)
        step_s = chip.step_s(mode)
        if command.st:
            return self._self_test(command, mode)
        if name in ("ADAX", "ADAXD", "AXOW"):
            codes = self._aux(pulled_down, refon, name == "ADAXD")
            if not command.channel:
                return Conversion(chip.aux_s(mode), [(AUX, codes)])
            slots = [slot for slot in (command.channel - 1, command.channel + _VREF2) if slot < len(codes)]
            return Conversion(step_s * len(slots), [(AUX + slot, [codes[slot]]) for slot in slots])
        if name in ("ADSTAT", "ADSTATD"):
            codes = self._checked(self._status(), name == "ADSTATD")
            if not command.channel:
                return Conversion(chip.status_s(mode), [(STATUS, codes)])
            return Conversion(step_s, [(STATUS + command.channel - 1, [codes[command.channel - 1]])])

        if name == "ADOW":
            self._harness.pull(bool(command.pup), step_s)
        codes = self._cells(start, step_s, bool(command.dcp))
        if name == "ADOL":
            error = 100 * ("ADOL" in self.failing)
            pairs = [[codes[cell - 1], codes[cell - 1] + error] for cell in _OVERLAP_CELLS[chip.number]]
            return Conversion(step_s * len(pairs), list(zip((6, 12), pairs, strict=False)))
        if command.channel:
            slots = list(range(command.channel - 1, chip.channels, chip.steps))
            return Conversion(step_s, [(slot, [codes[slot]]) for slot in slots])
        if name == "ADCVAX":
            gpios = self._aux(pulled_down, refon, False)[:2]
            return Conversion(chip.cells_s(mode) + 2 * step_s, [(CELLS, codes), (AUX, gpios)])
        if name == "ADCVSC":
            return Conversion(chip.cells_s(mode) + step_s, [(CELLS, codes), (STATUS, self._status()[:1])])
        return Conversion(chip.cells_s(mode), [(CELLS, codes)])

    def _self_test(self, command: Command, mode: tuple[int, int]) -> Conversion:
        chip = self._chip
        first, count, seconds = {
            "CVST": (CELLS, chip.channels, chip.cells_s(mode)),
            "AXST": (AUX, chip.gpios + 1, chip.aux_s(mode)),
            "STATST": (STATUS, 4, chip.status_s(mode)),
        }[command.name]
        codes = [self_test_pattern(mode, command.st)] * count
        codes[-1] ^= command.name in self.failing  # one bit of the last result, the easiest to overlook
        return Conversion(seconds, [(first, codes)])

    def _cells(self, start: float, step_s: float, keep_bleeding: bool) -> list[int]:
        volts = self._harness.channel_volts(start, step_s, self._chip.steps, keep_bleeding)
        for channel, offset in self.offset_v.items():
            volts[channel - 1] += offset
        return self._checked(self._codes(volts, self.cell_gain), True)

    def _aux(self, pulled_down: int, refon: int, redundant: bool) -> list[int]:
        reference = 1.0 if refon else _UNSETTLED
        volts = [self.gpio_v(gpio, pulled_down, reference) for gpio in range(1, self._chip.gpios + 1)]
        volts.insert(_VREF2, self.vref2_v)
        return self._checked(self._codes(volts), redundant)

    def _status(self) -> list[int]:
        chip = self._chip
        return [
            min(
                max(round(sum(self._harness.cell_volts()) * self.sum_gain / chip.sum_step_v), 0), _FULL_SCALE
            ),
            round((self.die_c + chip.die_zero_c) * chip.die_counts_per_k),
            *self._codes([self.analogue_v, self.digital_v]),
        ]

    def _checked(self, codes: list[int], redundant: bool) -> list[int]:
        if redundant and "REDUNDANCY" in self.failing and self._chip.number != 6804:
            codes[0] = _REDUNDANCY_FAULT
        return codes

    def _codes(self, volts: list[float], gain: float = 1.0) -> list[int]:
        scale, noise = gain * 1e4, self.noise_v * 1e4
        first = int(self._random.random() * (len(_GAUSSIAN) - SLOTS))
        draws = _GAUSSIAN[first : first + len(volts)]
        codes = [
            int(value * scale + draw * noise + 0.5) if value > 0 else 0
            for value, draw in zip(volts, draws, strict=True)
        ]
        if min(codes) < 0 or max(codes) > _FULL_SCALE:
            return [min(max(code, 0), _FULL_SCALE) for code in codes]
        return codes
