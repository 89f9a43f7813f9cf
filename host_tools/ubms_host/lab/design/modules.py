"""A board's law, all of it delayed: de/dt = -k (I - E) e(t - h), with e the modules' SoC less their mean.

Each eigenvalue of E but its zero gives a mode de/dt = -k m e(t - h), with m = 1 - eigenvalue. Only the
product of gain and delay matters, so time is counted here in units of the delay. The gain is searched for,
which leaves the multiplier of the system's equation free, where the paper must fix it.
"""

import cmath
import math
from collections.abc import Callable
from functools import partial

import cvxpy as cp
from scipy.optimize import minimize_scalar

from ubms_host.errors import BadInput
from ubms_host.lab.design.graph import modes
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

GAIN_STEP = 1e-6  # what the firmware keeps, in 1/s
MAX_GAIN = 10.0
WEIGHT_STEP = 1 / 1024


class _ModeCondition:
    """Compiled once, for real modes (size 1) or complex pairs (size 2)."""

    def __init__(self, size: int) -> None:
        self._rate = cp.Parameter()
        self._pull = {late: cp.Parameter((size, size)) for late in (False, True)}
        functional, e = Functional(size), blocks(size)
        multiplier = cp.Variable((6 * size, size))
        positive = [
            -functional.derivative(e, 1, share)
            - sym(multiplier @ (self._rate * e[0] - self._pull[late] @ e[1] - e[3]))
            for share, late in CORNERS
        ]
        self.conditions = Conditions(positive + functional.positive, functional.size)

    def holds(self, pull: complex, rate: float) -> bool:
        self._rate.value = rate
        for late, parameter in self._pull.items():
            parameter.value = as_real(pull) * math.exp(rate * late)
        return self.conditions.solve()


class Designer:
    def __init__(self, weights: Matrix, report: Callable[[float], None] = lambda done: None) -> None:
        self._modes = [1 - eigenvalue.conjugate() for eigenvalue in dict.fromkeys(modes(weights)[1:])]
        self._conditions = {bool(size - 1): _ModeCondition(size) for size in (1, 2)}
        self._report = report
        self._solves = 0

    def fastest(self, delay_s: float) -> Certificate:
        """The gain whose slowest mode has the highest certified rate of decay."""
        watched = list(
            dict.fromkeys((self._modes[0], max(self._modes, key=abs), max(self._modes, key=cmath.phase)))
        )
        while True:
            ceiling = self._most_gain(watched)
            best = minimize_scalar(
                lambda gain, chosen: -self._rate(chosen, gain),
                args=(watched,),
                bounds=(0, ceiling),
                method="bounded",
                options={"xatol": ceiling / 200},
            )
            gain_per_s = min(
                round(math.floor(round_down(best.x / delay_s, 4) / GAIN_STEP + 1e-6) * GAIN_STEP, 6), MAX_GAIN
            )
            if not gain_per_s:
                raise BadInput(
                    f"no gain can be certified for a delay of {delay_s:g} s: it would be below a board's "
                    f"least, {GAIN_STEP:g} a second. Give a --delay under {best.x / GAIN_STEP:.3g}."
                )
            gain = gain_per_s * delay_s
            rate = self._rate(watched, gain)
            margins = {mode: self._margin(mode, gain, rate) for mode in self._modes}
            failed = [mode for mode, margin in margins.items() if not margin]
            if not failed:
                return Certificate(gain_per_s, delay_s, rate / delay_s, min(margins.values()))
            if failed[0] in watched:
                raise BadInput("the solver found no certificate for this graph. Try the other --weights.")
            watched += [mode for mode in failed[:: len(failed) // 3 + 1]]

    def longest_delay_s(self, gain_per_s: float) -> float:
        """The largest delay at which a gain is still certified."""
        return round_down(self._most_gain(self._modes) / gain_per_s, 3)

    def _most_gain(self, chosen: list[complex]) -> float:
        limit = math.pi / 2 / max(map(abs, chosen))  # from here on even a steady delay is unstable
        return self._largest_for_all(chosen, limit, lambda mode, gain: self._margin(mode, gain, 0))

    def _rate(self, chosen: list[complex], gain: float) -> float:
        limit = min(1.0, math.e * gain * min(map(abs, chosen)))  # no delayed mode decays faster
        return self._largest_for_all(chosen, limit, lambda mode, rate: self._margin(mode, gain, rate))

    @staticmethod
    def _largest_for_all(
        chosen: list[complex], limit: float, margin: Callable[[complex, float], float]
    ) -> float:
        for mode in sorted(chosen, key=abs, reverse=True):
            if limit and not margin(mode, limit):
                limit = largest(partial(margin, mode), 0, limit, steps=9)
        return limit

    def _margin(self, mode: complex, gain: float, rate: float) -> float:
        """The certificate's least eigenvalue, or 0 if there is no certificate."""
        self._solves += 1
        self._report(1 - 0.992**self._solves)
        condition = self._conditions[bool(mode.imag)]
        return condition.conditions.margin() if condition.holds(gain * mode, rate) else 0.0
