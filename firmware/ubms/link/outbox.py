"""Output waits here, a frame to a slot, until the loop is idle and the host has room.

A record travels as one frame or more:

    FB B5 | kind, with FIRST and LAST | length | number, 16 bits | payload, up to 240 bytes | CRC-32

Numbers count every frame, dropped ones too, so the host sees a loss. The CRC is zlib's, over all that
is before it. Everything is little-endian. Text for a plain terminal goes out with no frame round it.
"""

from struct import pack_into

from ubms.viper import const, micropython, ptr8, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.interfaces import Source, Usb

SYNC = b"\xfb\xb5"
_SYNC_WORD = const(0xB5FB)
_MOST_GAP = const(0x3FFF)  # a longer gap is counted modulo this, but never as none
HEAD = const(6)
PAYLOAD = const(240)  # so that a frame fits the RP2040's USB buffer
TAIL = const(4)

# Kinds of record
_PLAIN = const(0)
HEADER = const(1)
CONFIG = const(2)
SNAPSHOT = const(3)
TICK = const(4)
EVENT = const(5)
TEXT = const(6)
FIRST = const(0x40)
LAST = const(0x80)


def _crc_table() -> ptr32:
    table = zeros("i", 256)
    for byte in range(256):
        crc = byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xEDB88320 if crc & 1 else 0)
        table[byte] = crc - (crc >> 31 << 32)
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
    """A tick only copies its payloads in. A frame gets its head and its CRC as it leaves, in idle time."""

    def __init__(self, slots: int) -> None:
        self._frames = tuple(bytearray(HEAD + PAYLOAD + TAIL) for _ in range(slots))
        self._payloads = tuple(memoryview(frame)[HEAD : HEAD + PAYLOAD] for frame in self._frames)
        self._heads = zeros("i", slots)  # each one's kind and length, and how many were dropped before it
        self._crc_table = _crc_table()
        self._oldest = 0
        self._start = self._end = 0  # of what is left of the oldest, once it has begun to leave
        self._number = 0
        self._gap = 0
        self.slots = slots
        self.queued = 0

    def put(self, kind: int, source: "Source", size: int) -> bool:
        """Queue all of a record, or drop all of it."""
        frames = (size + PAYLOAD - 1) // PAYLOAD
        if self.queued + frames > self.slots:
            self._gap = self._gap + frames & _MOST_GAP or 1
            return False
        source.seek(0)
        self.put_pieces(kind | FIRST, source, size, frames)
        return True

    def put_pieces(self, kind: int, source: "Source", left: int, frames: int) -> int:
        """Queue a record's next frames, for which there must be room. Return the bytes still left."""
        head = self._gap << 16 | kind
        self._gap = 0
        slot = self._oldest + self.queued
        self.queued += frames
        while frames:
            slot %= self.slots
            length = source.readinto(self._payloads[slot])
            left -= length
            self._heads[slot] = head | length << 8 | (0 if left else LAST)
            head = kind & ~FIRST
            slot += 1
            frames -= 1
        return left

    def put_plain(self, text: "bytes | bytearray") -> None:
        """Queue up to a payload of text with no frame, if there is room."""
        if self.queued < self.slots:
            slot = (self._oldest + self.queued) % self.slots
            self._payloads[slot][: len(text)] = text
            self._heads[slot] = len(text) << 8 | _PLAIN
            self.queued += 1

    def send(self, usb: "Usb") -> bool:
        """Hand the port as much of the oldest frame as it takes now, and say whether it took any."""
        if not self._end:
            self._finish_oldest()
        sent = usb.send(self._frames[self._oldest], self._start, self._end)
        self._start += sent
        if self._start == self._end:
            self._drop_oldest()
        return sent > 0

    def take(self) -> bytes:
        """All that is queued, for a simulation that has no port."""
        taken = []
        while self.queued:
            self._finish_oldest()
            taken.append(bytes(self._frames[self._oldest][self._start : self._end]))
            self._drop_oldest()
        return b"".join(taken)

    def _finish_oldest(self) -> None:
        head, frame = self._heads[self._oldest], self._frames[self._oldest]
        self._start, self._end = HEAD, HEAD + (head >> 8 & 0xFF)
        if head & 0xFF != _PLAIN:
            number = self._number + (head >> 16) & 0xFFFF
            self._number = number + 1
            pack_into("<HHH", frame, 0, _SYNC_WORD, head & 0xFFFF, number)
            self._start, self._end = 0, seal(frame, self._crc_table, self._end)

    def _drop_oldest(self) -> None:
        self._oldest = (self._oldest + 1) % self.slots
        self._end = 0
        self.queued -= 1
