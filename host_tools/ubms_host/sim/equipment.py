"""The charger or the load in one step of a scenario: the current that it asks for, tick by tick."""

import random
from collections.abc import Iterable, Iterator
from itertools import cycle

from ubms_host.sim.pack import Pack
from ubms_host.sim.steps import Step

Stretch = tuple[float, float]  # seconds, amperes


def demands(step: Step, capacity_ah: float, tick_s: float, chance: random.Random) -> Iterator[float]:
    """One current for each tick of the step's whole time."""
    amps = step.current_a or (step.c_rate or 0) * capacity_ah
    stretches: Iterable[Stretch]
    if step.do == "drive":
        stretches = _drive(amps, chance)
    elif step.do == "pattern":
        stretches = cycle([(seconds, c_rate * capacity_ah) for seconds, c_rate in step.pattern])
    elif step.do == "pulses":
        stretches = [
            stretch
            for c_rate in step.c_rates
            for stretch in ((step.pulse_s, c_rate * capacity_ah), (step.rest_s, 0.0))
        ]
    else:
        stretches = [(step.longest_s, -amps if step.do == "discharge" else amps)]

    tick = 0
    end_s = 0.0
    last = max(round(step.longest_s / tick_s), 1)
    for seconds, current_a in stretches:
        end_s += seconds
        while tick < min(max(round(end_s / tick_s), 1), last):
            tick += 1
            yield current_a
        if tick == last:
            return


def _drive(peak_a: float, chance: random.Random) -> Iterator[Stretch]:
    """Town driving, which averages about a fifth of its peak: pull away, cruise, brake, wait."""
    while True:
        effort = chance.uniform(0.4, 1)
        for share in (0.3, 0.6, 0.85):
            yield 1, -peak_a * effort * share
        yield chance.uniform(3, 10), -peak_a * effort
        for _ in range(chance.randint(3, 10)):
            yield chance.uniform(2, 8), -peak_a * effort * chance.uniform(0.1, 0.6)
        yield chance.uniform(3, 8), peak_a * effort * chance.uniform(0.1, 0.3)
        yield chance.uniform(5, 25), 0.0


def holding_current_a(pack: Pack, cell_v: float, seconds: float) -> float:
    """The current that has the pack at this mean cell voltage when the time has passed.

    Like a real charger, this sees only the pack's terminals, and would overcharge a cell that is ahead.
    """
    amps = pack.current_a
    volts, give_ohm = pack.state.outlook(seconds, [amps] * pack.cells)
    return max(amps + (cell_v * pack.cells - sum(volts)) / (sum(give_ohm) + sum(pack.state.ohmic_ohm)), 0.0)
