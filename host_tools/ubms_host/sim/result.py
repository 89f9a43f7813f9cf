"""What a run came to, judged by the simulated pack's true state and never by the firmware's own opinion."""

from dataclasses import dataclass
from math import sqrt
from typing import Any, NamedTuple

from ubms.core import faults
from ubms.core.balancer import explain
from ubms.core.outputs import Outputs
from ubms_host.sim.pack import Pack
from ubms_host.sim.scenario import Scenario

FORMAT = 1

_TRACE_POINTS = 500  # at most; every other one is dropped when it fills
_CELLS_LISTED = 18
_SPARKS = "▁▂▃▄▅▆▇█"
_SPARK_WIDTH = 40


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
        self._status = 0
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
        self._status = outputs.balance_status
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

    def lines(self) -> list[str]:
        """The result for a person to read."""
        facts, scenario = self.as_json(), self.scenario
        rows = [
            ("True spread", self._spread_words(facts)),
            ("", self._sparkline()),
            (
                "True charge",
                f"{facts['start_soc_pct']:.1f} % -> {facts['true_soc_pct']:.1f} % (the cells' mean)",
            ),
            *self._soc_rows(facts),
            *self._balancing_rows(facts),
            (
                "Extremes",
                f"cells {self.lowest_v:.3f} to {self.highest_v:.3f} V, hottest {self.hottest_c:.1f} C",
            ),
            ("Faults", "; ".join(_trip_words(*trip) for trip in self.trips.items()) or "none"),
            ("Warnings", ", ".join(self.warnings)),
        ]
        return [
            f"{scenario.name}: {scenario.file.description}".removesuffix(": "),
            f"Simulated {clock(self.pack.time_s)} of {scenario.board.name}, with {self.pack.cells} cells.",
            *(["", *self.console] if self.console else []),
            *self._cell_table(facts),
            "",
            *(f"{label:<14}{words}" for label, words in rows if words),
        ]

    def _spread_words(self, facts: dict[str, Any]) -> str:
        words = f"{facts['start_spread_pct']:.2f} -> {facts['true_spread_pct']:.2f} points of SoC"
        goal = f"{facts['goal_spread_pct']:g}"
        if self.balanced_s is None:
            return f"{words}; not within {goal}"
        return f"{words}; within {goal} " + (
            f"after {clock(self.balanced_s)}" if self.balanced_s else "throughout"
        )

    def _sparkline(self) -> str:
        most = max(point.spread_pct for point in self.trace)
        if most <= self.scenario.file.goal.spread_pct:
            return ""
        spreads = [
            self.trace[k * (len(self.trace) - 1) // (_SPARK_WIDTH - 1)].spread_pct
            for k in range(_SPARK_WIDTH)
        ]
        return "".join(_SPARKS[round(spread / most * (len(_SPARKS) - 1))] for spread in spreads)

    def _soc_rows(self, facts: dict[str, Any]) -> list[tuple[str, str]]:
        rows = []
        if (goal := self.scenario.file.goal.soc_pct) is not None:
            when = "never reached" if self.reached_soc_s is None else "reached"
            after = "" if self.reached_soc_s is None else f" after {clock(self.reached_soc_s)}"
            rows.append(("", f"the lowest cell {when} {goal:g} %{after}"))
        if self._errors:
            words = f"{facts['soc_rmse_pct']:.2f} points RMS, {facts['soc_worst_error_pct']:.2f} at worst"
            rows.append(("SoC error", f"{words} (the firmware against the truth)"))
        return rows

    def _balancing_rows(self, facts: dict[str, Any]) -> list[tuple[str, str]]:
        energy = self.pack.energy
        bleeders, ring = explain(self._status)
        rows = [("Energy", f"{energy.charged_wh:.2f} Wh charged, {energy.discharged_wh:.2f} Wh discharged")]
        if facts["law"]:
            words = f"moved {energy.moved_wh:.3f} Wh and lost {energy.equalizer_loss_wh:.3f} Wh"
            efficiency = f"{100 * facts['equalizer_efficiency']:.0f} % efficient"
            rows += [
                ("Equalizers", f"{words} (law {facts['law']}, {efficiency})"),
                ("", f"at the end: {ring}"),
            ]
        if facts["mode"]:
            fans = f", and the fans {energy.fans_wh:.3f} Wh" if energy.fans_wh else ""
            words = f"lost {energy.bled_wh:.3f} Wh{fans} (mode {facts['mode']})"
            rows += [("Bleeders", words), ("", f"at the end: {bleeders}")]
        if self.pack.unreset_s:
            rows.append(("DANGER", f"a transformer could not reset for {clock(self.pack.unreset_s)}"))
        return rows

    def _cell_table(self, facts: dict[str, Any]) -> list[str]:
        if self.pack.cells > _CELLS_LISTED:
            return []
        return ["", "Cell   True SoC before   after   Firmware's estimate     Bled"] + [
            f"{cell['cell']:>4}{cell['start_soc_pct']:>16.1f} %{cell['true_soc_pct']:>6.1f} %"
            f"{cell['estimated_soc_pct']:>20.1f} %{cell['bled_pct']:>7.1f} %"
            for cell in facts["cells"]
        ]


def clock(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 60 else f"{minutes // 60} h {minutes % 60:02d} min"


def _trip_words(name: str, trip: Trip) -> str:
    times = f", {trip.count} times in all" if trip.count > 1 else ""
    return f"{name} at {clock(trip.first_s)}{times}, {'still active' if trip.active else 'since released'}"


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    return round(value, 5) if isinstance(value, float) else value
