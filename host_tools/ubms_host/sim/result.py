"""What a run came to, judged by the simulated pack's true state and never by the firmware's own opinion."""

from dataclasses import dataclass
from math import sqrt
from typing import Any, NamedTuple

from ubms.core import faults
from ubms.core.outputs import Outputs
from ubms_host.sim.pack import Pack
from ubms_host.sim.scenario import Scenario

FORMAT = 1

_TRACE_POINTS = 500  # at most; every other one is dropped when it fills


class Point(NamedTuple):
    time_s: float
    spread_pct: float
    soc_pct: float
    lost_wh: float


@dataclass
class Trip:
    first_s: float
    count: int = 0
    active: bool = False


class Result:
    def __init__(self, scenario: Scenario, pack: Pack) -> None:
        self.scenario = scenario
        self.pack = pack
        self.start_socs = pack.state.soc.copy()
        self.estimated_socs: list[float] = []
        self.trace = [self._point()]
        self.balanced_s = 0.0 if self.trace[0].spread_pct <= scenario.file.goal.spread_pct else None
        self.reached_soc_s: float | None = None
        self.last_balancing_s = 0.0
        self.balancing = False
        self.highest_v = max(pack.quiet_voltages())
        self.lowest_v = min(pack.quiet_voltages())
        self.hottest_c = max(pack.state.temp_c)
        self.trips: dict[str, Trip] = {}
        self.warnings: list[str] = []
        self.console: list[str] = []
        self.balance_status = 0
        self._levels = b""
        self._trace_step_s = 0.0
        self._squared_error = self._worst_error = 0.0
        self._errors = 0

    def watch(self, outputs: Outputs) -> None:
        """Take in one tick."""
        pack, goal = self.pack, self.scenario.file.goal
        socs = pack.live_socs() or [0.0]
        low, high = min(socs), max(socs)
        if 100 * (high - low) > goal.spread_pct:
            self.balanced_s = None
        elif self.balanced_s is None:
            self.balanced_s = pack.time_s
        if self.reached_soc_s is None and goal.soc_pct is not None and 100 * low >= goal.soc_pct:
            self.reached_soc_s = pack.time_s
        if outputs.ready and not pack.state.dead_v:
            for error in (outputs.soc_min_ppm / 1e6 - low, outputs.soc_max_ppm / 1e6 - high):
                self._squared_error += error**2
                self._worst_error = max(self._worst_error, abs(error))
                self._errors += 1

        volts = pack.quiet_voltages()
        self.highest_v = max(self.highest_v, *volts)
        self.lowest_v = min(self.lowest_v, *volts)
        self.hottest_c = max(self.hottest_c, *pack.state.temp_c)
        self.balancing = any(outputs.bleed) or any(outputs.duty)
        if self.balancing:
            self.last_balancing_s = pack.time_s
        self.balance_status = outputs.balance_status
        if outputs.fault_levels != self._levels:
            self._note_faults(bytearray(outputs.fault_levels))

        if pack.time_s - self.trace[-1].time_s >= self._trace_step_s:
            self.trace.append(self._point())
            if len(self.trace) >= _TRACE_POINTS:
                del self.trace[1::2]
                self._trace_step_s = pack.time_s / len(self.trace)

    def finish(self, estimated_socs: list[float], console: list[str]) -> None:
        self.console = console
        self.estimated_socs = estimated_socs
        if self.trace[-1].time_s < self.pack.time_s:
            self.trace.append(self._point())

    def _point(self) -> Point:
        pack = self.pack
        return Point(pack.time_s, 100 * pack.spread(), 100 * pack.mean_soc(), pack.energy.lost_wh)

    def _note_faults(self, levels: bytearray) -> None:
        self._levels = bytes(levels)
        self.warnings = faults.warned(levels)
        tripped = faults.tripped(levels)
        for name in tripped:
            trip = self.trips.setdefault(name, Trip(self.pack.time_s))
            trip.count += not trip.active
        for name, trip in self.trips.items():
            trip.active = name in tripped

    def as_json(self) -> dict[str, Any]:
        pack, energy, board = self.pack, self.pack.energy, self.scenario.board
        start, end = self.trace[0], self.trace[-1]
        summary = {
            "version": FORMAT,
            "scenario": self.scenario.name,
            "board": board.name,
            "runtime": self.scenario.file.runtime,
            "seed": self.scenario.file.seed,
            "law": board.flyback.law if board.flyback else None,
            "mode": board.passive.mode if board.passive else None,
            "duration_s": pack.time_s,
            "start_spread_pct": start.spread_pct,
            "true_spread_pct": end.spread_pct,
            "goal_spread_pct": self.scenario.file.goal.spread_pct,
            "time_to_balance_s": self.balanced_s,
            "time_to_soc_s": self.reached_soc_s,
            "last_balancing_s": self.last_balancing_s,
            "still_balancing": self.balancing,
            "energy_moved_wh": energy.moved_wh,
            "energy_lost_wh": energy.lost_wh,
            "energy_bled_wh": energy.bled_wh,
            "energy_fans_wh": energy.fans_wh,
            "energy_equalizer_loss_wh": energy.equalizer_loss_wh,
            "energy_charged_wh": energy.charged_wh,
            "energy_discharged_wh": energy.discharged_wh,
            "equalizer_efficiency": pack.circuit.flyback.efficiency if pack.circuit.flyback else None,
            "transformer_unreset_s": pack.unreset_s,
            "start_soc_pct": start.soc_pct,
            "true_soc_pct": end.soc_pct,
            "soc_rmse_pct": 100 * sqrt(self._squared_error / self._errors) if self._errors else None,
            "soc_worst_error_pct": 100 * self._worst_error if self._errors else None,
            "highest_cell_v": self.highest_v,
            "lowest_cell_v": self.lowest_v,
            "hottest_c": self.hottest_c,
            "faults": [{"name": name, **vars(trip)} for name, trip in self.trips.items()],
            "warnings": self.warnings,
            "console": self.console,
            "cells": [self._cell(cell) for cell in range(pack.cells)],
            "trace": [point._asdict() for point in self.trace],
        }
        return {key: _rounded(value) for key, value in summary.items()}

    def _cell(self, cell: int) -> dict[str, float]:
        pack = self.pack
        capacity_ah = pack.state.capacity_ah[cell]
        return {
            "cell": cell + 1,
            "capacity_ah": capacity_ah,
            "start_soc_pct": 100 * self.start_socs[cell],
            "true_soc_pct": 100 * pack.soc(cell),
            "estimated_soc_pct": 100 * self.estimated_socs[cell],
            "bled_pct": 100 * pack.bled_ah[cell] / capacity_ah,
        }


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    return round(value, 5) if isinstance(value, float) else value
