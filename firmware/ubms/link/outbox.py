"""Output waits here, a frame to a slot, until the loop is idle and the host has room.

A record travels as one frame or more:

    FB B5 | kind, with FIRST and LAST | length | number, 16 bits | payload, up to 240 bytes | CRC-32

Numbers count every frame, dropped ones too, so the host sees a loss. The CRC is zlib's, over all that
is before it. Everything is little-endian. Text for a plain terminal goes out with no frame round it.
"""

from array import array
from struct import pack_into

from ubms.viper import const, micropython, ptr8, ptr32

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.interfaces import Source, Usb

SYNC = b"\xfb\xb5"
_SYNC_WORD = const(0xB5FB)
_LENGTH_AT = const(3)
HEAD = const(6)
PAYLOAD = const(240)  # so that a frame fits the RP2040's USB buffer
TAIL = const(4)

# Kinds of record
HEADER = const(1)
CONFIG = const(2)
SNAPSHOT = const(3)
TICK = const(4)
EVENT = const(5)
TEXT = const(6)
FIRST = const(0x40)
LAST = const(0x80)


def _crc_table() -> ptr32:
    table = array("i")
    for crc in range(256):
        for _ in range(8):
            crc = crc >> 1 ^ (0xEDB88320 if crc & 1 else 0)
        table.append(crc - (crc >> 31 << 32))
    return table


@micropython.viper
def seal(frame: ptr8, table: ptr32, end: int) -> int:
    """Write the CRC of what is before `end` behind it, and return the frame's size.

    The CRC is a signed word of which only the low 32 bits are ever used, so its sign does not matter.
    """
    crc = -1
    k = 0
    low_24 = 0xFFFFFF
    while k < end:
        crc = table[(crc ^ frame[k]) & 0xFF] ^ (crc >> 8 & low_24)
        k += 1
    while k < end + TAIL:
        frame[k] = (crc & 0xFF) ^ 0xFF
        crc >>= 8
        k += 1
    return k


class Outbox:
    def __init__(self, slots: int) -> None:
        self._frames = [bytearray(HEAD + PAYLOAD + TAIL) for _ in range(slots)]
        self._payloads = [memoryview(frame)[HEAD : HEAD + PAYLOAD] for frame in self._frames]
        self._starts = bytearray(slots)
        self._ends = bytearray(slots)
        self._crc_table = _crc_table()
        self._oldest = 0
        self._number = 0
        self.slots = slots
        self.queued = 0
        self.dropped = 0

    def put(self, kind: int, source: "Source", size: int) -> bool:
        """Queue all of a record, or drop all of it."""
        frames = (size + PAYLOAD - 1) // PAYLOAD
        if self.queued + frames > self.slots:
            self._number = self._number + frames & 0xFFFF
            self.dropped += frames
            return False
        source.seek(0)
        left = self.put_piece(kind | FIRST, source, size)
        while left:
            left = self.put_piece(kind, source, left)
        return True

    def put_piece(self, kind: int, source: "Source", left: int) -> int:
        """Queue a record's next frame, for which there must be room. Return the bytes still left."""
        slot = (self._oldest + self.queued) % self.slots
        length = source.readinto(self._payloads[slot])
        if length == left:
            kind |= LAST
        number = self._number
        pack_into("<HBBH", self._frames[slot], 0, _SYNC_WORD, kind, length, number)
        self._starts[slot] = self._ends[slot] = 0  # it is sealed as it leaves, in idle time
        self._number = number + 1 & 0xFFFF
        self.queued += 1
        return left - length

    def put_plain(self, text: "bytes | bytearray") -> None:
        """Queue up to a payload of text with no frame, if there is room."""
        if self.queued < self.slots:
            slot = (self._oldest + self.queued) % self.slots
            self._payloads[slot][: len(text)] = text
            self._starts[slot] = HEAD
            self._ends[slot] = HEAD + len(text)
            self.queued += 1

    def send(self, usb: "Usb") -> bool:
        """Hand the port as much of the oldest frame as it takes now, and say whether it took any."""
        slot = self._oldest
        start = self._starts[slot]
        sent = usb.send(self._frames[slot], start, self._end(slot))
        self._starts[slot] = start + sent
        if start + sent == self._ends[slot]:
            self._oldest = (slot + 1) % self.slots
            self.queued -= 1
        return sent > 0

    def take(self) -> bytes:
        """All that is queued, for a simulation that has no port."""
        slots = [(self._oldest + k) % self.slots for k in range(self.queued)]
        self.queued = 0
        return b"".join([bytes(self._frames[slot][self._starts[slot] : self._end(slot)]) for slot in slots])

    def _end(self, slot: int) -> int:
        if not self._ends[slot]:
            frame = self._frames[slot]
            self._ends[slot] = seal(frame, self._crc_table, HEAD + frame[_LENGTH_AT])
        return self._ends[slot]
