"""The firmware's converter laws, wired to the switched circuit through ADCs and a period's delay."""

import math
import random
from dataclasses import dataclass, field
from typing import Self

from pydantic import Field, model_validator

from ubms.core.converter import FULL_DUTY, OFF, Converter
from ubms_host.config.files import Section
from ubms_host.sim.converter_circuit import Circuit, Period

SETTLED_WITHIN = 0.05
_LEAST_BAND_A = 0.1  # the ADCs' noise would hide a narrower one
_ADC_HEADROOM = 1.3  # full scale over the trip current, or over the link's voltage


class Design(Section):
    """The power stage. The firmware is told these values, whatever the circuit really has."""

    sample_hz: int = 10_000
    dead_ns: int = 1000
    battery_uh: int = 2000
    grid_uh: int = 4000
    link_uf: int = 3300
    link_v: int = 350
    grid_v: int = 220
    grid_hz: int = 60
    trip_a: int = 30
    # Of these the firmware knows nothing.
    winding_ohm: float = Field(default=0.1, ge=0, le=1)
    grid_drift_hz: float = Field(default=0.25, ge=-5, le=5)  # also puts each step on another phase
    adc_bits: int = Field(default=12, ge=8, le=16)

    def told(self) -> dict[str, int]:
        return self.model_dump(exclude={"winding_ohm", "grid_drift_hz", "adc_bits"})

    def controller(self) -> Converter:
        return Converter(**self.told())

    def most_battery_a(self, battery_v: float) -> float:
        """Each bridge aims at 80 % of the trip at most, and the link's trim keeps 1/8 of the grid's power."""
        return 0.8 * self.trip_a * min(1, 7 / 8 * self.grid_v / math.sqrt(2) / battery_v)

    @model_validator(mode="after")
    def _suits_the_firmware(self) -> Self:
        self.controller()
        return self


@dataclass
class Trace:
    """An entry for each period: the true battery current at its sample, and what followed."""

    sampled_a: list[float] = field(default_factory=list)
    periods: list[Period] = field(default_factory=list)

    def settle_samples(self, before_a: float, after_a: float) -> int | None:
        """Samples from the first that saw the new reference until the current stays in the band.

        The band is 5 % of the step or of the new current, whichever is less.
        """
        band_a = max(SETTLED_WITHIN * min(abs(after_a - before_a), abs(after_a)), _LEAST_BAND_A)
        outside = [k for k, amps in enumerate(self.sampled_a) if abs(amps - after_a) > band_a]
        settled_at = outside[-1] + 1 if outside else 0
        return settled_at if settled_at <= len(self.sampled_a) // 2 else None

    def residual_a(self, reference_a: float) -> float:
        """The largest error in the second half, by when any ringing should have died."""
        return max(abs(amps - reference_a) for amps in self.sampled_a[len(self.sampled_a) // 2 :])

    def power_factor(self, last: int) -> float:
        """Real over apparent power in the last periods, so harmonics and switching ripple count too."""
        periods = self.periods[-last:]
        squares = sum(each.grid_a_squared for each in periods) * sum(each.grid_v_squared for each in periods)
        return abs(sum(each.grid_w for each in periods)) / math.sqrt(squares) if squares else 0.0

    def link_range_v(self) -> tuple[float, float]:
        return min(each.link_low_v for each in self.periods), max(each.link_high_v for each in self.periods)

    def mean_battery_a(self, last: int) -> float:
        periods = self.periods[-last:]
        return sum(each.battery_a for each in periods) / len(periods)


class Rig:
    """`inductance` scales both real inductors. The link starts precharged."""

    def __init__(self, design: Design, inductance: float = 1.0, seed: int = 0) -> None:
        self.controller = design.controller()
        self.circuit = Circuit(
            period_s=1 / design.sample_hz,
            dead_s=design.dead_ns * 1e-9,
            battery_h=design.battery_uh * 1e-6 * inductance,
            grid_h=design.grid_uh * 1e-6 * inductance,
            link_f=design.link_uf * 1e-6,
            winding_ohm=design.winding_ohm,
            grid_rms_v=design.grid_v,
            grid_hz=design.grid_hz + design.grid_drift_hz,
            link_v=design.link_v,
        )
        counts = 2 ** (design.adc_bits - 1)
        self._count_a = _ADC_HEADROOM * design.trip_a / counts
        self._count_v = _ADC_HEADROOM * design.link_v / counts
        self._noise = random.Random(seed).random

    def periods_in(self, grid_cycles: int) -> int:
        return round(grid_cycles / (self.circuit.grid_hz * self.circuit.period_s))

    def _read(self, value: float, count: float, scale: int) -> int:
        """An ADC with half a count of noise either side."""
        return round(math.floor(value / count + self._noise()) * count * scale)

    def run(self, reference_ma: int, periods: int) -> Trace:
        trace = Trace()
        circuit, controller, read = self.circuit, self.controller, self._read
        for _ in range(periods):
            # The PWM took these before the sample, and keeps them for the whole period.
            duties = (controller.battery_duty, controller.inverter_duty)
            controller.step(
                reference_ma,
                read(circuit.battery_a, self._count_a, 1000),
                read(circuit.battery_v(circuit.battery_a), self._count_v, 100),
                read(circuit.link_v, self._count_v, 100),
                read(circuit.grid_a, self._count_a, 1000),
                read(circuit.grid_v(), self._count_v, 100),
            )
            trace.sampled_a.append(circuit.battery_a)
            trace.periods.append(
                circuit.advance(*(None if each == OFF else each / FULL_DUTY for each in duties))
            )
        return trace
