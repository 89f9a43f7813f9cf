"""The sense wires and input filters between a string of cells and one monitor's pins.

The wires are taps, numbered from 0 at the bottom of the string. The pins of an unused channel are tied
together, so they share a tap and the channel reads zero.
"""

from collections.abc import Callable, Sequence
from math import exp

_TEST_CURRENT_A = 100e-6
_PULL_STEPS = 1.1  # how long ADOW pulls on a pin; it gives the data sheet's runs for each capacitance
_SETTLED = 14  # time constants, after which less than a microvolt is left


class Harness:
    def __init__(self, channels: int, mask: int, cell_volts: Callable[[], Sequence[float]]) -> None:
        self.used = [channel for channel in range(channels) if mask >> channel & 1]
        self.cell_volts = cell_volts
        self.wire_ohm = 0.1
        self.bleed_a = 0.1
        self.filter_s = 100e-6
        self.pin_f = 10e-9
        self.spare_v = 0.0  # what unused channels read: anything, where they are left open
        self.open_pins: set[int] = set()  # 0 is C0
        self.pin_shift_v: dict[int, float] = {}  # a bad joint, which moves one pin
        self._channels = channels
        self._drift_v: dict[int, float] = {}  # of each open tap, from where its cell would hold it
        self._switches = 0
        self._edges: list[tuple[float, int, int]] = []  # when, switches before, switches after

    def _tap(self, pin: int) -> int:
        return sum(channel < pin for channel in self.used)

    def switch(self, now: float, switches: int) -> None:
        """The bleed switches change to this mask of channels."""
        horizon = now - _SETTLED * self.filter_s
        self._edges = [edge for edge in self._edges if edge[0] > horizon]
        self._edges.append((now, self._switches, switches))
        self._switches = switches
        for tap in map(self._tap, self.open_pins):  # a bleeder empties the capacitor of an open pin
            if tap < len(self.used) and switches >> self.used[tap] & 1:
                self._move(tap, float("inf"))
            elif tap and switches >> self.used[tap - 1] & 1:
                self._move(tap, float("-inf"))

    def pull(self, up: bool, step_s: float) -> None:
        """One open-wire conversion drives its test current into every pin."""
        slew_v = _TEST_CURRENT_A * _PULL_STEPS * step_s / self.pin_f
        for tap in set(map(self._tap, self.open_pins)):
            self._move(tap, slew_v if up else -slew_v)

    def _move(self, tap: int, by_v: float) -> None:
        """A floating pin stops at its neighbours, and an end pin at the supply."""
        volts = self.cell_volts()
        highest = volts[tap] if tap < len(volts) else 0.0
        lowest = -volts[tap - 1] if tap else 0.0
        self._drift_v[tap] = min(max(self._drift_v.get(tap, 0.0) + by_v, lowest), highest)

    def channel_volts(self, start: float, step_s: float, steps: int, keep_bleeding: bool) -> list[float]:
        """What each channel sees in a conversion that begins at `start`."""
        volts = list(self.cell_volts())
        if self.open_pins or self.pin_shift_v or self._drift_v:
            open_taps = set(map(self._tap, self.open_pins))
            self._drift_v = {tap: drift for tap, drift in self._drift_v.items() if tap in open_taps}
            shifts = [(self._tap(pin), shift) for pin, shift in self.pin_shift_v.items()]
            for tap, shift in (*shifts, *self._drift_v.items()):
                if tap:
                    volts[tap - 1] += shift
                if tap < len(volts):
                    volts[tap] -= shift
        if self._switches or (self._edges and start - self._edges[-1][0] < _SETTLED * self.filter_s):
            self._add_wire_drops(volts, start, step_s, steps, keep_bleeding)
        if len(volts) == self._channels:
            return volts
        channels = [self.spare_v] * self._channels
        for channel, value in zip(self.used, volts, strict=True):
            channels[channel] = value
        return channels

    def _add_wire_drops(
        self, volts: list[float], start: float, step_s: float, steps: int, keep_bleeding: bool
    ) -> None:
        """A bled cell reads low by the drop in both its wires, and each neighbour high by one."""
        drop_v = self.wire_ohm * self.bleed_a
        ever_on = self._switches
        for _, before, _ in self._edges:
            ever_on |= before
        fading = [(exp((when - start) / self.filter_s), old, new) for when, old, new in self._edges]
        for bled, channel in enumerate(self.used):
            if not ever_on >> channel & 1:
                continue
            steady = self._switches >> channel & 1
            left = sum(share * ((old >> channel & 1) - (new >> channel & 1)) for share, old, new in fading)
            for cell, weight in ((bled - 1, 1), (bled, -2), (bled + 1, 1)):
                if 0 <= cell < len(volts):
                    seen_by = self.used[cell]
                    level = steady + left * exp(-(seen_by % steps + 0.5) * step_s / self.filter_s)
                    if steady and not keep_bleeding and abs(seen_by - channel) <= 1:
                        level *= exp(-0.5 * step_s / self.filter_s)  # DCP=0 opens it for this step only
                    volts[cell] += weight * drop_v * level
