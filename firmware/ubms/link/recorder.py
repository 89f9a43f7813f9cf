"""Writes the recording: each tick's inputs and outputs, events, and snapshots of the whole state.

The header describes every record's layout, so a recording opens whatever version made it. The header,
the configuration and a snapshot are long: they go out in pieces, in idle time, behind the ticks.
"""

from array import array
from io import BytesIO

from ubms.core import State, outputs, snapshot
from ubms.link.outbox import CONFIG, EVENT, FIRST, HEADER, PAYLOAD, SNAPSHOT, TICK, Outbox
from ubms.link.packer import Packer
from ubms.sample import FIELDS, Sample
from ubms.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.interfaces import Source

FORMAT = const(1)
HEADER_FILE = "ubms.header"

_SNAPSHOT_TICKS = const(50)
_SNAPSHOTS_PER_HEADER = const(120)
_END = const(2)  # of a file, for seek


def tick_fields(sample: Sample, state: State) -> "snapshot.Fields":
    yield from snapshot.named("in.", sample, FIELDS)
    yield from snapshot.named("out.", state.outputs, outputs.FIELDS)


class Recorder:
    def __init__(self, state: State, sample: Sample, header: "Source", config: "Source") -> None:
        """The header and the configuration are open files, which it reads as it sends them."""
        self._state = state
        self._snapshot = Packer(snapshot.walk(state))
        self._tick = Packer(tick_fields(sample, state))
        self._header = header
        self._config = config

        frames = self._tick.size // PAYLOAD + 1
        self._spare = 2 * frames + 2  # slots that long records leave free, for ticks and events
        self.outbox = Outbox(self._spare + frames + 2)
        self.on = False
        self._kind = 0  # of the long record that is going out
        self._source = self._header
        self._left = 0
        self._ticking = False
        self._events = self._ticks_to_snapshot = self._snapshots_to_header = 0

    def reserve(self) -> None:
        """Call once the set-up's code has left the heap."""
        self._snapshot.reserve()
        self._tick.reserve()

    def start(self) -> None:
        """Ticks follow once the header and the configuration are out, beginning with a snapshot."""
        self.on = True
        self._ticking = False
        self._ticks_to_snapshot = 0
        self._begin(HEADER, self._header)
        self._snapshots_to_header = _SNAPSHOTS_PER_HEADER

    def stop(self) -> None:
        self.on = False
        self._left = 0

    def record(self, busy: bool = False) -> bool:
        """Call after each step, before the Sample changes. Returns whether it took a snapshot.

        A snapshot gives way to a `busy` tick, but not for ever.
        """
        state = self._state
        if self._ticking:
            if not self.outbox.put(TICK, self._tick.pack(), self._tick.size):
                self._ticks_to_snapshot = 0
            elif self._events != state.log.count:
                self._put_events()
        self._ticks_to_snapshot -= 1
        if (
            self._ticks_to_snapshot > (-10 if busy and self._ticking else 0)
            or self._left
            or not self.has_room()
        ):
            return False
        self.snapshot()
        return True

    def snapshot(self) -> None:
        """The first frame goes out at once, since its place in the stream says which tick it follows.

        There must be room for it. A snapshot of even one cell is longer than a frame, so `refill` ends it.
        """
        if not self._ticking:
            self._ticking = True
            self._events = self._state.log.count
        self._ticks_to_snapshot = _SNAPSHOT_TICKS
        self._snapshots_to_header -= 1
        self._source = self._snapshot.pack()
        self._source.seek(0)
        self._kind = SNAPSHOT
        self._left = self.outbox.put_pieces(SNAPSHOT | FIRST, self._source, self._snapshot.size, 1)

    def refill(self) -> bool:
        """Queue the next piece of a long record, and say whether there was one and room for it."""
        if not self._left or not self.has_room():
            return False
        self._left = self.outbox.put_pieces(self._kind, self._source, self._left, 1)
        self._kind &= ~FIRST
        if not self._left:
            if self._kind == HEADER:
                self._begin(CONFIG, self._config)
            elif self._kind == SNAPSHOT and self._snapshots_to_header <= 0:
                self._snapshots_to_header = _SNAPSHOTS_PER_HEADER
                self._begin(HEADER, self._header)
        return True

    def take(self) -> bytes:
        """All that is ready, for a simulation that has no port."""
        data = self.outbox.take()
        while self.refill():
            data += self.outbox.take()
        return data

    def has_room(self) -> bool:
        return self.outbox.queued + self._spare < self.outbox.slots

    def _begin(self, kind: int, source: "Source") -> None:
        self._left = source.seek(0, _END)
        source.seek(0)
        self._kind = kind | FIRST
        self._source = source

    def _put_events(self) -> None:
        """Allocates, as a tick with a trip is not a steady one."""
        log = self._state.log
        words = bytes(array("i", [word for event in log.since(self._events) for word in event]))
        if self.outbox.put(EVENT, BytesIO(words), len(words)):
            self._events = log.count
