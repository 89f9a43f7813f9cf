"""Studies on the simulated pack, for the tests and for `make bench`."""

import copy
import random
from typing import NamedTuple

from tests.estimation.rig import HG2, Simulated


def partial_cycles(days: float, offset_c: float = 0.01) -> float:
    """The worst SoC error, in points, of a home battery that is never full or empty."""
    rig = Simulated(cells=((1, 1), (0.97, 1.1)), tick_ms=30_000, estimate_s=30)
    rig.offset_a = offset_c * rig.profile.capacity_ah
    chance, worst = random.Random(2), 0.0
    rig.run(1800, 0)
    while rig.pack.time_s < days * 86_400:
        target = chance.uniform(0.25, 0.85)
        sign = 1 if target > rig.pack.soc(0) else -1
        while sign * (target - rig.pack.soc(0)) > 0:
            rig.run(120, sign * chance.uniform(0.05, 0.6))
            worst = max(worst, abs(rig.error_pct(0)), abs(rig.error_pct(1)))
        for _ in range(chance.randrange(12)):
            rig.run(900, 0)
            worst = max(worst, abs(rig.error_pct(0)), abs(rig.error_pct(1)))
    return worst


def deep_cycles(profile: str = HG2, cycles: int = 5, rest_s: int = 1800, rate_c: float = 0.5) -> Simulated:
    """A pack with one cell at 85 % of the other's capacity, after cycles between the voltage limits."""
    rig = Simulated(profile, 0.98, ((1, 1), (0.85, 1.15)), tick_ms=10_000, estimate_s=10)
    ratings = rig.profile.ratings
    rig.run(60, 0)
    for _ in range(cycles):
        rig.run(30_000, -rate_c, until=lambda volts: min(volts) < ratings.empty_v + 0.2)
        rig.run(rest_s, 0)
        for share in (1, 0.4, 0.15):
            rig.run(30_000, rate_c * share, until=lambda volts: max(volts) > ratings.full_v - 0.02)
        rig.run(rest_s, 0)
    return rig


class Draw(NamedTuple):
    beyond_v: float  # the furthest that any cell went past its limit
    share: float | None  # of the true maximum, where voltage and not a rating decided


def draw_limit(rig, sign):
    """Hold the advertised limit for 10 s on a copy of the pack, and find the true maximum by bisection."""
    bound_v = rig.config["limit.full_100uv" if sign > 0 else "limit.empty_100uv"] / 1e4
    limit_a = (rig.estimator.charge_limit_ma if sign > 0 else rig.estimator.discharge_limit_ma) / 1000

    def beyond_v(amps):
        pack, furthest = (
            copy.deepcopy(rig.pack, {id(rig.pack.state.chemistry): rig.pack.state.chemistry}),
            -9.0,
        )
        pack.current_a = sign * amps
        for _ in range(10):
            pack.advance(1)
            furthest = max(furthest, *(sign * (volts - bound_v) for volts in pack.voltages()))
        return furthest

    low, high = 0.0, rig.config["limit.charge_ma" if sign > 0 else "limit.discharge_ma"] / 1000
    binds = beyond_v(high) > 0
    for _ in range(10 * binds):
        middle = (low + high) / 2
        low, high = (low, middle) if beyond_v(middle) > 0 else (middle, high)
    return Draw(beyond_v(limit_a) if limit_a else 0.0, limit_a / low if binds and low > 0.3 else None)


def limit_draws(profile: str, resistance: float, ambient_c: float) -> list[Draw]:
    """Draws on both sides, down a discharge from 97 to 7 %, in a pack with one weak cell."""
    rig = Simulated(profile, 0.97, ((1, 1), (0.97, resistance)), ambient_c)
    draws = []
    rig.drive(400, -0.02, 0.4)
    while rig.pack.soc(1) > 0.1:
        rig.drive(200, -0.5, 1.0 if rig.pack.soc(1) < 0.85 else 0.5)
        draws += [draw_limit(rig, 1), draw_limit(rig, -1)]
    return draws
