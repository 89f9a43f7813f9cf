"""How close the `flow` law comes to the least time in which any law could balance a ring.

The law is told the true SoC, and the ring loses nothing. The bound is a linear program over the links.
"""

import random
from statistics import fmean

import numpy as np
from scipy.optimize import linprog

from tests.balancing.rig import Rig, by_module

SIZES = (4, 8, 14)
PACKS = 20
SPREAD = 0.005
MAX_DUTY = 0.7


def least_hours(socs: list[float], capacity_ah: list[float], link_a: float) -> float:
    """Minimize T over each link's ampere-hours, at most link_a * T, and the bottom of the final band."""
    modules = len(socs)
    gain = (np.roll(np.eye(modules), -1, axis=1) - np.eye(modules)) / np.array(capacity_ah)[:, None]
    one, zero = np.ones((modules, 1)), np.zeros((modules, 1))
    rows = np.block([[gain, -one, zero], [-gain, one, zero], [np.eye(modules), zero, -link_a * one]])
    limits = np.concatenate([SPREAD - np.array(socs), socs, np.zeros(modules)])
    return float(linprog([0] * (modules + 1) + [1], A_ub=rows, b_ub=limits).fun)


def time_vs_bound(modules: int, seed: int) -> float:
    chance = random.Random(f"ring {modules} {seed}")
    socs = [0.6 + chance.uniform(-0.025, 0.025) for _ in range(modules)]
    capacity_ah = [3 * chance.uniform(0.98, 1.02) for _ in range(modules)]
    # The ring starts on any pack that is outside the goal, as the bound does.
    rig = Rig(
        by_module(socs),
        modules,
        by_module(capacity_ah),
        flyback={"efficiency": 1, "max_duty": MAX_DUTY, "goal_pct": 100 * SPREAD, "start_pct": 101 * SPREAD},
        tick_ms=30_000,
    )
    cell_v = fmean(rig.pack.quiet_voltages())
    link_a = rig.pack.circuit.flyback.sent_w(MAX_DUTY, cell_v) / (3 * cell_v)
    bound_h = least_hours(socs, capacity_ah, link_a)
    rig.run(3 * bound_h, until=lambda: rig.pack.spread() <= SPREAD)
    return float(rig.pack.time_s / 3600 / bound_h)


def measure() -> dict[str, float]:
    means = {
        f"ring_{modules}_time_vs_bound": fmean(time_vs_bound(modules, seed) for seed in range(PACKS))
        for modules in SIZES
    }
    return {"ring_time_vs_bound": max(means.values())} | means
