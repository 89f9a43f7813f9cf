"""The SoC filter written plainly in floats, an object a cell. It runs on MicroPython and on CPython.

It is the reference that the fixed-point kernels are tested and timed against, so it does the same work:
cells take turns at the correction, and keep their terms until they have moved. It has no learned
resistance or capacity, and takes every reading as valid.

    pack = FloatPack(config.values, [0.6] * cells)
    pack.step(current_a, cell_v, temp_c)  # once a second; then pack.cells[0].soc
"""

from math import exp

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any

SEGMENTS = 128
TURNS = 4
MAX_SIGMA = 0.3


def locate(nodes: "Sequence[float]", value: float) -> "tuple[int, float]":
    k = 0
    while k < len(nodes) - 2 and value > nodes[k + 1]:
        k += 1
    return k, min(max((value - nodes[k]) / (nodes[k + 1] - nodes[k]), 0.0), 1.0)


class FloatCell:
    def __init__(self, pack: "FloatPack", soc: float, sigma: float) -> None:
        self.pack = pack
        self.soc, self.sigma, self.variance = soc, sigma, sigma * sigma
        self.branch = -1.0
        self.own_rate = 0.0
        self.key = -1, -1
        self.terms: list[float] = []

    def update(self, volts: float, temp_c: float, balance_rate: float, turn_s: float) -> None:
        """`turn_s` is the time that the cell's turn stands for, or 0 if it is another's turn."""
        if turn_s:
            self.look_up(temp_c)
        open_v, error = self.predict(volts, balance_rate)
        if turn_s:
            self.correct(open_v, error, turn_s)

    def look_up(self, temp_c: float) -> None:
        pack = self.pack
        key = int(self.soc * 256), int((temp_c - pack.temp_nodes[0] + 0.45) / 0.8)
        if key == self.key:
            return
        self.key = key
        column, right = locate(pack.soc_nodes, (key[0] + 0.5) / 256)
        row, warm = locate(pack.temp_nodes, pack.temp_nodes[0] + key[1] * 0.8)
        cold_at = (row * len(pack.soc_nodes) + column) * 9
        warm_at = cold_at + len(pack.soc_nodes) * 9
        grid = pack.grid
        self.terms = [
            (1 - warm) * ((1 - right) * grid[cold_at + k] + right * grid[cold_at + 9 + k])
            + warm * ((1 - right) * grid[warm_at + k] + right * grid[warm_at + 9 + k])
            for k in range(9)
        ]

    def predict(self, volts: float, balance_rate: float) -> "tuple[float, float]":
        """Count a second's charge. Return the OCV that the reading implies, and its error."""
        pack = self.pack
        r_charge, r_discharge, r_knee, r1, r2, r3, shift, hysteresis, error = self.terms
        charge = (pack.rate + balance_rate) * pack.hours
        self.soc = min(max(self.soc + charge, 0.0), 1.0)
        if abs(pack.rate) < 0.019:
            charge = balance_rate * pack.hours
        self.branch = min(max(self.branch + charge / pack.reach, -1.0), 1.0)
        self.own_rate += (balance_rate - self.own_rate) * pack.shares[3]
        series, pairs = r_charge if pack.rate > 0 else r_discharge, r1 + r2 + r3
        drop = series * pack.rate + r_knee * pack.rate / (1 + abs(pack.rate) / pack.knee)
        drop += r1 * pack.filtered[0] + r2 * pack.filtered[1] + r3 * pack.filtered[2] + pairs * self.own_rate
        return volts - drop - (shift - 0.4096) - hysteresis * self.branch, error + (
            series + pairs
        ) * pack.unsure

    def correct(self, open_v: float, error: float, seconds: float) -> None:
        pack, ocv = self.pack, self.pack.ocv
        low = high = min(int(self.soc * SEGMENTS), SEGMENTS - 1)
        residual = open_v - ocv[low] - (ocv[low + 1] - ocv[low]) * (self.soc * SEGMENTS - low)
        if abs(residual) > 2 * error:
            while high < SEGMENTS - 1 and ocv[high + 1] <= open_v:
                high += 1
            while low > 0 and ocv[low] > open_v:
                low -= 1
        slope = (ocv[high + 1] - ocv[low]) * SEGMENTS / (high + 1 - low)
        miss = min(max(self.soc + residual / slope, 0.0), 1.0) - self.soc
        doubt = min(error / slope + 0.00024, 0.5)
        bound = 4 * doubt + 3.8 * self.sigma
        if abs(miss) > bound:
            miss = bound if miss > 0 else -bound
            growth = 1 / 16 if abs(pack.rate) < 2 else 1 / 256
            self.variance *= 1 + growth
            self.sigma *= 1 + growth / 4
        gain = min(self.variance / (self.variance + doubt * doubt * pack.lasts_s / seconds), 0.5)
        self.soc += gain * miss
        self.variance = min(self.variance * (1 - gain) + pack.noise * seconds, MAX_SIGMA * MAX_SIGMA)
        drift = (pack.drift + abs(pack.rate) * 0.0041) * seconds / 3600
        self.sigma = min(self.sigma + gain * (0.59 * doubt - self.sigma) + drift, MAX_SIGMA)


class FloatPack:
    def __init__(self, config: "dict[str, Any]", socs: "Sequence[float]", sigma: float = MAX_SIGMA) -> None:
        self.capacity_ah = config["cell.capacity_mah"] / 1000
        self.ocv = [word / 10_000 for word in config["cell.ocv_100uv"]]
        self.grid = [word / 10_000 for word in config["cell.grid"]]
        self.soc_nodes = [word / 512 for word in config["cell.soc_nodes"]]
        self.temp_nodes = [(word - 2732) / 10 for word in config["cell.temp_nodes_dk"]]
        self.shares = [1 - exp(-10 / word) for word in config["cell.time_constants_ds"]]
        self.knee = config["cell.knee_rate"] / 1024
        self.reach = config["cell.hysteresis_reach"] / 2**28
        self.load_error = config["cell.load_error"] / 1024
        self.lasts_s = config["cell.error_lasts_s"]
        self.noise = config["cell.noise"] / 16 / 2**32
        self.drift = config["cell.drift_ppm_per_h"] / 1e6
        self.cells = [FloatCell(self, soc, sigma) for soc in socs]
        self.filtered = [0.0, 0.0, 0.0]
        self.rate = self.hours = self.activity = self.unsure = 0.0
        self.history_s, self.unknown, self.resting = 100.0, 0.125, True
        self.steps = 0

    def step(
        self, current_a: float, cell_v: "Sequence[float]", temp_c: float, balance_a: "Sequence[float]" = ()
    ) -> None:
        self.rate = current_a / self.capacity_ah
        self.steps += 1
        starting = self.steps == 1
        if starting:
            self._start(cell_v)
        else:
            self._advance()
        self.unsure = (abs(self.rate) + 2 * self.activity) * self.load_error + self.unknown
        for k, cell in enumerate(self.cells):
            turn_s = 0.5 if starting else TURNS if (k - self.steps) % TURNS == 0 else 0
            cell.update(cell_v[k], temp_c, balance_a[k] / self.capacity_ah if balance_a else 0.0, turn_s)

    def _start(self, cell_v: "Sequence[float]") -> None:
        for k, cell in enumerate(self.cells):
            cell.branch = 1.0 if cell_v[k] > self.ocv[-5] else -1.0
        if sum(cell_v) / len(cell_v) > self.ocv[-5] and self.rate < 0.1:
            self.history_s, self.unknown = 1e9, 0.0

    def _advance(self) -> None:
        self.hours = 1 / 3600
        self.resting = self.resting and abs(self.rate) < 0.05
        self.history_s += 10 if self.resting else 1
        shares = [max(share, 1 / self.history_s) for share in self.shares]
        for pair in range(3):
            self.filtered[pair] += (self.rate - self.filtered[pair]) * shares[pair]
        self.activity += (abs(self.rate) - self.activity) * shares[1]
        self.unknown *= 1 - self.shares[3]


# A made-up cell for timing, since the time does not depend on the values
_TIMED = FloatPack(
    {
        "cell.capacity_mah": 3000,
        "cell.ocv_100uv": [31_000 + 85 * k for k in range(SEGMENTS + 1)],
        "cell.grid": [500, 500, 100, 100, 300, 300, 4096, 100, 50] * 15 * 3,
        "cell.soc_nodes": [k * 512 // 14 for k in range(15)],
        "cell.temp_nodes_dk": [2732, 2982, 3182],
        "cell.time_constants_ds": [40, 500, 12_000, 2450],
        "cell.knee_rate": 1024,
        "cell.hysteresis_reach": 1 << 23,
        "cell.load_error": 15,
        "cell.error_lasts_s": 600,
        "cell.noise": 600,
        "cell.drift_ppm_per_h": 5000,
    },
    [0.6],
)
for _ in range(2):
    _TIMED.step(-1.5, [3.71], 24.0)


def update_once() -> None:
    """One cell's period, without what the pack's cells share. Every fourth call is its turn."""
    _TIMED.steps += 1
    _TIMED.cells[0].update(3.71, 24.0, -0.03, 0 if _TIMED.steps % TURNS else TURNS)
