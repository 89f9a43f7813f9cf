"""The model's tables by bounded least squares.

Once the time constants, the knee and the hysteresis width are chosen, the voltage is linear in every
table entry. Penalties keep the tables smooth, and fill in what the tests do not reach.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage, optimize, sparse

from ubms_host.lab.fit.survey import ROOM_C, CyclerTest, Floats, Survey

SOC_NODES = np.array([0, 4, 7, 10, 13, 17, 22, 30, 40, 50, 60, 70, 80, 90, 96, 100]) / 100
OCV_NODES = np.linspace(0, 1, 129)
CHARGE, DISCHARGE, KNEE, RC1, RC2, RC3, SHIFT, HYSTERESIS = range(8)
TERMS = 8
ACTIVATION_K = 2500.0  # Arrhenius slope of resistance where no test shows it: double for 25 K colder
WARMING_K = 5
SKEW_S = 0.35  # after an edge a logger's voltage may still be the old one
SLOW_WEIGHT = 0.3  # a pack sees loads like the dynamic tests', so those decide where the two disagree
TYPICAL_SLOPE_V, STEEP_SLOPE_V = 0.7, 4.0  # of the OCV, over the whole SoC

# What a volt of difference between neighbouring nodes costs, beside a volt of error in a whole test
RESISTANCE_BY_SOC, RESISTANCE_BY_TEMP, BY_DIRECTION = 0.1, 0.02, 0.1
SHIFT_BY_SOC, SHIFT_BY_TEMP = 0.02, 0.02
HYSTERESIS_BY_SOC, HYSTERESIS_BY_TEMP, HYSTERESIS_ITSELF = 0.05, 0.1, 0.003
OCV_BENDS = 0.3


@dataclass(frozen=True)
class Shape:
    """The parameters in which the voltage is not linear."""

    fast_s: float
    middle_s: float
    slow_s: float
    knee_c: float
    hysteresis_width: float

    @property
    def time_constants_s(self) -> tuple[float, float, float]:
        return self.fast_s, self.middle_s, self.slow_s


@dataclass(frozen=True)
class Grid:
    celsius: Floats
    measured: NDArray[np.bool_]

    @classmethod
    def covering(cls, tests: Sequence[CyclerTest]) -> "Grid":
        """A node at each dynamic test's temperature, and others out to the ends of a cell's range."""
        groups: list[list[float]] = []
        for celsius in sorted(test.celsius for test in tests if test.dynamic) or [
            min((test.celsius for test in tests), key=lambda celsius: abs(celsius - ROOM_C))
        ]:
            if groups and celsius - groups[-1][0] < 8:
                groups[-1].append(celsius)
            else:
                groups.append([celsius])
        measured = sorted({round(float(np.mean(group))) for group in groups})
        nodes = list(measured)
        # Tests at another temperature are also of another day, and often of an older cell. A cell that merely
        # warms under load should not take that on, so a node just above room temperature follows the room's.
        room = min(measured, key=lambda celsius: abs(celsius - ROOM_C))
        if room < measured[-1] and measured[measured.index(room) + 1] > room + 2 * WARMING_K:
            nodes.insert(measured.index(room) + 1, room + WARMING_K)
        while nodes[0] > -15:
            nodes.insert(0, nodes[0] - 15)
        while nodes[-1] < 45:
            nodes.append(nodes[-1] + 18)
        return cls(np.array(nodes, float), np.isin(nodes, measured))

    @property
    def size(self) -> int:
        return len(self.celsius) * len(SOC_NODES)

    def corners(self, soc: Floats, temp_c: Floats) -> tuple[NDArray[np.intp], Floats]:
        """For each row, the four nodes around it and their weights."""
        (across, across_share), (up, up_share) = hats(SOC_NODES, soc), hats(self.celsius, temp_c)
        nodes = up[:, :, None] * len(SOC_NODES) + across[:, None, :]
        return nodes.reshape(-1, 4), (up_share[:, :, None] * across_share[:, None, :]).reshape(-1, 4)


@dataclass(frozen=True)
class Solution:
    shape: Shape
    grid: Grid
    ocv_v: Floats
    terms: Floats  # volts, or volts at 1C, by term, temperature and SoC

    def parts(self, soc: Floats, temp_c: Floats, drive: Floats) -> Floats:
        """Each term's volts in each row, with the OCV added to the shift."""
        nodes, shares = self.grid.corners(soc, temp_c)
        parts: Floats = (self.terms.reshape(TERMS, -1)[:, nodes] * shares).sum(axis=2).T * drive
        parts[:, SHIFT] += np.interp(soc, OCV_NODES, self.ocv_v)
        return parts

    def volts(self, test: CyclerTest, capacity_ah: float) -> Floats:
        volts: Floats = self.parts(test.soc, test.temp_c, drive_of(test, capacity_ah, self.shape)).sum(axis=1)
        return volts


def hats(nodes: Floats, values: Floats) -> tuple[NDArray[np.intp], Floats]:
    """Linear interpolation as two nodes and two weights a value."""
    below = np.clip(np.searchsorted(nodes, values) - 1, 0, len(nodes) - 2)
    share = np.clip((values - nodes[below]) / (nodes[below + 1] - nodes[below]), 0, 1)
    return np.stack([below, below + 1], axis=1), np.stack([1 - share, share], axis=1)


def low_pass(values: Floats, step_s: Floats, time_constant_s: float) -> Floats:
    """A first-order filter from rest over uneven steps, solved as one bidiagonal system."""
    keep = np.exp(-step_s / time_constant_s)
    bands = np.stack([np.ones_like(keep), np.append(-keep[1:], 0)])
    filtered: Floats = linalg.lapack.dtbtrs(bands, (1 - keep) * values, uplo="L")[0]
    return filtered


def branch(soc: Floats, width: float) -> Floats:
    """The hysteresis state: it follows net charge, and stops at -1 and 1."""
    moves = np.diff(soc, prepend=soc[0]) * 2 / width
    turns = np.flatnonzero(np.diff(moves > 0, prepend=moves[0] <= 0))
    travel = np.cumsum(moves)
    state, offsets = (1.0 if soc[0] > 0.95 else -1.0), []
    for start, move in zip(
        (travel - moves)[turns].tolist(), np.add.reduceat(moves, turns).tolist(), strict=True
    ):
        offsets.append(state - start)
        state = min(max(state + move, -1.0), 1.0)
    travel += np.repeat(offsets, np.diff(turns, append=len(soc)))
    return np.clip(travel, -1.0, 1.0)


def drive_of(test: CyclerTest, capacity_ah: float, shape: Shape) -> Floats:
    """What each term is multiplied by, a row for each of the test's."""
    rate, step_s = test.current_a / capacity_ah, test.step_s
    mean_rate = np.divide(
        np.diff(test.ah, prepend=test.ah[0]) * 3600 / capacity_ah, step_s, out=rate.copy(), where=step_s > 20
    )
    return np.column_stack(
        [
            np.maximum(rate, 0),
            np.minimum(rate, 0),
            rate / (1 + np.abs(rate) / shape.knee_c),
            *(low_pass(mean_rate, step_s, seconds) for seconds in shape.time_constants_s),
            np.ones_like(rate),
            branch(test.soc, shape.hysteresis_width),
        ]
    )


def usable(test: CyclerTest, capacity_ah: float) -> NDArray[np.bool_]:
    """The rows inside the SoC range, and clear of the edges in a fast log."""
    edge = np.abs(np.diff(test.current_a, prepend=test.current_a[0])) > 0.05 * capacity_ah
    since_s = test.time_s - np.maximum.accumulate(np.where(edge, test.time_s - test.step_s, -np.inf))
    clear: NDArray[np.bool_] = (since_s > SKEW_S) & (test.soc >= 0) & (test.soc <= 1.005)
    return clear


class Regression:
    """Up to `rows` rows of each test, drawn by the time and the charge that they stand for."""

    def __init__(self, found: Survey, tests: Sequence[CyclerTest], grid: Grid, rows: int) -> None:
        self.found, self.tests, self.grid = found, tests, grid
        self.picks, weights = [], []
        for test in tests:
            busy = np.abs(test.current_a) / found.capacity_ah
            worth = (
                np.minimum(test.step_s, 120) * (0.1 + np.minimum(busy, 0.5)) * usable(test, found.capacity_ah)
            )
            draws = (np.arange(rows) + 0.5) / rows * worth.sum()
            picks, counts = np.unique(np.searchsorted(np.cumsum(worth), draws), return_counts=True)
            self.picks.append(picks)
            weights.append(counts / rows * self._importance(test))
        self.weights = np.concatenate(weights)
        soc, temp_c, self.volts = (
            np.concatenate(
                [getattr(test, name)[picks] for test, picks in zip(tests, self.picks, strict=True)]
            )
            for name in ("soc", "temp_c", "volts")
        )
        self.nodes, self.shares = grid.corners(soc, temp_c)
        self.ocv_nodes, self.ocv_shares = hats(OCV_NODES, soc)
        self.slopes = ndimage.uniform_filter1d(np.diff(found.slow.volts_at(OCV_NODES)) / OCV_NODES[1], 3)
        # A test's SoC is itself a little off, which matters where the OCV is steep.
        # The slow discharge defines the SoC, so it has the last word there.
        slow = np.concatenate(
            [found.slow.covers(test, picks) for test, picks in zip(tests, self.picks, strict=True)]
        )
        self.weights /= 1 + ~slow * (self.slopes[self.ocv_nodes[:, 0]] / STEEP_SLOPE_V) ** 2
        self.trust = np.ones_like(self.weights)
        self.penalty, self.pull = self._penalties()

    def _importance(self, test: CyclerTest) -> float:
        brisk = np.max(np.abs(test.current_a)) > 0.3 * self.found.capacity_ah
        reach = min(1.0, 0.2 + float(np.ptp(test.soc)))
        if not test.dynamic:
            return reach * (1.0 if brisk else SLOW_WEIGHT)
        # A pulse test is mostly rest, and says less of a cell at work than a drive cycle does.
        loaded = np.average(np.abs(test.current_a) > 0.01 * self.found.capacity_ah, weights=test.step_s)
        return reach * max(float(loaded), 0.1)

    def solve(self, shape: Shape, bounded: bool = True) -> tuple[Solution, Floats]:
        """The best tables for a shape, and the rows' residuals."""
        design = self._design(shape)
        weighted = design.multiply((self.weights * self.trust)[:, None]).tocsr()
        normal = (design.T @ weighted).toarray() + self.penalty
        target = weighted.T @ self.volts + self.pull
        values = self._bounded(normal, target) if bounded else linalg.solve(normal, target, assume_a="pos")
        terms = values[: -len(OCV_NODES)].reshape(TERMS, len(self.grid.celsius), -1)
        return Solution(shape, self.grid, values[-len(OCV_NODES) :], terms), self.volts - design @ values

    def distrust(self, residuals: Floats) -> None:
        """Weigh down the rows that no such model fits, such as the last seconds before empty."""
        typical = max(float(np.median(np.abs(residuals))), 5e-4)
        self.trust = 1 / np.hypot(1, residuals / (4 * typical))

    def cost(self, residuals: Floats) -> float:
        return float(np.sqrt(np.average(residuals**2, weights=self.weights * self.trust)))

    def _design(self, shape: Shape) -> sparse.csr_array:
        drives = [drive_of(test, self.found.capacity_ah, shape) for test in self.tests]
        drive = np.concatenate([whole[picks] for whole, picks in zip(drives, self.picks, strict=True)])
        count, size = len(drive), self.grid.size
        columns = (np.arange(TERMS)[None, :, None] * size + self.nodes[:, None, :]).reshape(count, -1)
        values = (drive[:, :, None] * self.shares[:, None, :]).reshape(count, -1)
        columns = np.hstack([columns, TERMS * size + self.ocv_nodes])
        values = np.hstack([values, self.ocv_shares])
        return sparse.csr_array(
            (values.ravel(), columns.ravel(), np.arange(count + 1) * columns.shape[1]),
            shape=(count, TERMS * size + len(OCV_NODES)),
        )

    def _bounded(self, normal: Floats, target: Floats) -> Floats:
        """No resistance or hysteresis below zero, and an OCV that rises."""
        size, points = self.grid.size, len(OCV_NODES)
        basis = linalg.block_diag(np.eye(TERMS * size), np.tri(points))  # the OCV as its increments
        least = np.zeros(len(target))
        least[: KNEE * size] = 5e-4
        least[SHIFT * size : (SHIFT + 1) * size] = -1.0
        least[-points:] = 1e-4
        normal, target = basis.T @ normal @ basis, basis.T @ target
        root = linalg.cholesky(normal)
        wanted = linalg.solve_triangular(root, target - normal @ least, trans="T")
        values: Floats = basis @ (least + optimize.nnls(root, wanted, maxiter=30 * len(target))[0])
        return values

    def _penalties(self) -> tuple[Floats, Floats]:
        """Quadratic penalties, as their share of the normal equations' two sides."""
        grid = self.grid
        temps, socs = len(grid.celsius), len(SOC_NODES)
        arrhenius = np.exp(ACTIVATION_K * (1 / (grid.celsius + 273.15) - 1 / (ROOM_C + 273.15)))
        # Terms may vary with SoC only as fast as the OCV does. On a plateau they would pass for its slope.
        flattest = [
            self.slopes[(OCV_NODES[1:] > low) & (OCV_NODES[:-1] < high)].min()
            for low, high in pairwise(SOC_NODES)
        ]
        stiffness = np.clip((TYPICAL_SLOPE_V / np.maximum(flattest, 1e-3)) ** 0.7, 0.15, 30)[:, None]
        along_soc = np.kron(np.eye(temps), stiffness * np.diff(np.eye(socs), axis=0))
        above_coldest = grid.celsius[:-1] >= grid.celsius[grid.measured][0]
        tie = np.where(grid.measured[1:] & above_coldest, 1.0, 100.0)[:, None]
        along_temp = np.kron(tie * np.diff(np.eye(temps), axis=0), np.eye(socs))
        relative = np.repeat(1 / arrhenius, socs)

        def square(rows: NDArray[Any], strength: float) -> Floats:
            return np.asarray(strength**2 * rows.T @ rows, dtype=float)

        itself = np.eye(grid.size)
        resistance = square(along_soc * relative, RESISTANCE_BY_SOC) + square(itself, 1e-4)
        resistance += square(along_temp * relative, RESISTANCE_BY_TEMP)
        # The OCV is that at the slow test's temperature, so the shift is nothing there.
        nearest = np.argmin(np.abs(grid.celsius - self.found.slow.celsius) + 1000 * ~grid.measured)
        shift = square(along_soc, SHIFT_BY_SOC) + square(along_temp, SHIFT_BY_TEMP)
        shift += square(itself[nearest * socs : (nearest + 1) * socs], 10)
        hysteresis = square(along_soc, HYSTERESIS_BY_SOC) + square(along_temp, HYSTERESIS_BY_TEMP)
        hysteresis += square(itself, HYSTERESIS_ITSELF)
        # The OCV keeps the slow discharge's fine shape, which dynamic tests alone would blur.
        ends = np.clip(np.minimum(OCV_NODES, 1 - OCV_NODES)[1:-1] / 0.1, 0.02, 1)[:, None]
        ocv = square(ends * np.diff(np.eye(len(OCV_NODES)), 2, axis=0), OCV_BENDS)
        ocv += square(np.eye(len(OCV_NODES)), 1e-3)
        penalty = linalg.block_diag(*[resistance] * SHIFT, shift, hysteresis, ocv)
        # Where one direction was not tested, it takes the other's resistance.
        alike = np.hstack([np.diag(relative), -np.diag(relative)])
        penalty[: 2 * grid.size, : 2 * grid.size] += square(alike, BY_DIRECTION)
        pull = np.zeros(len(penalty))
        pull[-len(OCV_NODES) :] = ocv @ self.found.slow.volts_at(OCV_NODES)
        return penalty, pull
