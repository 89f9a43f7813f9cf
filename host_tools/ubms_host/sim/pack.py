"""A simulated pack: its cells, with a bleeder on each, and a fan and a flyback equalizer on each module.

Cells and modules count from 0 here. Current is positive when charging.
"""

import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import TYPE_CHECKING

from ubms_host.sim.cells import Cell, Cells
from ubms_host.sim.chemistry import LFP, NMC, Chemistry
from ubms_host.sim.flyback import Flyback, core_resets

if TYPE_CHECKING:
    from ubms_host.config.board import Board

_FAN_COOLING = 3.0  # against still air
_HEAT_TO_CELL = 0.25  # of a bleeder's or an equalizer's loss; the rest leaves from the circuit board
_EQUALIZER_STEP_S = 15.0  # the windings' currents fade within minutes, so longer steps are split
_LFP_FULL_BELOW_V = 3.9
_HOURS_A_MONTH = 730


@dataclass(frozen=True)
class Circuit:
    """What is wired to the cells."""

    modules: int = 1
    bleed_ohm: float | None = None
    fan_w: float = 0.0  # drawn from the fan's own module
    flyback: Flyback | None = None


@dataclass
class Energy:
    charged_wh: float = 0.0  # at the pack's terminals
    discharged_wh: float = 0.0
    bled_wh: float = 0.0
    fans_wh: float = 0.0
    moved_wh: float = 0.0  # delivered by the equalizers, inside modules and between them
    equalizer_loss_wh: float = 0.0

    @property
    def lost_wh(self) -> float:
        return self.bled_wh + self.fans_wh + self.equalizer_loss_wh


class Pack:
    """Set the inputs, then `advance`. They hold until they are set again."""

    def __init__(
        self, chemistry: Chemistry, cells: Sequence[Cell], circuit: Circuit, ambient_c: float = 25.0
    ) -> None:
        self.cells = len(cells)
        self.modules = circuit.modules
        self.module_cells = self.cells // self.modules
        self.circuit = circuit
        self.state = Cells(chemistry, cells, ambient_c)

        self.current_a = 0.0
        self.bleed = [0.0] * self.cells  # the share of the time that each bleeder is on
        self.fan = [False] * self.modules
        self.duty = [0.0] * self.modules
        self.switching_share = 1.0  # of the time, where the equalizers' pauses are not stepped through
        self.ambient_c = ambient_c
        self.heater_w = [0.0] * self.cells
        self.dead_equalizers: set[int] = set()  # modules whose gates do nothing

        self.time_s = 0.0
        self.charge_c = 0.0  # through the terminals, signed
        self.energy = Energy()
        self.bled_ah = [0.0] * self.cells
        self.unreset_s = 0.0  # time with a duty too high for a transformer to empty, which would ruin it

    def soc(self, cell: int) -> float:
        return self.state.soc[cell]

    def temp_c(self, cell: int) -> float:
        return self.state.temp_c[cell]

    def sensor_cells(self, sensor_modules: list[int]) -> list[int]:
        """The cell that each thermistor touches: a module's are evenly spaced along it."""
        cells = []
        for sensor, module in enumerate(sensor_modules):
            place, count = sensor_modules[:sensor].count(module), sensor_modules.count(module)
            cells.append(module * self.module_cells + (2 * place + 1) * self.module_cells // (2 * count))
        return cells

    def terminal_v(self, cell: int) -> float:
        if self.bleed[cell] or any(self.fan) or any(self.duty):
            return self.voltages()[cell]
        return self.state.emf_v[cell] + self.state.ohmic_ohm[cell] * self.current_a

    def voltages(self) -> list[float]:
        """Every terminal voltage, with the present inputs."""
        volts = self.quiet_voltages()
        if not (any(self.bleed) or any(self.fan) or any(self.duty)):
            return volts
        amps = self._load_currents(volts, self.bleed)
        if self.circuit.flyback and any(self.duty):
            windings = self.circuit.flyback.currents(self._duties(), volts)
            amps = [load + self.switching_share * more for load, more in zip(amps, windings, strict=True)]
        return [v + ohm * more for v, ohm, more in zip(volts, self.state.ohmic_ohm, amps, strict=True)]

    def quiet_voltages(self) -> list[float]:
        """Every terminal voltage with the pack's current alone."""
        amps = self.current_a
        return [emf + ohm * amps for emf, ohm in zip(self.state.emf_v, self.state.ohmic_ohm, strict=True)]

    def paused_voltages(self) -> list[float]:
        """Every terminal voltage as a monitor finds it: bleeders and equalizers paused, fans running."""
        volts = self.quiet_voltages()
        if not any(self.fan):
            return volts
        amps = self._load_currents(volts, ())
        return [v + ohm * more for v, ohm, more in zip(volts, self.state.ohmic_ohm, amps, strict=True)]

    def live_socs(self) -> list[float]:
        return [soc for cell, soc in enumerate(self.state.soc) if cell not in self.state.dead_v]

    def mean_soc(self) -> float:
        socs = self.live_socs()
        return sum(socs) / len(socs) if socs else 0.0

    def spread(self) -> float:
        """From the lowest SoC to the highest, dead cells apart."""
        socs = self.live_socs()
        return max(socs) - min(socs) if socs else 0.0

    def advance(self, seconds: float) -> None:
        steps = ceil(seconds / _EQUALIZER_STEP_S) if any(self.duty) else 1
        for _ in range(steps):
            self._step(seconds / steps)

    def _step(self, seconds: float) -> None:
        hours = seconds / 3600
        volts = self.quiet_voltages()
        terminals_wh = self.current_a * sum(volts) * hours
        if terminals_wh > 0:
            self.energy.charged_wh += terminals_wh
        else:
            self.energy.discharged_wh -= terminals_wh

        amps = [self.current_a + load for load in self._load_currents(volts, self.bleed)]
        heat_w = self.heater_w.copy()
        if self.circuit.bleed_ohm and any(self.bleed):
            for cell, share in enumerate(self.bleed):
                if share:
                    bleed_a = share * volts[cell] / self.circuit.bleed_ohm
                    self.bled_ah[cell] += bleed_a * hours
                    self.energy.bled_wh += bleed_a * volts[cell] * hours
                    heat_w[cell] += _HEAT_TO_CELL * bleed_a * volts[cell]
        self.energy.fans_wh += self.circuit.fan_w * sum(self.fan) * hours
        if self.circuit.flyback and any(self.duty):
            self._equalize(self.circuit.flyback, seconds, amps, heat_w)

        airflow = [_FAN_COOLING if on else 1.0 for on in self.fan for _ in range(self.module_cells)]
        self.state.advance(seconds, amps, heat_w, airflow, self.ambient_c)
        self.time_s += seconds
        self.charge_c += self.current_a * seconds

    def _load_currents(self, volts: Sequence[float], bleed: Sequence[float]) -> list[float]:
        """What the bleeders and the fans put into each cell: nothing, or less."""
        ohm = self.circuit.bleed_ohm
        if ohm and any(bleed):
            amps = [-share * v / ohm for share, v in zip(bleed, volts, strict=True)]
        else:
            amps = [0.0] * self.cells
        for module, on in enumerate(self.fan):
            if on:
                first = module * self.module_cells
                module_v = sum(volts[first : first + self.module_cells])
                for cell in range(first, first + self.module_cells):
                    amps[cell] -= self.circuit.fan_w / module_v if module_v > 1 else 0.0
        return amps

    def _duties(self) -> list[float]:
        return [0.0 if module in self.dead_equalizers else duty for module, duty in enumerate(self.duty)]

    def _equalize(self, flyback: Flyback, seconds: float, amps: list[float], heat_w: list[float]) -> None:
        """Add the equalizers' currents and heat to those of one step."""
        size, share = self.module_cells, self.switching_share
        hours = seconds / 3600
        volts, give_ohm = self.state.outlook(seconds, amps)
        module_v = [sum(volts[first : first + size]) for first in range(0, self.cells, size)]
        duties = self._duties()
        ring_a = flyback.ring_currents(duties, module_v, size)
        unreset = False
        for module, duty in enumerate(duties):
            cells = slice(module * size, (module + 1) * size)
            inside_a = flyback.exchange(duty, volts[cells], give_ohm[cells])
            sent_w = flyback.sent_w(duty, module_v[module] / size)
            moved_w = flyback.efficiency * sent_w
            lost_w = sent_w - moved_w
            for cell, current in enumerate(inside_a, cells.start):
                amps[cell] += share * (current + ring_a[module])
                power_w = current * (volts[cell] + give_ohm[cell] * current)
                lost_w -= power_w
                if power_w > 0:
                    moved_w += power_w
            for cell in range(cells.start, cells.stop):
                heat_w[cell] += _HEAT_TO_CELL * share * lost_w / size
            self.energy.moved_wh += share * moved_w * hours
            self.energy.equalizer_loss_wh += share * lost_w * hours
            unreset |= not core_resets(duty, module_v[module] / size, module_v[(module + 1) % self.modules])
        self.unreset_s += seconds * unreset


def make_cells(
    count: int,
    capacity_ah: float,
    soc: float | Sequence[float] = 0.5,
    seed: int = 0,
    soc_spread: float = 0.0,
    capacity_spread: float = 0.01,
    resistance_spread: float = 0.05,
    self_discharge: float = 0.02,
) -> list[Cell]:
    """Cells that differ evenly at random, by up to each spread either side.

    `self_discharge` is the mean share of its capacity that a cell loses in a month.
    """
    chance = random.Random(seed)
    socs = [soc] * count if isinstance(soc, int | float) else soc
    return [
        Cell(
            capacity_ah=capacity_ah * (1 + capacity_spread * chance.uniform(-1, 1)),
            soc=min(max(start + soc_spread * chance.uniform(-1, 1), 0.0), 1.0),
            resistance=1 + resistance_spread * chance.uniform(-1, 1),
            leak_a=capacity_ah * self_discharge / _HOURS_A_MONTH * chance.uniform(0.5, 1.5),
        )
        for start in socs
    ]


def circuit_of(board: "Board", efficiency: float | None = None) -> Circuit:
    circuit = Circuit(board.pack.modules)
    if passive := board.passive:
        circuit = replace(circuit, bleed_ohm=passive.bleed_ohm, fan_w=passive.fan_w)
    if rig := board.flyback:
        flyback = Flyback(
            frequency_hz=rig.frequency_hz,
            magnetizing_h=rig.magnetizing_uh * 1e-6,
            leakage_h=rig.leakage_uh * 1e-6,
            loop_ohm=rig.resistance_mohm * 1e-3,
            efficiency=efficiency or rig.efficiency,
        )
        circuit = replace(circuit, flyback=flyback)
    return circuit


def chemistry_of(board: "Board") -> Chemistry:
    return LFP if board.profile.ratings.full_v < _LFP_FULL_BELOW_V else NMC


def make_pack(
    board: "Board",
    soc: float | Sequence[float] = 0.5,
    seed: int = 0,
    ambient_c: float = 25.0,
    efficiency: float | None = None,
    **spreads: float,
) -> Pack:
    """The pack that a board file describes. `spreads` are those of `make_cells`."""
    cells = make_cells(board.pack.cells, board.profile.capacity_ah, soc, seed, **spreads)
    return Pack(chemistry_of(board), cells, circuit_of(board, efficiency), ambient_c)
