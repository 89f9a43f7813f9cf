"""The paper's system: coupled two-RC cells that each follow a leader through a delayed input.

    de/dt = (I (x) A + E (x) I) e(t) - (I (x) B K C) e(t - h)

One condition for each eigenvalue of E stands in for the paper's single large one. They share the unknowns
X and Y = K C X, so one gain K serves them all.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ubms_host.errors import BadInput
from ubms_host.lab.design.graph import Cell, modes
from ubms_host.lab.design.lmi import (
    CORNERS,
    Certificate,
    Conditions,
    Functional,
    Matrix,
    as_real,
    blocks,
    largest,
    round_down,
    sym,
)

MIN_DELAY_S = 0.001
_MAX_DELAY_S = 1000.0
_SLOWEST_RATE = 1e-6  # 1/s


class Model(NamedTuple):
    a: Matrix
    b: Matrix
    c: Matrix


def model_of(cell: Cell) -> Model:
    """The state is the voltage on each capacitor: charge, short, long."""
    return Model(
        np.diag([0, -1 / (cell.short_ohm * cell.short_f), -1 / (cell.long_ohm * cell.long_f)]),
        np.array([[1 / cell.capacity_f], [1 / cell.short_f], [1 / cell.long_f]]),
        np.array([[1.0, -1, -1], [0, 1, 0], [0, 0, 1]]),
    )


def design(
    model: Model, weights: Matrix, delay_s: float | None, report: Callable[[float], None]
) -> Certificate:
    """The fastest gain for `delay_s`, or for the largest delay that has one."""
    every = list(dict.fromkeys(modes(weights)))
    solves = 0

    def attempt(chosen: list[complex], delay_s: float, rate: float) -> Certificate | None:
        nonlocal solves
        solves += 1
        report(1 - 0.9**solves)
        return _certify(model, chosen, delay_s, rate)

    # The two outermost modes usually bind, so they are searched alone, and all only if the result fails.
    for searched in ([every[0], max(every, key=abs)], every):
        delay = delay_s or _largest_delay(partial(attempt, searched))
        if not delay or not attempt(searched, delay, 0):
            break
        rate = _fastest_rate(partial(attempt, searched), delay)
        if certificate := attempt(every, delay, rate) or attempt(every, delay, 0.9 * rate):
            return certificate
    limit = _largest_delay(partial(attempt, searched)) if delay_s else 0
    if not limit:
        raise BadInput(
            f"no gain can be certified for these cells, even at a delay of {MIN_DELAY_S} s. The paper's "
            "condition suits cells that respond in about a second: remove [cell] to design for a board."
        )
    raise BadInput(
        f"no gain can be certified for a delay of {delay_s:g} s: the condition holds up to {limit:g} s. "
        "Give a shorter --delay, or none."
    )


def _largest_delay(attempt: Callable[[float, float], object]) -> float:
    low, high = math.log(MIN_DELAY_S), math.log(_MAX_DELAY_S)
    found = largest(lambda log: attempt(math.exp(log), 0), low, high, steps=14)
    return round_down(math.exp(found), 3) if found > low else 0.0


def _fastest_rate(attempt: Callable[[float, float], object], delay_s: float) -> float:
    low = math.log(_SLOWEST_RATE)
    found = largest(lambda log: attempt(delay_s, math.exp(log)), low, math.log(2 / delay_s), steps=8)
    return math.exp(found) if found > low else 0.0


def _certify(model: Model, eigenvalues: list[complex], delay_s: float, rate: float) -> Certificate | None:
    x, y = cp.diag(cp.Variable(3)), cp.Variable((1, 3))
    positive, size = [], 0
    for eigenvalue in eigenvalues:
        coupling = as_real(eigenvalue)
        each = np.eye(len(coupling))
        functional, e = Functional(3 * len(each)), blocks(3 * len(each))
        drift = np.kron(each, model.a + rate * np.eye(3)) + np.kron(coupling, np.eye(3))
        undelayed = drift @ cp.kron(each, x) @ e[0] - cp.kron(each, x) @ e[3]
        delayed = cp.kron(each, model.b @ y) @ e[1]
        for share, late in CORNERS if rate else CORNERS[:2]:
            # Zero along every solution, so any multiple may be added. The multiplier is the paper's.
            zero = undelayed - math.exp(rate * delay_s * late) * delayed
            positive.append(-functional.derivative(e, delay_s, share) - sym((e[0] + e[1] + e[3]).T @ zero))
        positive += functional.positive
        size += functional.size
    conditions = Conditions(positive, size)
    if not conditions.solve():
        return None
    # What is checked is the gain as it will be printed.
    gain = [float(f"{value:.7g}") for value in (y.value @ np.linalg.inv(model.c @ x.value))[0]]
    y.value = np.array([gain]) @ model.c @ x.value
    return Certificate(gain, delay_s, rate, conditions.margin()) if conditions.hold() else None
