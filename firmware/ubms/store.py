"""The state that outlives a restart, as signed 32-bit words with a CRC-32 behind them.

format, the configuration's checksum, run, watchdog resets, saves in hand,
then five lists, each behind its length:
latched rows | setting numbers | their values | events, oldest first | the estimator's words
"""

import struct
from array import array
from binascii import crc32

from ubms.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.interfaces import Storage

FORMAT = const(1)
_MAGIC = b"ubms"


class Stored:
    def __init__(self) -> None:
        self.damaged = False  # so the rest says nothing
        self.checksum = 0
        self.run = 0
        self.watchdog_resets = 0
        self.saves_in_hand = 0
        self.latched: "list[int]" = []
        self.settings: "dict[int, int]" = {}  # only those that differ from the board file's
        self.events: "list[int]" = []
        self.estimates = [array("i")]  # in pieces; what is decoded has one


def encode(stored: Stored) -> "list[bytes | array[int]]":
    """In pieces, to be written one after another: a large pack's heap may have no room for the whole."""
    head = [FORMAT, stored.checksum, stored.run, stored.watchdog_resets, stored.saves_in_hand]
    numbers = sorted(stored.settings)
    for part in (stored.latched, numbers, [stored.settings[n] for n in numbers], stored.events):
        head.append(len(part))
        head.extend(part)
    head.append(sum([len(piece) for piece in stored.estimates]))
    pieces: "list[bytes | array[int]]" = [_MAGIC, array("i", head)]
    pieces.extend(stored.estimates)
    crc = 0
    for piece in pieces:
        crc = crc32(piece, crc)
    pieces.append(struct.pack("<I", crc))
    return pieces


def decode(blob: bytes) -> "Stored | None":
    """None if the blob is damaged, or is of a later format."""
    if len(blob) % 4 or blob[:8] != _MAGIC + struct.pack("<i", FORMAT):
        return None
    if blob[-4:] != struct.pack("<I", crc32(memoryview(blob)[:-4])):
        return None
    words = array("i", blob)
    stored = Stored()
    stored.checksum, stored.run, stored.watchdog_resets, stored.saves_in_hand = words[2:6]
    parts = []
    at = 6
    for _ in range(5):
        end = at + 1 + words[at]
        parts.append(words[at + 1 : end])
        at = end
    stored.latched = list(parts[0])
    stored.settings = dict(zip(parts[1], parts[2]))
    stored.events = list(parts[3])
    stored.estimates = [parts[4]]
    return stored


def load(storage: "Storage") -> "Stored | None":
    """None if nothing was ever saved."""
    blob = storage.read()
    stored = None if blob is None else decode(blob)
    if blob is not None and not stored:
        stored = Stored()
        stored.damaged = True
    return stored
