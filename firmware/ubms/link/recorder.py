"""Writes the recording: each tick's inputs and outputs, events, and snapshots of the whole state.

The header describes every record's layout, so a recording opens whatever version made it. The header,
the configuration and a snapshot are long: they go out in pieces, in idle time, behind the ticks.
"""

import json
from array import array
from io import BytesIO

from ubms import VERSION, core
from ubms.core import events, outputs, snapshot
from ubms.core.faults import FAULTS
from ubms.core.settings import SETTINGS
from ubms.link.outbox import CONFIG, EVENT, FIRST, HEADER, PAYLOAD, SNAPSHOT, TICK, Outbox
from ubms.sample import FIELDS, Sample
from ubms.viper import const, micropython, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from ubms.core.snapshot import Field

FORMAT = const(1)

_SNAPSHOT_TICKS = const(50)
_SNAPSHOTS_PER_HEADER = const(120)


class Packer:
    """Copies fields into one buffer, with no allocation: the integers as words, then the arrays."""

    def __init__(self, fields: "list[Field]") -> None:
        self._parts = []
        self._names = []
        self._arrays = []
        self._fields = fields
        for _, part, name in fields:
            value = getattr(part, name)
            if isinstance(value, (array, bytearray)):
                self._arrays.append(value)
            else:
                self._parts.append(part)
                self._names.append(name)
        self._words = zeros("i", len(self._names))
        self.buffer = BytesIO()
        self.pack()
        self.size = self.buffer.tell()

    @micropython.native
    def pack(self) -> None:
        words = self._words
        parts = self._parts
        names = self._names
        get = getattr
        for k in range(len(names)):
            words[k] = get(parts[k], names[k])
        buffer = self.buffer
        buffer.seek(0)
        buffer.write(words)
        for values in self._arrays:
            buffer.write(values)

    def take_layout(self) -> "list[tuple[str, str, int]]":
        """Each field's name, type code and count, in the order packed; an integer's count is 0."""
        integers = []
        arrays = []
        for label, part, name in self._fields:
            value = getattr(part, name)
            if not isinstance(value, (array, bytearray)):
                integers.append((label, "i", 0))
            elif len(value):
                arrays.append((label, " BH i"[len(bytes(value)) // len(value)], len(value)))
        self._fields = []  # the dotted names would hold kilobytes of the heap
        return integers + arrays


def _header(tick: Packer, state: Packer) -> bytes:
    header: "dict[str, Any]" = {
        "format": FORMAT,
        "firmware": VERSION,
        "core": core.VERSION,
        "tick": tick.take_layout(),
        "state": state.take_layout(),
        "event": events.FIELDS,
        "event_kinds": events.KINDS,
        "faults": [(fault.name, fault.place, fault.unit) for fault in FAULTS],
        "settings": [setting.name for setting in SETTINGS],
    }
    return json.dumps(header, separators=(",", ":")).encode()


class Recorder:
    def __init__(self, state: core.State, sample: Sample, config_blob: bytes) -> None:
        self._state = state
        self._tick = Packer(
            [("in." + name, sample, name) for name in FIELDS]
            + [("out." + name, state.outputs, name) for name in outputs.FIELDS]
        )
        self._snapshot = Packer(snapshot.fields(state))
        header = _header(self._tick, self._snapshot)
        self._header = BytesIO(header)
        self._header_size = len(header)
        self._config = BytesIO(config_blob)
        self._config_size = len(config_blob)

        self._reserve = 2 * (self._tick.size // PAYLOAD + 1) + 2  # slots that long records leave free
        self.outbox = Outbox(2 * self._reserve + 8)
        self.on = False
        self._kind = 0  # of the long record that is going out
        self._source = self._header
        self._left = 0
        self._ticking = False
        self._events = self._ticks_to_snapshot = self._snapshots_to_header = 0

    def start(self) -> None:
        """Ticks follow once the header and the configuration are out, beginning with a snapshot."""
        self.on = True
        self._ticking = False
        self._ticks_to_snapshot = 0
        self._begin(HEADER, self._header, self._header_size)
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
            self._tick.pack()
            if not self.outbox.put(TICK, self._tick.buffer, self._tick.size):
                self._ticks_to_snapshot = 0
            elif self._events != state.log.count:
                self._put_events()
        self._ticks_to_snapshot -= 1
        if self._ticks_to_snapshot > (-10 if busy else 0) or self._left or not self.has_room():
            return False
        self.snapshot()
        return True

    def snapshot(self) -> None:
        """The first frame goes out at once, since its place in the stream says which tick it follows."""
        if not self._ticking:
            self._ticking = True
            self._events = self._state.log.count
        self._ticks_to_snapshot = _SNAPSHOT_TICKS
        self._snapshots_to_header -= 1
        self._snapshot.pack()
        self._begin(SNAPSHOT, self._snapshot.buffer, self._snapshot.size)
        self.refill()

    def refill(self) -> bool:
        """Queue the next piece of a long record, and say whether there was one and room for it."""
        if not self._left or not self.has_room():
            return False
        self._left = self.outbox.put_piece(self._kind, self._source, self._left)
        self._kind &= ~FIRST
        if not self._left:
            if self._kind == HEADER:
                self._begin(CONFIG, self._config, self._config_size)
            elif self._kind == SNAPSHOT and self._snapshots_to_header <= 0:
                self._snapshots_to_header = _SNAPSHOTS_PER_HEADER
                self._begin(HEADER, self._header, self._header_size)
        return True

    def take(self) -> bytes:
        """All that is ready, for a simulation that has no port."""
        data = self.outbox.take()
        while self.refill():
            data += self.outbox.take()
        return data

    def has_room(self) -> bool:
        return self.outbox.queued + self._reserve < self.outbox.slots

    def _begin(self, kind: int, source: BytesIO, size: int) -> None:
        source.seek(0)
        self._kind = kind | FIRST
        self._source = source
        self._left = size

    def _put_events(self) -> None:
        """Allocates, as a tick with a trip is not a steady one."""
        log = self._state.log
        words = bytes(array("i", [word for event in log.since(self._events) for word in event]))
        if self.outbox.put(EVENT, BytesIO(words), len(words)):
            self._events = log.count
