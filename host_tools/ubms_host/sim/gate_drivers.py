"""The flyback gates' drivers, which pass the PWM only while their enable pin keeps changing."""

from collections.abc import Sequence
from math import inf

from ubms_host.sim.chips.clock import Clock


class GateDrivers:
    def __init__(self, clock: Clock, pins: Sequence[str], enable_pin: str, timeout_s: float) -> None:
        self.pins = list(pins)
        self.timeout_s = timeout_s
        self.highest_duty = 0.0  # that any pin has had; 1 is a gate stuck high
        self._clock = clock
        self._enable_pin = enable_pin
        self._enabled_until = -inf
        self._levels = [0.0] * len(pins)
        self._duty_s = [0.0] * len(pins)
        self._switching_s = self._summed_to = 0.0

    def drive(self, pin: str, level: float) -> None:
        self._sum()
        if pin == self._enable_pin:
            self._enabled_until = self._clock.now + self.timeout_s
        else:
            self._levels[self.pins.index(pin)] = level
            self.highest_duty = max(self.highest_duty, level)

    def duties(self) -> list[float]:
        """What reaches each module's switches at this instant."""
        return [level * (self._clock.now < self._enabled_until) for level in self._levels]

    def take_mean(self, seconds: float) -> tuple[list[float], float]:
        """The duties while any gate switched, and the share of the last `seconds` in which one did."""
        self._sum()
        switching_s, self._switching_s = self._switching_s, 0.0
        duties = [duty_s / switching_s if switching_s else 0.0 for duty_s in self._duty_s]
        self._duty_s = [0.0] * len(duties)
        return duties, switching_s / seconds

    def _sum(self) -> None:
        now = self._clock.now
        on_s, self._summed_to = min(now, self._enabled_until) - self._summed_to, now
        if on_s > 0 and any(self._levels):
            self._switching_s += on_s
            self._duty_s = [
                sum_s + level * on_s for sum_s, level in zip(self._duty_s, self._levels, strict=True)
            ]
