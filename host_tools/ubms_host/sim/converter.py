"""A scenario with a [converter] table: the core, its power command and a converter, on a simulated pack."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from ubms.core import faults
from ubms.core.power import MAX_POWER_W
from ubms.sample import MAX_CELLS, POWER
from ubms_host.config.board import Board, board_for_cells
from ubms_host.config.files import Section, load
from ubms_host.config.profile import load_profile
from ubms_host.errors import BadInput, UbmsError
from ubms_host.sim.converter_result import OverloadResult, Result, StepResult
from ubms_host.sim.converter_rig import Design, Rig, Trace
from ubms_host.sim.direct import DirectBoard
from ubms_host.sim.pack import make_pack

VERSION = 1
_TICK_MS = 100
_START_S = 180  # of rest: near an end, the core's limits are cautious until it is sure of the SoC
_LOCK_CYCLES = 6  # of the grid, for the inverter to start
_MEASURED_CYCLES = 3  # at the end of a step, for its power factor
_STABLE_WITHIN = 0.01  # of the trip current

Percent = Annotated[float, Field(ge=0, le=100)]


class Battery(Section):
    cell: str
    cells: int = Field(ge=1, le=MAX_CELLS)
    capacity_ah: float | None = Field(default=None, ge=0.1, le=1000)
    soc_pct: Percent = 50


class Steps(Section):
    currents_a: tuple[Annotated[float, Field(ge=-100, le=100)], ...] = Field(min_length=1, max_length=100)
    seconds_each: float = Field(default=0.2, ge=0.2, le=10)
    inductance_error_pct: float = Field(default=30, ge=0, le=80)


class Overload(Section):
    soc_pct: Percent
    power_w: int = Field(ge=-MAX_POWER_W, le=MAX_POWER_W)
    seconds: float = Field(ge=1, le=86_400)


class ConverterScenario(Section):
    version: Literal[1] = 1
    description: str = ""
    seed: int = Field(default=0, ge=0)
    battery: Battery
    converter: Design
    steps: Steps
    overloads: tuple[Overload, ...] = ()


def _started(board: Board, soc_pct: float, seed: int) -> DirectBoard:
    """A board at rest that has had the time to permit what it will."""
    direct = DirectBoard(board, make_pack(board, soc_pct / 100, seed), seed=seed)
    for _ in range(_START_S * 1000 // board.tick_ms):
        direct.tick(0)
    return direct


def _command(direct: DirectBoard, power_w: int, current_a: float) -> None:
    """Let a tick pass at this current, and give the command at its end."""
    direct.sample.command = POWER
    direct.sample.command_value = power_w
    direct.tick(current_a)


def run_steps(scenario: ConverterScenario, board: Board, inductance: float) -> list[StepResult]:
    """Command each current as a power, through the core, and follow the circuit switch by switch."""
    design = scenario.converter
    direct = _started(board, scenario.battery.soc_pct, scenario.seed)
    rig = Rig(design, inductance, scenario.seed)
    periods = design.sample_hz * board.tick_ms // 1000

    def switch(count: int) -> Trace:
        cells = direct.pack.state
        rig.circuit.battery_source_v = sum(cells.emf_v)
        rig.circuit.battery_ohm = sum(cells.ohmic_ohm)
        return rig.run(direct.outputs.current_ref_ma, count)

    last = switch(rig.periods_in(_LOCK_CYCLES))
    results = []
    for asked_a in scenario.steps.currents_a:
        references_a, ticks = [direct.outputs.current_ref_ma / 1000], []
        for _ in range(round(scenario.steps.seconds_each * 1000 / board.tick_ms)):
            flowing_a = last.mean_battery_a(periods)
            _command(direct, round(asked_a * rig.circuit.battery_v(flowing_a)), flowing_a)
            references_a.append(direct.outputs.current_ref_ma / 1000)
            ticks.append(last := switch(periods))
        from_a, to_a, final_a = references_a[0], references_a[1], references_a[-1]
        link_v = [volts for tick in ticks for volts in tick.link_range_v()]
        results.append(
            StepResult(
                inductance_pct=round(100 * inductance),
                from_a=from_a,
                to_a=to_a,
                battery_v=rig.circuit.battery_v(final_a),
                settle_samples=ticks[0].settle_samples(from_a, to_a),
                stable=last.residual_a(final_a) < _STABLE_WITHIN * design.trip_a,
                power_factor=last.power_factor(rig.periods_in(_MEASURED_CYCLES)) if final_a else None,
                link_min_v=min(link_v),
                link_max_v=max(link_v),
            )
        )
    return results


def run_overload(overload: Overload, board: Board, seed: int = 0) -> OverloadResult:
    """Minutes of it, so the converter is taken to follow its reference at once, and to have no limit."""
    direct = _started(board, overload.soc_pct, seed)
    pack, config = direct.pack, direct.state.config
    volts, amps, trips = [], [], set()
    for _ in range(round(overload.seconds * 1000 / board.tick_ms)):
        pack.current_a = direct.outputs.current_ref_ma / 1000
        cell_v = pack.voltages()  # just after the current's change, and again before the next
        _command(direct, overload.power_w, pack.current_a)
        cell_v += pack.voltages()
        volts += [min(cell_v), max(cell_v)]
        amps.append(pack.current_a)
        trips.update(faults.tripped(direct.outputs.fault_levels))
    return OverloadResult(
        power_w=overload.power_w,
        peak_a=max(amps, key=abs),
        final_a=amps[-1],
        limit_a=config["limit.charge_ma" if overload.power_w > 0 else "limit.discharge_ma"] / 1000,
        cell_min_v=min(volts),
        cell_max_v=max(volts),
        empty_v=config["limit.empty_100uv"] / 10_000,
        full_v=config["limit.full_100uv"] / 10_000,
        trips=sorted(trips),
    )


def load_scenario(path: Path) -> tuple[ConverterScenario, Board]:
    scenario = load(ConverterScenario, path, VERSION)
    battery, link_v = scenario.battery, scenario.converter.link_v
    try:
        profile = load_profile(battery.cell, path.parent).scaled(battery.capacity_ah)
        board = board_for_cells(profile, battery.cells).model_copy(update={"tick_ms": _TICK_MS})
    except (UbmsError, ValueError) as error:
        raise BadInput(f"{path}: battery: {error}") from error
    if (full_v := battery.cells * profile.ratings.full_v) > 0.95 * link_v:
        raise BadInput(
            f"{path}: battery.cells: the pack reaches {full_v:.0f} V, which a link of {link_v} V cannot "
            "charge. Take fewer cells, or raise converter.link_v."
        )
    most_a = scenario.converter.most_battery_a(full_v)
    if max(map(abs, scenario.steps.currents_a)) > most_a:
        raise BadInput(
            f"{path}: steps.currents_a: this converter passes {most_a:.1f} A at most. "
            "Lower them, or raise converter.trip_a."
        )
    return scenario, board


def run_scenario(path: Path, progress: Callable[[float], None] = lambda done: None) -> Result:
    scenario, board = load_scenario(path)
    error = scenario.steps.inductance_error_pct / 100
    inductances = (1, 1 - error, 1 + error) if error else (1,)
    parts = len(inductances) + len(scenario.overloads)
    steps, overloads = [], []
    for done, inductance in enumerate(inductances, 1):
        steps += run_steps(scenario, board, inductance)
        progress(done / parts)
    for done, overload in enumerate(scenario.overloads, len(inductances) + 1):
        overloads.append(run_overload(overload, board, scenario.seed))
        progress(done / parts)
    return Result(path.stem, scenario.converter.link_v, steps, overloads)
