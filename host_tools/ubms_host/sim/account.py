"""What `ubms sim` tells of a run, in a screenful."""

from typing import Any

from ubms.core.balancer import explain
from ubms_host.sim.result import Result, Trip

_CELLS_LISTED = 18
_SPARKS = "▁▂▃▄▅▆▇█"
_SPARK_WIDTH = 40


def lines(result: Result) -> list[str]:
    facts, scenario = result.as_json(), result.scenario
    rows = [
        ("True spread", _spread_words(result, facts)),
        ("", _sparkline(result)),
        (
            "True charge",
            f"{facts['start_soc_pct']:.1f} % -> {facts['true_soc_pct']:.1f} % (the cells' mean)",
        ),
        *_soc_rows(result, facts),
        *_balancing_rows(result, facts),
        (
            "Extremes",
            f"cells {result.lowest_v:.3f} to {result.highest_v:.3f} V, hottest {result.hottest_c:.1f} C",
        ),
        ("Faults", "; ".join(_trip_words(*trip) for trip in result.trips.items()) or "none"),
        ("Warnings", ", ".join(result.warnings)),
    ]
    return [
        f"{scenario.name}: {scenario.file.description}".removesuffix(": "),
        f"Simulated {_clock(result.pack.time_s)} of {scenario.board.name}, with {result.pack.cells} cells.",
        *(["", *result.console] if result.console else []),
        *_cell_table(result, facts),
        "",
        *(f"{label:<14}{words}" for label, words in rows if words),
    ]


def _spread_words(result: Result, facts: dict[str, Any]) -> str:
    words = f"{facts['start_spread_pct']:.2f} -> {facts['true_spread_pct']:.2f} points of SoC"
    goal = f"{facts['goal_spread_pct']:g}"
    if result.balanced_s is None:
        return f"{words}; not within {goal}"
    return f"{words}; within {goal} " + (
        f"after {_clock(result.balanced_s)}" if result.balanced_s else "throughout"
    )


def _sparkline(result: Result) -> str:
    most = max(point.spread_pct for point in result.trace)
    if most <= result.scenario.file.goal.spread_pct:
        return ""
    spreads = [
        result.trace[k * (len(result.trace) - 1) // (_SPARK_WIDTH - 1)].spread_pct
        for k in range(_SPARK_WIDTH)
    ]
    return "".join(_SPARKS[round(spread / most * (len(_SPARKS) - 1))] for spread in spreads)


def _soc_rows(result: Result, facts: dict[str, Any]) -> list[tuple[str, str]]:
    rows = []
    if (goal := result.scenario.file.goal.soc_pct) is not None:
        when = "never reached" if result.reached_soc_s is None else "reached"
        after = "" if result.reached_soc_s is None else f" after {_clock(result.reached_soc_s)}"
        rows.append(("", f"the lowest cell {when} {goal:g} %{after}"))
    if facts["soc_rmse_pct"] is not None:
        words = f"{facts['soc_rmse_pct']:.2f} points RMS, {facts['soc_worst_error_pct']:.2f} at worst"
        rows.append(("SoC error", f"{words} (the firmware against the truth)"))
    return rows


def _balancing_rows(result: Result, facts: dict[str, Any]) -> list[tuple[str, str]]:
    energy = result.pack.energy
    bleeders, ring = explain(result.balance_status)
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
    if result.pack.unreset_s:
        rows.append(("DANGER", f"a transformer could not reset for {_clock(result.pack.unreset_s)}"))
    return rows


def _cell_table(result: Result, facts: dict[str, Any]) -> list[str]:
    if result.pack.cells > _CELLS_LISTED:
        return []
    return ["", "Cell   True SoC before   after   Firmware's estimate     Bled"] + [
        f"{cell['cell']:>4}{cell['start_soc_pct']:>16.1f} %{cell['true_soc_pct']:>6.1f} %"
        f"{cell['estimated_soc_pct']:>20.1f} %{cell['bled_pct']:>7.1f} %"
        for cell in facts["cells"]
    ]


def _clock(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 60 else f"{minutes // 60} h {minutes % 60:02d} min"


def _trip_words(name: str, trip: Trip) -> str:
    times = f", {trip.count} times in all" if trip.count > 1 else ""
    return f"{name} at {_clock(trip.first_s)}{times}, {'still active' if trip.active else 'since released'}"
