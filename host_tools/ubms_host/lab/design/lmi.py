"""The delay condition of Lee et al. (2024), Theorem 1, for one mode of a graph.

The functional is V = a'Pa + int b'Rb + H int int e_dot'Q e_dot, where a = (e, int e) and b = (e(s), e - e(s))
over the last H seconds. Its derivative is at most a quadratic form in six blocks:

    0 e(t)    1 e(t-h)    2 e(t-H)    3 e_dot(t)    4, 5 the means of e over [t-h, t] and [t-H, t-h]

The paper has two more blocks, double integrals of e. They appear in one negative term and nowhere else, so
the condition is the same without them, and several times quicker to solve.

The form is affine in h, so it is negative for every delay from 0 to H if it is at both ends.

To certify a decay rate r as well, the same is asked of exp(r t) e(t). That adds r to the undelayed term and
multiplies the delayed term by exp(r h), and the curve (h, exp(r h)) lies within the three `CORNERS`.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.floating[Any]]
Expression = Any  # cvxpy's, or a Matrix

CORNERS = ((0.0, False), (1.0, False), (1.0, True))  # h / H, and whether exp(r H) applies
_MIN_MARGIN = 1e-10  # of an eigenvalue, with the unknowns scaled to about 1: far above rounding error


class Certificate(NamedTuple):
    gain: float | list[float]
    delay_s: float
    rate_per_s: float  # every error decays at least as fast as exp(-rate t), at any delay up to delay_s
    margin: float  # the least eigenvalue among the conditions


def as_real(eigenvalue: complex) -> Matrix:
    """Multiplication by a complex number, as a real matrix."""
    re, im = eigenvalue.real, eigenvalue.imag
    return np.array([[re, -im], [im, re]] if im else [[re]])


def blocks(size: int) -> list[Matrix]:
    """The matrices that pick each of the six blocks."""
    return list(np.eye(6 * size).reshape(6, size, 6 * size))


def sym(matrix: Expression) -> Expression:
    return matrix + matrix.T


class Functional:
    """The unknowns of one mode's functional."""

    def __init__(self, size: int) -> None:
        self._p, self._r = (cp.Variable((2 * size, 2 * size), symmetric=True) for _ in range(2))
        self._q = cp.Variable((size, size), symmetric=True)
        s = cp.Variable((2 * size, 2 * size))
        q_aug = cp.kron(np.diag([1.0, 3.0]), self._q)
        self._omega = cp.bmat([[q_aug, s], [s.T, q_aug]])
        self.positive = [self._p, self._r, self._omega]
        self.size = cp.trace(self._p) + cp.trace(self._r) + cp.trace(self._q)

    def derivative(self, e: list[Matrix], max_delay: float, share: float) -> Expression:
        """The bound on dV/dt when the delay is `share` of `max_delay`."""
        now, delayed, oldest, slope, mean_new, mean_old = e
        zero = np.zeros_like(now)
        integral = max_delay * (share * mean_new + (1 - share) * mean_old)
        spans = [
            now - delayed,
            2 * mean_new - now - delayed,
            delayed - oldest,
            2 * mean_old - delayed - oldest,
        ]

        def form(left: Sequence[Matrix], unknown: Expression, right: Sequence[Matrix] = ()) -> Expression:
            return np.vstack(left).T @ unknown @ np.vstack(right or left)

        return (
            sym(form([slope, now - oldest], self._p, [now, integral]))
            + form([now, zero], self._r)
            - form([oldest, now - oldest], self._r)
            + sym(form([zero, slope], self._r, [integral, max_delay * now - integral]))
            + max_delay**2 * form([slope], self._q)
            - form(spans, self._omega)
        )


class Conditions:
    """Matrices that must all be positive definite. They are homogeneous, so `size` fixes their scale."""

    def __init__(self, positive: Iterable[Expression], size: Expression) -> None:
        self._positive = [sym(matrix) / 2 for matrix in positive]
        margin = cp.Variable()
        constraints = [matrix >> margin * np.eye(matrix.shape[0]) for matrix in self._positive]
        self._problem = cp.Problem(cp.Maximize(margin), [*constraints, size == 1])

    def solve(self) -> bool:
        """Whether an answer was found that `margin` bears out. The solver's own verdict is not used."""
        try:
            with warnings.catch_warnings(action="ignore"):
                self._problem.solve(solver=cp.CLARABEL, max_threads=1)
        except cp.SolverError:
            return False
        return self._problem.status in cp.settings.SOLUTION_PRESENT and self.hold()

    def hold(self) -> bool:
        return self.margin() > _MIN_MARGIN

    def margin(self) -> float:
        """The least eigenvalue of all, at the unknowns' present values."""
        return min(float(np.linalg.eigvalsh(matrix.value)[0]) for matrix in self._positive)


def round_down(value: float, digits: int) -> float:
    """To that many significant digits."""
    if value <= 0:
        return 0.0
    places = digits - 1 - math.floor(math.log10(value))
    return round(math.floor(value * 10.0**places) / 10.0**places, places)


def largest(holds: Callable[[float], object], low: float, high: float, steps: int) -> float:
    """Bisect between `low`, which holds, and `high`, which does not."""
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
