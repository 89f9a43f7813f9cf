"""Balancing through the whole core, on unequal cells and noisy sensors, judged by the pack's true state."""

from statistics import fmean
from typing import Any

from bench import ring_bound
from ubms_host.sim.run import simulate
from ubms_host.sim.scenario import load_scenario

Changes = dict[str, Any]
Run = dict[str, Any]

PACKS = 8  # seeds from 0; everything was tuned on seeds from 100
HALF_MINUTE = {"tick_ms": 30_000, "estimate_s": 30}

# The best of twelve settings on ring-14. Its gains are the defaults.
TUNED_PI = {"flyback.law": "pi", "flyback.min_duty": 0.1}
# With the board's own 40 s, this is the 120 s that the gain is certified for.
DELAYED_CONSENSUS = {"flyback.law": "consensus", "sensors.delay_s": 80}
# The passive paper's second baseline: the agent with every branch taken away but the floor.
ALWAYS_BLEED = {
    "passive.mode": "voltage",
    "passive.min_soc_pct": 0,
    "passive.goal_mv": 0,
    "passive.stray_pct": 100,
    "passive.max_bleed_pct": 100,
    "passive.fan_as_load": False,
}
AT_REST = {"cells.soc_pct": 60, "steps": [{"do": "rest", "hours": 24, "until": {"idle_s": 3600}}]}


def run(scenario: str, changes: Changes) -> Run:
    return simulate(load_scenario(scenario, changes)).as_json()


def rest(hours: float) -> Changes:
    return {"do": "rest", "hours": hours}


def pass_current(c_rate: float, hours: float) -> Changes:
    kind = "charge" if c_rate > 0 else "discharge"
    return {"do": kind, "c_rate": abs(c_rate), "hours": hours, "follow_limits": True}


def bleed_only(cell: str, cells: Changes, steps: list[Changes], changes: Changes) -> Run:
    """Twelve cells of this profile with bleeders in `charge` mode, and no equalizers."""
    board = {
        "name": "bleeders",
        "pack": {"cell": cell, "cells_per_module": 12},
        "passive": {"bleed_ohm": 33, "max_module_w": 7},
        **HALF_MINUTE,
    }
    return run("ring-14", {"board": board, "cells": cells, "steps": steps} | changes)


def bled_vs_needed(cell: str, seed: int) -> tuple[float, float]:
    """In two charges: what was bled over what had to go for all to meet at the top, and the spread left."""
    charge = [pass_current(0.4, 2.2), rest(4)]
    steps = [rest(0.2), *charge, pass_current(-0.4, 1.7), rest(1), *charge]
    cells = {"soc_pct": 30, "soc_spread_pct": 2.5, "capacity_spread_pct": 2}
    result = bleed_only(cell, cells, steps, {"seed": seed})
    room = [(100 - each["start_soc_pct"]) * each["capacity_ah"] for each in result["cells"]]
    bled = sum(each["bled_pct"] * each["capacity_ah"] for each in result["cells"])
    return bled / sum(max(room) - each for each in room), result["true_spread_pct"]


def hours_to_one_point(changes: Changes) -> float:
    """Of ring-14. A law that never gets there is given the scenario's whole length."""
    until = {"spread_pct": 1}
    result = run("ring-14", HALF_MINUTE | {"steps.2.until": until, "steps.3.until": until} | changes)
    return float(result["duration_s"] / 3600)


def measure() -> dict[str, float]:
    figures = ring_bound.measure()
    for name, changes in (("flow", {}), ("pi", TUNED_PI), ("consensus", {"flyback.law": "consensus"})):
        figures[f"ring_14_{name}_h"] = fmean(hours_to_one_point(changes | {"seed": s}) for s in range(PACKS))
    resting = [run("ring-14", HALF_MINUTE | AT_REST | {"seed": s})["true_spread_pct"] for s in range(PACKS)]
    figures |= {"ring_14_rest_spread_pct": fmean(resting), "ring_14_rest_spread_worst_pct": max(resting)}
    for name, cell in (("nmc", "lg-18650hg2"), ("lfp", "a123-26650")):
        ratios, spreads = zip(*(bled_vs_needed(cell, seed) for seed in range(PACKS)), strict=True)
        figures[f"bled_vs_needed_{name}"] = fmean(ratios)
        figures[f"bled_vs_needed_{name}_worst"] = max(ratios)
        figures[f"bled_spread_{name}_pct"] = fmean(spreads)
    return figures


if __name__ == "__main__":
    for key, value in measure().items():
        print(f"{key:32} {value:.3f}")
