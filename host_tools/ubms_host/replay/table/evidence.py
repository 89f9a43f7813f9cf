"""What a table's own numbers say of the current's sign and of its charge counter."""

from typing import NamedTuple

from ubms_host.wording import counted

_STEP = 0.2  # a change of current by this share of its size is a step
_CLEAR = 0.6  # the net share of the evidence that settles a question
_STEP_V = 0.002
_DRIFT_V = 0.005
_DRIFT_S = 30
_SLOW_ROWS_S = 900
_NO_CURRENT_A = 0.001


class Sign(NamedTuple):
    factor: int  # 1 if positive is charging, -1 if discharging, 0 if only the state column tells
    why: str


class Evidence:
    """Takes each row's current as the file gives it."""

    def __init__(self) -> None:
        self.lowest_a = self.highest_a = 0.0
        self.counted_ah = 0.0
        self._before: tuple[float, float, float, float | None] | None = None
        self._by_state = {(state, positive): 0.0 for state in (1, -1) for positive in (True, False)}
        self._steps = 0
        self._with = self._against = 0.0  # |dI dV| over the steps in which V moved with I, and against it
        self._starts = {
            True: 0.0,
            False: 0.0,
        }  # the largest load from rest that raised V, and that lowered it
        self._drift = self._steady_s = 0.0  # I dV, and time, between steps
        self._counter_with = self._counter_moved = 0.0

    def add(self, time_s: float, amps: float, volts: float, state: int, counter: float | None) -> None:
        if amps > self.highest_a:
            self.highest_a = amps
        elif amps < self.lowest_a:
            self.lowest_a = amps
        if state:
            self._by_state[state, amps > 0] += abs(amps)
        before, self._before = self._before, (time_s, amps, volts, counter)
        if before is None:
            return
        elapsed_s, step_a, step_v = time_s - before[0], amps - before[1], volts - before[2]
        if counter is not None and before[3] is not None:
            moved = counter - before[3]
            self._counter_moved += abs(moved)
            self._counter_with += moved if (amps or before[1]) > 0 else -moved
            self.counted_ah += abs(amps) * elapsed_s / 3600
        if not 0 <= elapsed_s <= _SLOW_ROWS_S:
            return
        if abs(step_a) <= _STEP * max(abs(amps), abs(before[1])):
            self._drift += amps * step_v
            self._steady_s += elapsed_s
        elif abs(step_v) >= _STEP_V:
            self._steps += 1
            if step_a * step_v > 0:
                self._with += step_a * step_v
            else:
                self._against -= step_a * step_v
            if abs(before[1]) < 0.02 * abs(amps):
                self._starts[step_v > 0] = max(self._starts[step_v > 0], abs(amps))

    def end_series(self) -> None:
        self._before = None

    @property
    def peak_a(self) -> float:
        return max(self.highest_a, -self.lowest_a)

    def sign(self, by_convention: bool) -> Sign:
        """`by_convention`: the format defines positive as charging. Raises ValueError if nothing tells."""
        if not self.peak_a:
            return Sign(1, "no current flows")
        if stated := self._stated():
            return stated
        steps = _verdict(self._with, self._against)
        drift = 0
        if self._steady_s >= _DRIFT_S and abs(self._drift) >= _DRIFT_V * self.peak_a:
            drift = 1 if self._drift > 0 else -1
        from_steps = f"from the voltage at {counted(self._steps, 'current step')}"
        if by_convention:
            if steps < 0 and drift <= 0 and (self._steps >= 5 or drift < 0):
                return Sign(-1, f"{from_steps}, against the format's rule")
            return Sign(
                1, "the format's rule" + ", though the voltage suggests otherwise" * (steps + drift < 0)
            )
        if self._one_sided() and min(self._starts.values()) > 0.04 * self.peak_a:
            raise ValueError("the current has one sign while the cell both charges and discharges")
        if steps and (self._steps >= 3 or drift != -steps):
            return Sign(steps, from_steps)
        if drift and not steps:
            return Sign(drift, "from the voltage's drift")
        if self.peak_a < _NO_CURRENT_A:
            return Sign(1, "next to no current flows")
        raise ValueError("the voltage does not show which sign of the current is charging")

    def counter_scale(self) -> float:
        """The counter's change for each Ah that the current carries, or 0 if it restarts or has no sign."""
        if not self.counted_ah or abs(self._counter_with) < 0.97 * self._counter_moved:
            return 0.0
        return self._counter_with / self.counted_ah

    def _one_sided(self) -> bool:
        return min(self.highest_a, -self.lowest_a) < 0.01 * self.peak_a

    def _stated(self) -> Sign | None:
        sums = self._by_state
        charging, discharging = (
            _verdict(right, wrong) if right + wrong > 0.05 * self.peak_a else 0
            for right, wrong in ((sums[1, True], sums[1, False]), (sums[-1, False], sums[-1, True]))
        )
        if charging * discharging < 0:
            return Sign(0, "") if self._one_sided() else None
        factor = charging or discharging
        return Sign(factor, "") if factor else None


def _verdict(ayes: float, noes: float) -> int:
    return 0 if abs(ayes - noes) <= _CLEAR * (ayes + noes) else 1 if ayes > noes else -1
