"""The storage converter's power stage, switch by switch.

Three legs share the link: the battery's half bridge and the two of the grid's full bridge. Their PWM is
centre-aligned, with each period starting in the middle of the upper switches' time on. Every turn-on waits
out a dead time, in which the diodes conduct. Currents are positive towards the battery.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

_BATTERY, _LIVE, _NEUTRAL = range(3)


class Gate(NamedTuple):
    """A leg's midpoint as a share of the link's voltage, with current leaving it and entering it."""

    sourcing: int
    sinking: int


_UPPER, _LOWER, _OPEN = Gate(1, 1), Gate(0, 0), Gate(0, 1)


class Period(NamedTuple):
    """Means over one period, with the switching ripple in them, and the link's extremes."""

    battery_a: float
    grid_w: float
    grid_a_squared: float
    grid_v_squared: float
    link_low_v: float
    link_high_v: float


def _conduct(current: float, if_positive: float, if_negative: float) -> float:
    """Add the change that belongs to the current's direction. Where they differ, a diode stops it at 0."""
    if if_positive == if_negative:
        return current + if_positive
    if current > 0 or (current == 0 and if_positive > 0):
        return max(current + if_positive, 0.0)
    return min(current + if_negative, 0.0)


@dataclass
class Circuit:
    period_s: float
    dead_s: float
    battery_h: float
    grid_h: float
    link_f: float
    winding_ohm: float  # of each inductor with its switches
    grid_rms_v: float
    grid_hz: float
    link_v: float
    battery_source_v: float = 0.0
    battery_ohm: float = 0.0
    battery_a: float = 0.0
    grid_a: float = 0.0
    time_s: float = 0.0

    def battery_v(self, current_a: float) -> float:
        return self.battery_source_v + self.battery_ohm * current_a

    def grid_v(self, ahead_s: float = 0.0) -> float:
        return math.sqrt(2) * self.grid_rms_v * math.sin(math.tau * self.grid_hz * (self.time_s + ahead_s))

    def _edges(self, leg: int, duty: float) -> list[tuple[float, int, Gate]]:
        upper_off = duty * self.period_s / 2
        lower_off = self.period_s - upper_off
        return [
            (upper_off, leg, _OPEN),
            (min(upper_off + self.dead_s, lower_off), leg, _LOWER),
            (lower_off, leg, _OPEN),
            (min(lower_off + self.dead_s, self.period_s), leg, _UPPER),
        ]

    def advance(self, battery_duty: float | None, inverter_duty: float | None) -> Period:
        """Run one period. A duty is the upper switch's, from 0 to 1; None leaves that bridge open."""
        duties = (battery_duty, inverter_duty, None if inverter_duty is None else 1 - inverter_duty)
        gates = [_OPEN if duty is None else _UPPER for duty in duties]
        edges = [
            edge for leg, duty in enumerate(duties) if duty is not None for edge in self._edges(leg, duty)
        ]
        edges.sort(key=lambda edge: edge[0])
        edges.append((self.period_s, _BATTERY, _OPEN))

        battery_a, grid_a, link_v = self.battery_a, self.grid_a, self.link_v
        battery_ohm = self.battery_ohm + self.winding_ohm
        start_v, end_v = self.grid_v(), self.grid_v(self.period_s)
        now = charge = energy = a_squared = 0.0
        low_v = high_v = link_v
        for until, leg, gate in edges:
            span = until - now
            grid_v = start_v + (end_v - start_v) * (now + span / 2) / self.period_s
            half, live, neutral = gates

            opposing_v = self.battery_source_v + battery_ohm * battery_a
            per_volt = span / self.battery_h
            next_battery_a = _conduct(
                battery_a,
                (half.sourcing * link_v - opposing_v) * per_volt,
                (half.sinking * link_v - opposing_v) * per_volt,
            )
            drawing, feeding = live.sinking - neutral.sourcing, live.sourcing - neutral.sinking
            driving_v = grid_v - self.winding_ohm * grid_a
            per_volt = span / self.grid_h
            next_grid_a = _conduct(
                grid_a, (driving_v - drawing * link_v) * per_volt, (driving_v - feeding * link_v) * per_volt
            )

            to_battery = (battery_a + next_battery_a) / 2 * span
            from_grid = (grid_a + next_grid_a) / 2 * span
            link_v += from_grid * (drawing if from_grid > 0 else feeding) / self.link_f
            link_v -= to_battery * (half.sourcing if to_battery > 0 else half.sinking) / self.link_f
            charge += to_battery
            energy += from_grid * grid_v
            a_squared += (grid_a * grid_a + grid_a * next_grid_a + next_grid_a * next_grid_a) / 3 * span
            low_v, high_v = min(low_v, link_v), max(high_v, link_v)
            battery_a, grid_a, now, gates[leg] = next_battery_a, next_grid_a, until, gate

        self.battery_a, self.grid_a, self.link_v = battery_a, grid_a, link_v
        self.time_s += self.period_s
        v_squared = (start_v * start_v + start_v * end_v + end_v * end_v) / 3
        return Period(charge / now, energy / now, a_squared / now, v_squared, low_v, high_v)
