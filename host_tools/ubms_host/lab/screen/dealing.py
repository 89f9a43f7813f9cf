"""Dealing cells into modules of equal size and even totals."""

import numpy as np
from numpy.typing import NDArray

from ubms_host.lab.screen.batch import Array

_EFFORT = 600  # cells dealt, over all tries: a small pack gets many tries, a large one needs only the first
_MAX_SWEEPS = 20


def deal(values: Array, modules: int) -> list[int]:
    """A module from 0 for each row. Evens each column's total, as a share of its mean."""
    shares = values / values.mean(axis=0) - 1
    to_and_fro = np.resize([*range(modules), *reversed(range(modules))], len(values))
    first = np.empty(len(values), dtype=np.intp)
    first[np.argsort(shares[:, 0], kind="stable")] = to_and_fro
    random = np.random.default_rng(0)
    tries = [first, *(random.permutation(first) for _ in range(_EFFORT // len(values)))]
    best = min((_even_out(shares, homes, modules) for homes in tries), key=lambda result: result[0])[
        1
    ].tolist()
    numbers = {home: number for number, home in enumerate(dict.fromkeys(best))}
    return [numbers[home] for home in best]


def _even_out(shares: Array, homes: NDArray[np.intp], modules: int) -> tuple[float, NDArray[np.intp]]:
    """Swap pairs of cells while that lowers the sum of the squared totals, which is returned too."""
    totals = np.array([shares[homes == module].sum(axis=0) for module in range(modules)])
    for _ in range(_MAX_SWEEPS):
        settled = True
        for cell in range(len(homes)):
            gain = shares - shares[cell]
            change = (gain * (gain + totals[homes[cell]] - totals[homes])).sum(axis=1)
            other = change.argmin()
            if change[other] < -1e-15:
                totals[homes[cell]] += gain[other]
                totals[homes[other]] -= gain[other]
                homes[[cell, other]] = homes[[other, cell]]
                settled = False
        if settled:
            break
    return float((totals**2).sum()), homes
