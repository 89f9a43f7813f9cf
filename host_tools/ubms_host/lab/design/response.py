"""Simulating de/dt = A e(t) + D e(t - h(t)), to see what a certified gain does."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from ubms_host.lab.design.cells import Model
from ubms_host.lab.design.lmi import Matrix

SETTLED = 0.02  # of the largest error at the start
_STEPS_A_DELAY = 20
_MAX_STEPS = 400_000
_SWING_DELAYS = 7  # the period of the varying delay


class Response(NamedTuple):
    """A time is None if the run ended first."""

    settling_s: float | None  # from when every error stays within SETTLED
    agreement_s: float | None  # from when the nodes stay within SETTLED of their first spread
    total_input: float  # the integral of the sum of |u|


def swinging(delays: float) -> float:
    """The delay as a share of its bound, after that many bounds of time: a cosine from 1 to 0 and back."""
    return (1 + math.cos(2 * math.pi * delays / _SWING_DELAYS)) / 2


def of_cells(
    model: Model,
    weights: Matrix,
    gain: list[float],
    delay_s: float,
    share: Callable[[float], float] = swinging,
) -> Response:
    """The cells start at rest, evenly from 0.1 V to 0.5 V short of the leader. The input is in amperes."""
    each = np.eye(len(weights))
    law = np.kron(each, np.array([gain]) @ model.c)
    drift = np.kron(each, model.a) + np.kron(weights, np.eye(3))
    start = np.kron(np.linspace(0.1, 0.5, len(weights)), [1.0, 0, 0])
    return _run(drift, -np.kron(each, model.b), law, start, delay_s, share)


def of_modules(weights: Matrix, gain_per_s: float, delay_s: float) -> Response:
    """The modules start evenly from one point below their mean to one above. Nothing saturates."""
    each = np.eye(len(weights))
    law = gain_per_s * (each - 1 / len(each)) @ (each - weights)
    return _run(0 * each, -each, law, np.linspace(-1.0, 1.0, len(each)), delay_s, swinging)


def _run(
    drift: Matrix, inlet: Matrix, law: Matrix, start: Matrix, delay_s: float, share: Callable[[float], float]
) -> Response:
    """de/dt = drift e + inlet u, u = law e(t - h). Exact over each step, with u held at its midpoint."""
    step_s, size, nodes = delay_s / _STEPS_A_DELAY, len(start), len(law)
    whole = expm(np.block([[drift, inlet], [np.zeros((nodes, size + nodes))]]) * step_s)
    carry, push = whole[:size, :size], whole[:size, size:]
    state, charge = start, start[:: size // nodes]
    inputs = [law @ start] * (_STEPS_A_DELAY + 2)  # the newest first
    error_band, spread_band = SETTLED * np.abs(charge).max(), SETTLED * np.ptp(charge)
    settled_s = agreed_s = total = 0.0
    for step in range(1, _MAX_STEPS):
        back = max(share((step - 0.5) / _STEPS_A_DELAY) * _STEPS_A_DELAY - 0.5, 0)
        newer, older = inputs[int(back) : int(back) + 2]
        held = newer + (older - newer) * (back % 1)
        state = carry @ state + push @ held
        inputs = [law @ state, *inputs[:-1]]
        total += sum(map(abs, held.tolist())) * step_s
        charges = state[:: size // nodes].tolist()
        error = max(map(abs, charges))
        if error > error_band:
            settled_s = step * step_s
        if max(charges) - min(charges) > spread_band:
            agreed_s = step * step_s
        if error > 1e6 * error_band:
            break
        if step * step_s > 1.5 * max(settled_s, agreed_s) + _SWING_DELAYS * delay_s:
            return Response(settled_s, agreed_s, total)
    half_s = step * step_s / 2
    return Response(settled_s if settled_s < half_s else None, agreed_s if agreed_s < half_s else None, total)
