"""The event log: the latest trips and what ended them, with the clock that dates them."""

from ubms.viper import const, zeros

# Kinds of event
TRIP = const(0)
LATCH = const(1)
CLEAR = const(2)
WATCHDOG = const(3)  # this run began with a watchdog reset
KINDS = ("tripped", "latched", "cleared", "watchdog")

FIELDS = ("run", "uptime_s", "kind", "fault", "place", "value", "limit")
WORDS = const(7)
KEPT = const(32)


class EventLog:
    def __init__(self) -> None:
        self.run = 1  # counts restarts; there is no calendar on the board
        self.tick = 0  # wraps at 2^29
        self.uptime_s = self.uptime_ms = 0
        self.count = 0  # of all events so far; number n is at n % KEPT
        self.words = zeros("i", WORDS * KEPT)

    def step(self, elapsed_ms: int, gap_s: int) -> None:
        self.tick = self.tick + 1 & 0x1FFFFFFF
        total_ms = self.uptime_ms + elapsed_ms
        self.uptime_s = self.uptime_s + gap_s + total_ms // 1000 & 0x1FFFFFFF
        self.uptime_ms = total_ms % 1000

    def add(self, kind: int, fault: int, place: int, value: int, limit: int) -> None:
        words = self.words
        at = self.count % KEPT * WORDS
        words[at] = self.run
        words[at + 1] = self.uptime_s
        words[at + 2] = kind
        words[at + 3] = fault
        words[at + 4] = place
        words[at + 5] = value
        words[at + 6] = limit
        self.count += 1

    def since(self, number: int) -> "list[list[int]]":
        """The events from that number on, as far as they are kept. Allocates."""
        starts = (n % KEPT * WORDS for n in range(max(number, self.count - KEPT), self.count))
        return [list(self.words[at : at + WORDS]) for at in starts]
