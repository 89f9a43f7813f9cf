"""The `[passive]`, `[flyback]` and `[consensus]` tables of a board file."""

import math
from typing import TYPE_CHECKING, Literal, Self, get_args

from pydantic import Field, model_validator

from ubms_host.config.files import Section, Tables
from ubms_host.config.pack import Pack
from ubms_host.config.units import to_100uv, to_dk, to_milli

if TYPE_CHECKING:
    from ubms_host.config.profile import Profile

Mode = Literal["off", "charge", "voltage"]
Law = Literal["off", "flow", "pi", "consensus"]

MAX_RING_MODULES = 32
RESET_MARGIN = 0.95  # of the duty at which the core only just resets
_DUTY_STEP = 256  # between the entries of the conductance table, in 1/10000


def _ppm(points: float) -> int:
    return round(points * 10_000)


def _duty(fraction: float) -> int:
    return round(fraction * 10_000)


class Passive(Section):
    """A bleed resistor for each cell, and perhaps a fan for each module."""

    mode: Mode = "charge"
    bleed_ohm: float = Field(ge=1, le=1000)
    max_module_w: float = Field(default=3.0, gt=0)  # the heat that one module's resistors may make
    max_c: float = Field(default=50, ge=0, le=80)  # of any cell
    max_die_c: float = Field(default=85, ge=40, le=125)  # of any monitor
    max_bleed_pct: float = Field(default=10, gt=0, le=100)  # from one cell, before it needs `clear`
    min_soc_pct: float = Field(default=10, ge=0, le=99)
    goal_pct: float = Field(default=0.2, ge=0.01, le=10)  # `charge` mode: the excess that may stay
    goal_mv: float = Field(default=1.0, ge=0, le=100)  # `voltage` mode: the standard deviation that may stay
    stray_pct: float = Field(default=15, ge=1, le=100)  # a cell this far below every other stops balancing
    fan_w: float = Field(default=0, ge=0, le=100)  # drawn from the module's own cells; 0 for no fans
    fan_cool_c: float = Field(default=40, ge=0, le=80)
    fan_as_load: bool = True
    fan_load_c: float = Field(default=25, ge=-40, le=80)  # a colder module's fan is no load

    def tables(self, pack: Pack, profile: "Profile") -> Tables:
        resistor_w = profile.ratings.full_v**2 / self.bleed_ohm
        if resistor_w > self.max_module_w:
            raise ValueError(
                f"passive.max_module_w: one resistor alone makes {resistor_w:.2f} W. "
                "Raise max_module_w if the board can shed that heat, or raise bleed_ohm"
            )
        rated_mah = max(to_milli(profile.capacity_ah), 1)
        return {
            "passive.enabled": 1,
            "passive.mode": get_args(Mode).index(self.mode),
            "passive.bleed_q8": round(100 * 256 / self.bleed_ohm),  # microamperes for each 100 uV
            "passive.max_cells": min(int(self.max_module_w / resistor_w), pack.cells_per_module),
            "passive.max_dk": to_dk(self.max_c),
            "passive.max_die_dk": to_dk(self.max_die_c),
            "passive.cap_mc": min(round(self.max_bleed_pct * rated_mah * 36), 1 << 29),
            "passive.min_soc_ppm": _ppm(self.min_soc_pct),
            "passive.goal_ppm": _ppm(self.goal_pct),
            "passive.goal_100uv": to_100uv(self.goal_mv / 1000),
            "passive.stray_ppm": _ppm(self.stray_pct),
            "passive.fan_mw": to_milli(self.fan_w),
            "passive.fan_cool_dk": to_dk(self.fan_cool_c),
            "passive.fan_load_dk": to_dk(self.fan_load_c) if self.fan_as_load else 0xFFFF,
        }


class Flyback(Section):
    """A multi-winding flyback for each module, feeding the next module in a ring."""

    law: Law = "flow"
    gates: tuple[str, ...] = ()  # a pin for each module; none in a simulation that has no pins
    enable_pin: str = ""
    frequency_hz: int = Field(default=10_000, ge=1000, le=500_000)
    magnetizing_uh: float = Field(ge=1, le=100_000)
    leakage_uh: float = Field(ge=0.001, le=1000)
    resistance_mohm: float = Field(ge=5, le=10_000)  # of one cell's whole loop, the cell included
    efficiency: float = Field(default=0.9, ge=0.3, le=1)  # of the transfer to the next module
    min_duty: float = Field(default=0.3, ge=0.01, lt=1)  # for equalizing inside a module
    max_duty: float = Field(default=0.7, ge=0.05, lt=1)
    max_winding_a: float = Field(default=1.0, ge=0.01, le=50)  # mean current; it caps the duty
    max_spread_mv: float = Field(default=300, ge=10, le=500)  # inside a module; beyond it the ring stops
    max_c: float = Field(default=50, ge=0, le=80)
    max_load_c_rate: float = Field(default=1.0, gt=0, le=20)
    soft_start_s: float = Field(default=2, ge=0.1, le=60)
    goal_pct: float = Field(default=0.4, ge=0.05, le=10)  # the ring stops at this spread
    start_pct: float = Field(default=0.8, ge=0.05, le=20)  # and starts again at this one
    patience_h: float = Field(default=4, ge=0.1, le=200)  # what it cannot move in this time is bled
    kp_per_mv: float = Field(default=0.2, ge=0, le=2)  # `pi`: duty for each mV a cell above the mean
    ki_per_mv_h: float = Field(default=3.0, ge=0, le=20)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        for low, high in (("min_duty", "max_duty"), ("goal_pct", "start_pct")):
            if getattr(self, low) >= getattr(self, high):
                raise ValueError(f"{low} ({getattr(self, low)}) must be below {high} ({getattr(self, high)})")
        if self.gates and not self.enable_pin:
            raise ValueError("enable_pin is missing. Name the pin that holds up the gate drivers' enable")
        return self

    def pins(self) -> dict[str, str]:
        pins = {f"flyback.gates[{module}]": pin for module, pin in enumerate(self.gates, 1)}
        return pins | ({"flyback.enable_pin": self.enable_pin} if self.enable_pin else {})

    def check_wired(self, pack: Pack) -> None:
        """Refuse a table with no pins, which only a simulation can run."""
        if len(self.gates) != pack.modules:
            raise ValueError(
                f"flyback.gates: {len(self.gates)} pins for {pack.modules} modules. Give one for each module"
            )

    def tables(self, pack: Pack, profile: "Profile") -> Tables:
        self._check_fits(pack)
        # With v volts a cell, each cell of the module gives v * duty^2 * ring_s amperes to the next.
        ring_s = 1 / (2 * self.magnetizing_uh * 1e-6 * self.frequency_hz * pack.cells_per_module)
        ring_q8 = round(ring_s * 100 * 256)
        if not 4 <= ring_q8 < 1 << 15:
            raise ValueError(
                f"flyback.magnetizing_uh: with frequency_hz this gives {ring_s * 3.7:.2g} A a cell at full "
                "duty, outside 0.0006 to 4.7 A. Check the units of both"
            )
        nominal_v = (profile.ratings.floor_v + profile.ratings.full_v) / 2
        return {
            "flyback.enabled": 1,
            "flyback.law": get_args(Law).index(self.law),
            "flyback.gates": ",".join(self.gates),
            "flyback.enable_pin": self.enable_pin,
            "flyback.frequency_hz": self.frequency_hz,
            "flyback.min_duty": _duty(self.min_duty),
            "flyback.max_duty": _duty(self.max_duty),
            # Both are microamperes for each 100 uV.
            "flyback.inside_q4": [
                round(self._inside_s(duty / 10_000) * 100 * 16)
                for duty in range(0, 10_000 + _DUTY_STEP, _DUTY_STEP)
            ],
            "flyback.ring_q8": ring_q8,
            "flyback.ring_ua": round(nominal_v * self.max_duty**2 * ring_s * 1e6),
            "flyback.efficiency_q12": round(self.efficiency * 4096),
            "flyback.max_winding_ma": to_milli(self.max_winding_a),
            "flyback.max_spread_100uv": to_100uv(self.max_spread_mv / 1000),
            "flyback.max_dk": to_dk(self.max_c),
            "flyback.max_load_ma": min(to_milli(self.max_load_c_rate * profile.capacity_ah), 1 << 29),
            "flyback.soft_start_ms": to_milli(self.soft_start_s),
            "flyback.goal_ppm": _ppm(self.goal_pct),
            "flyback.start_ppm": _ppm(self.start_pct),
            "flyback.patience_ms": to_milli(self.patience_h * 3600),
            "flyback.kp": _duty(self.kp_per_mv / 10),
            "flyback.ki_per_h": _duty(self.ki_per_mv_h / 10),
        }

    def _inside_s(self, duty: float) -> float:
        """A winding's mean current for each volt that its cell is above the module's mean."""
        ohm = self.resistance_mohm / 1000
        rise_periods = self.leakage_uh * 1e-6 / ohm * self.frequency_hz
        return (duty + rise_periods * math.expm1(-duty / rise_periods)) / ohm

    def _check_fits(self, pack: Pack) -> None:
        if self.gates:
            self.check_wired(pack)
        if pack.modules > MAX_RING_MODULES:
            raise ValueError(
                f"flyback: a ring has at most {MAX_RING_MODULES} modules, not {pack.modules}. "
                "Put more cells in each"
            )
        cells = pack.cells_per_module
        highest = math.floor(RESET_MARGIN * cells / (cells + 1) * 1000) / 1000
        if self.max_duty > highest:
            raise ValueError(
                f"flyback.max_duty: at {self.max_duty} a module of {cells} cannot be sure to reset its "
                f"transformer in each period, and the core would saturate. Lower it to {highest} or less"
            )


def board_delay_s(tick_ms: int, estimate_s: float) -> float:
    """The greatest age of a measurement while a duty that came from it is still in force.

    A voltage is up to a tick old when an estimate starts, the estimate takes up to its period, the
    gates follow within a tick, and they hold that duty for another period.
    """
    tick_s = tick_ms / 1000
    return round(2 * tick_s + 2 * max(estimate_s, tick_s), 3)


class Consensus(Section):
    """What `ubms design` certified. With e the modules' SoC less their mean, all of it delayed:

    de[m]/dt = -gain_per_s * (e[m] + sum over j of weights[m][j] * (e[m] - e[j]))
    """

    gain_per_s: float = Field(ge=1e-6, le=10)
    max_delay_s: float = Field(gt=0, le=86_400)
    weights: tuple[tuple[float, ...], ...]  # a row and a column for each module; the diagonal is not used

    @model_validator(mode="after")
    def _could_be_certified(self) -> Self:
        modules = len(self.weights)
        if modules < 2 or any(len(row) != modules for row in self.weights):
            raise ValueError("weights must be square, with a row for each of two or more modules")
        for module, row in enumerate(self._links(), 1):
            if not all(0 <= weight <= 4 for weight in row) or sum(row) > 32:
                raise ValueError(f"weights[{module}]: each must be from 0 to 4, and their sum at most 32")
        # The fastest mode is at least as fast as the modes' mean, and turns unstable at a quarter cycle.
        mean_mode = 1 + sum(map(sum, self._links())) / (modules - 1)
        if self.gain_per_s * mean_mode * self.max_delay_s >= math.pi / 2:
            raise ValueError(
                f"gain_per_s = {self.gain_per_s} is unstable at max_delay_s = {self.max_delay_s}. "
                "Copy the whole table from `ubms design`"
            )
        return self

    def _links(self) -> list[list[float]]:
        return [
            [0 if column == module else weight for column, weight in enumerate(row)]
            for module, row in enumerate(self.weights)
        ]

    def tables(self, pack: Pack, profile: "Profile") -> Tables:
        if len(self.weights) != pack.modules:
            raise ValueError(
                f"consensus.weights: {len(self.weights)} rows for {pack.modules} modules. "
                "Run `ubms design` on this board, and copy its table"
            )
        links = [
            (module, neighbour, round(weight * 1024))
            for module, row in enumerate(self._links())
            for neighbour, weight in enumerate(row)
            if weight
        ]
        return {
            "consensus.enabled": 1,
            "consensus.gain_ppm_per_s": round(self.gain_per_s * 1e6),
            "consensus.links": [word for link in links for word in link],
        }


def check_consensus(
    flyback: Flyback | None, consensus: Consensus | None, tick_ms: int, estimate_s: float
) -> None:
    """Refuse a board that could run the consensus law outside its certificate."""
    delay_s = board_delay_s(tick_ms, estimate_s)
    if consensus is None:
        if flyback and flyback.law == "consensus":
            raise ValueError(
                "flyback.law: consensus needs a [consensus] table. "
                f"Add the one that `ubms design BOARD --delay {delay_s:g}` prints"
            )
    elif flyback is None:
        raise ValueError("consensus: there are no equalizers to drive. Add [flyback], or remove [consensus]")
    elif delay_s > consensus.max_delay_s:
        raise ValueError(
            f"consensus.max_delay_s: the gain is certified for {consensus.max_delay_s:g} s, but this board's "
            f"delay is {delay_s:g} s (two ticks and two estimates). Shorten estimate_s, or replace the "
            f"table with the one that `ubms design BOARD --delay {delay_s:g}` prints"
        )
