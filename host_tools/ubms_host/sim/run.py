"""Runs a scenario: builds its pack and its board, and takes them through its steps."""

import random
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Protocol

from ubms.core import faults
from ubms.core.outputs import Outputs
from ubms_host.sim.defects import DEFECTS, PackDefects
from ubms_host.sim.direct import DirectBoard
from ubms_host.sim.equipment import demands, holding_current_a
from ubms_host.sim.pack import Pack, chemistry_of, circuit_of, make_cells
from ubms_host.sim.result import Result
from ubms_host.sim.scenario import Scenario
from ubms_host.sim.steps import Step, unrolled
from ubms_host.sim.wired import WiredBoard

Record = Callable[[bytes], object]

_TICKS_PER_PROGRESS = 50


class Coupling(Protocol):
    """The firmware, joined to a pack."""

    @property
    def outputs(self) -> Outputs: ...
    def tick(self, demand_a: float) -> None: ...
    def command(self, line: str) -> list[str]: ...
    def set_defect(self, name: str, place: int, present: bool) -> None: ...


def simulate(
    scenario: Scenario, record: Record | None = None, progress: Callable[[float], None] | None = None
) -> Result:
    """Run to the end. `record` is given the bytes of a recording, and `progress` the fraction done."""
    pack = build_pack(scenario)
    with closing(_couple(scenario, pack, record)) as board:
        result = Result(scenario, pack)
        run = Run(scenario, pack, board)
        for count, done in enumerate(run.ticks()):
            result.watch(board.outputs)
            if progress and not count % _TICKS_PER_PROGRESS:
                progress(done)
        result.finish(board.estimated_socs(), run.console)
    if progress:
        progress(1.0)
    return result


def build_pack(scenario: Scenario) -> Pack:
    board, wanted, seed = scenario.board, scenario.file.cells, scenario.file.seed
    count, size = board.pack.cells, board.pack.cells_per_module
    chance = random.Random(f"modules {seed}")
    offsets = [wanted.module_spread_pct * chance.uniform(-1, 1) for _ in range(board.pack.modules)]
    cells = make_cells(
        count,
        board.profile.capacity_ah,
        [(wanted.soc_pct[k * len(wanted.soc_pct) // count] + offsets[k // size]) / 100 for k in range(count)],
        seed,
        soc_spread=wanted.soc_spread_pct / 100,
        capacity_spread=wanted.capacity_spread_pct / 100,
        resistance_spread=wanted.resistance_spread_pct / 100,
        self_discharge=wanted.self_discharge_pct / 100,
    )
    for odd in wanted.odd:
        cell = cells[odd.cell - 1]
        cells[odd.cell - 1] = replace(
            cell,
            soc=cell.soc if odd.soc_pct is None else odd.soc_pct / 100,
            capacity_ah=board.profile.capacity_ah * odd.capacity_pct / 100
            if odd.capacity_pct
            else cell.capacity_ah,
            resistance=odd.resistance_pct / 100 if odd.resistance_pct else cell.resistance,
            leak_a=cell.leak_a if odd.leak_ma is None else odd.leak_ma / 1000,
            dead_v=odd.dead_v,
        )
    return Pack(chemistry_of(board), cells, circuit_of(board, wanted.equalizer_efficiency), wanted.ambient_c)


def _couple(scenario: Scenario, pack: Pack, record: Record | None) -> DirectBoard | WiredBoard:
    file = scenario.file
    if file.runtime == "direct":
        return DirectBoard(scenario.board, pack, file.sensors, file.seed, record)
    return WiredBoard(scenario, pack, record)


class Run:
    def __init__(self, scenario: Scenario, pack: Pack, board: Coupling) -> None:
        self._scenario = scenario
        self._pack = pack
        self._board = board
        self._tick_s = scenario.board.tick_ms / 1000
        self._defects = PackDefects(pack)
        self._chance = random.Random(f"drive {scenario.file.seed}")
        self.console: list[str] = []

    def ticks(self) -> Iterator[float]:
        """Take the steps, giving the fraction done after each tick or command."""
        total_s = self._scenario.longest_s or 1
        done_s = 0.0
        for step in unrolled(self._scenario.file.steps):
            if step.do == "command":
                self.console += [f"ubms> {step.line}", *self._board.command(step.line)]
                yield done_s / total_s
            elif step.do in ("inject", "mend"):
                if DEFECTS[step.defect].in_pack:
                    self._defects.set(
                        step.defect, step.place, (step.value or 0) if step.do == "inject" else None
                    )
                else:
                    self._board.set_defect(step.defect, step.place, step.do == "inject")
            else:
                for count in self._take(step):
                    yield min((done_s + count * self._tick_s) / total_s, 1.0)
                done_s += step.longest_s

    def _take(self, step: Step) -> Iterator[int]:
        pack, board = self._pack, self._board
        capacity_ah = self._scenario.board.profile.capacity_ah
        ending = Ending(step, pack, capacity_ah)
        for count, amps in enumerate(demands(step, capacity_ah, self._tick_s, self._chance), 1):
            if step.hold_cell_v:
                amps = min(amps, holding_current_a(pack, step.hold_cell_v, self._tick_s))
            if step.follow_limits:
                limits = board.outputs
                amps = min(max(amps, -limits.discharge_limit_ma / 1000), limits.charge_limit_ma / 1000)
            board.tick(amps)
            yield count
            if ending.has_come(board.outputs):
                return


class Ending:
    """Watches for a step's `until`. An SoC or a voltage is met from the side that the current points to."""

    def __init__(self, step: Step, pack: Pack, capacity_ah: float) -> None:
        self._until = until = step.until
        self._pack = pack
        self._below_a = (until.below_c_rate or 0) * capacity_ah
        self._has_flowed = False
        self._busy_s = pack.time_s
        self._rising = step.do == "charge"
        if step.do not in ("charge", "discharge", "drive"):
            if until.soc_pct is not None:
                self._rising = 100 * pack.mean_soc() < until.soc_pct
            elif until.cell_v is not None:
                self._rising = max(pack.quiet_voltages()) < until.cell_v

    def has_come(self, outputs: Outputs) -> bool:
        until, pack = self._until, self._pack
        if until.soc_pct is not None and (100 * pack.mean_soc() >= until.soc_pct) == self._rising:
            return True
        if until.cell_v is not None:
            volts = pack.quiet_voltages()
            if max(volts) >= until.cell_v if self._rising else min(volts) <= until.cell_v:
                return True
        if self._below_a:
            if self._has_flowed and abs(pack.current_a) <= self._below_a:
                return True
            self._has_flowed |= pack.current_a != 0
        if until.spread_pct is not None and 100 * pack.spread() <= until.spread_pct:
            return True
        if until.idle_s:
            if any(outputs.bleed) or any(outputs.duty):
                self._busy_s = pack.time_s
            if pack.time_s - self._busy_s >= until.idle_s:
                return True
        if until.fault and outputs.faults:
            return until.fault in ("any", *faults.tripped(outputs.fault_levels))
        return False
