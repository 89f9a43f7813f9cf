"""Virtual time, and MicroPython's `time` module on top of it."""

from collections.abc import Callable
from math import inf

TICKS_PERIOD = 1 << 30


class Clock:
    """Seconds since the hardware was powered. Time moves only when someone spends it."""

    def __init__(self) -> None:
        self.now = 0.0
        self.alarm_at = inf
        self.on_alarm: Callable[[], object] = lambda: None  # it must move `alarm_at`, or raise

    def spend(self, seconds: float) -> None:
        end = self.now + seconds
        while end >= self.alarm_at:
            self.now = max(self.now, self.alarm_at)
            self.on_alarm()
            end = max(end, self.now)
        self.now = end


class Time:
    """The `time` module of a 32-bit port, whose tick counters wrap at 2^30."""

    def __init__(self, clock: Clock, uptime_s: float = 0.0) -> None:
        self._clock = clock
        self._zero = clock.now - uptime_s

    def ticks_us(self) -> int:
        self._clock.spend(1e-6)  # so that a loop which only watches the clock ends
        return int((self._clock.now - self._zero) * 1e6) % TICKS_PERIOD

    def ticks_ms(self) -> int:
        self._clock.spend(1e-6)
        return int((self._clock.now - self._zero) * 1e3) % TICKS_PERIOD

    @staticmethod
    def ticks_add(ticks: int, delta: int) -> int:
        if not -TICKS_PERIOD // 2 < delta < TICKS_PERIOD // 2:
            raise OverflowError("ticks interval overflow")
        return (ticks + delta) & TICKS_PERIOD - 1

    @staticmethod
    def ticks_diff(later: int, earlier: int) -> int:
        return (later - earlier + TICKS_PERIOD // 2 & TICKS_PERIOD - 1) - TICKS_PERIOD // 2

    def sleep_us(self, us: int) -> None:
        self._clock.spend(max(us.__index__(), 0) * 1e-6)

    def sleep_ms(self, ms: int) -> None:
        self._clock.spend(max(ms.__index__(), 0) * 1e-3)

    def sleep(self, seconds: float) -> None:
        self._clock.spend(max(seconds, 0))

    def time(self) -> int:
        return int(self._clock.now - self._zero)
