"""The modular flyback equalizer, averaged over its switching period.

While a module's switches are on, its 1:1 windings tie its cells together. When they open, the transformer's
magnetizing energy goes into the next module's string, and the last module feeds the first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import exp


@dataclass(frozen=True)
class Flyback:
    frequency_hz: float = 10_000
    magnetizing_h: float = 1e-3
    leakage_h: float = 1e-6
    loop_ohm: float = 0.05  # of a cell, its switch and its winding
    efficiency: float = 0.9  # the share of the magnetizing energy that reaches the next module

    def conductance(self, duty: float) -> float:
        """Mean amperes into a cell for each volt that it lies below its module's mean."""
        if duty <= 0:
            return 0.0
        on_s = duty / self.frequency_hz
        rise_s = self.leakage_h / self.loop_ohm
        lost_to_rise = rise_s / on_s * (1 - exp(-on_s / rise_s)) if rise_s else 0.0
        return duty * (1 - lost_to_rise) / self.loop_ohm

    def sent_w(self, duty: float, cell_v: float) -> float:
        return (cell_v * duty) ** 2 / (2 * self.magnetizing_h * self.frequency_hz)

    def ring_currents(self, duties: Sequence[float], module_v: Sequence[float], size: int) -> list[float]:
        """The current into each module's string: what it receives, less what it sends on."""
        sent = [self.sent_w(duty, volts / size) for duty, volts in zip(duties, module_v, strict=True)]
        return [
            (self.efficiency * sent[module - 1] - sent[module]) / volts if volts > 0 else 0.0
            for module, volts in enumerate(module_v)
        ]

    def exchange(self, duty: float, volts: Sequence[float], give_ohm: Sequence[float] = ()) -> list[float]:
        """The currents between one module's cells.

        Each cell's voltage gives way by `give_ohm` for each ampere that flows throughout a step. Allowing for
        that makes the step implicit, and so stable at any length.
        """
        conductance = self.conductance(duty)
        if not conductance:
            return [0.0] * len(volts)
        each = [conductance / (1 + conductance * ohm) for ohm in give_ohm or [0.0] * len(volts)]
        winding_v = sum([g * v for g, v in zip(each, volts, strict=True)]) / sum(each)
        return [g * (winding_v - v) for g, v in zip(each, volts, strict=True)]

    def currents(self, duties: Sequence[float], volts: Sequence[float]) -> list[float]:
        """The mean current into each cell, from the voltages that the cells have with the switches open."""
        size = len(volts) // len(duties)
        modules = [volts[first : first + size] for first in range(0, len(volts), size)]
        ring = self.ring_currents(duties, [sum(module) for module in modules], size)
        return [
            string_a + inside_a
            for duty, module, string_a in zip(duties, modules, ring, strict=True)
            for inside_a in self.exchange(duty, module)
        ]


def core_resets(duty: float, cell_v: float, next_module_v: float) -> bool:
    """Whether the transformer empties before the next period, as the averaged model assumes."""
    return duty * cell_v <= (1 - duty) * next_module_v
