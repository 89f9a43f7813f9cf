"""What lies between the pack and the outside: two back-to-back switches, or a contactor with precharge.

Public attributes that are not results are the parts' values and faults, for a test or a scenario to set.
"""

from math import exp, inf

_DIODE_V = 0.8


class BackToBack:
    """Each switch blocks one direction, and passes the other through its body diode when it is open."""

    def __init__(self) -> None:
        self.charge_on = self.discharge_on = False
        self.charge_shorted = self.discharge_shorted = False
        self.diode_j = 0.0  # the heat made in body diodes so far

    def current_a(self, demand_a: float) -> float:
        closed = self._charge_closed if demand_a > 0 else self._discharge_closed
        return demand_a if closed else 0.0

    def load_v(self, pack_v: float, after_s: float) -> float:
        return pack_v if self._discharge_closed else 0.0

    def advance(self, seconds: float, demand_a: float, pack_v: float) -> float:
        """Returns the pack's mean current."""
        current_a = self.current_a(demand_a)
        if not (self._charge_closed and self._discharge_closed):
            self.diode_j += _DIODE_V * abs(current_a) * seconds
        return current_a

    @property
    def _charge_closed(self) -> bool:
        return self.charge_on or self.charge_shorted

    @property
    def _discharge_closed(self) -> bool:
        return self.discharge_on or self.discharge_shorted


class Contactor:
    """A main contactor with a precharge resistor across it, into the load's input capacitor.

    `charge_on` and `discharge_on` are only signals here, which the charger and the load may ignore.
    """

    def __init__(self) -> None:
        self.charge_on = self.discharge_on = self.main_on = self.precharge_on = False
        self.obeyed = True
        self.precharge_ohm = 100.0  # inf is a burnt resistor
        self.load_f = 1e-3
        self.load_ohm = 20_000.0  # across the capacitor; a few ohms is a short
        self.pull_in_s = 0.03
        self.welded = self.stuck_open = False
        self.feedback_stuck: bool | None = None
        self.precharge_j = 0.0  # the heat made in the resistor so far
        self.closed_across_v: list[float] = []  # at each closing of the main contacts
        self._energised_s = 0.0
        self._load_v = 0.0

    def closed(self, after_s: float = 0.0) -> bool:
        pulled_in = self.main_on and self._energised_s + after_s >= self.pull_in_s
        return self.welded or (pulled_in and not self.stuck_open)

    def feedback(self, after_s: float) -> bool:
        return self.closed(after_s) if self.feedback_stuck is None else self.feedback_stuck

    def current_a(self, demand_a: float) -> float:
        signalled = self.charge_on if demand_a > 0 else self.discharge_on
        return demand_a if self.closed() and (signalled or not self.obeyed) else 0.0

    def load_v(self, pack_v: float, after_s: float) -> float:
        return pack_v if self.closed(after_s) else self._capacitor_v(pack_v, after_s)

    def advance(self, seconds: float, demand_a: float, pack_v: float) -> float:
        """Returns the pack's mean current."""
        if self.closed():
            open_s = 0.0
        else:
            open_s = self.pull_in_s - self._energised_s if self.closed(seconds) else seconds
        before_v, self._load_v = self._load_v, self._capacitor_v(pack_v, open_s)
        drawn_c = 0.0
        if self.precharge_on and self.precharge_ohm < inf:
            mean_v = (before_v + self._load_v) / 2
            drawn_c = self.load_f * (self._load_v - before_v) + mean_v / self.load_ohm * open_s
            self.precharge_j += drawn_c * (pack_v - mean_v)
        if open_s and self.closed(seconds):
            self.closed_across_v.append(pack_v - self._load_v)
        self._energised_s = self._energised_s + seconds if self.main_on else 0.0
        if self.closed():
            self._load_v = pack_v
        return (self.current_a(demand_a) * (seconds - open_s) - drawn_c) / seconds

    def _capacitor_v(self, pack_v: float, after_s: float) -> float:
        feed_siemens = self.precharge_on / self.precharge_ohm
        siemens = feed_siemens + 1 / self.load_ohm
        final_v = pack_v * feed_siemens / siemens if siemens else self._load_v
        return final_v + (self._load_v - final_v) * exp(-after_s * siemens / self.load_f)
