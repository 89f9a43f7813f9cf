"""The state that outlives a restart, as signed 32-bit words with a CRC-32 behind them.

format, the configuration's checksum, run, watchdog resets, saves in hand,
then five lists, each behind its length:
latched rows | setting numbers | their values | events, oldest first | the estimator's words
"""

import struct
from array import array
from binascii import crc32

from ubms.viper import const

FORMAT = const(1)
_MAGIC = b"ubms"


class Stored:
    def __init__(self) -> None:
        self.checksum = 0
        self.run = 0
        self.watchdog_resets = 0
        self.saves_in_hand = 0
        self.latched: "list[int]" = []
        self.settings: "dict[int, int]" = {}  # only those that differ from the board file's
        self.events: "list[int]" = []
        self.estimates = array("i")


def encode(stored: Stored) -> bytes:
    words = array("i", [FORMAT, stored.checksum, stored.run, stored.watchdog_resets, stored.saves_in_hand])
    numbers = sorted(stored.settings)
    for part in (
        stored.latched,
        numbers,
        [stored.settings[n] for n in numbers],
        stored.events,
        stored.estimates,
    ):
        words.append(len(part))
        words.extend(array("i", part))
    body = _MAGIC + bytes(words)
    return body + struct.pack("<I", crc32(body))


def decode(blob: bytes) -> "Stored | None":
    """None if the blob is damaged, or is of a later format."""
    body = blob[:-4]
    if len(body) % 4 or body[:8] != _MAGIC + struct.pack("<i", FORMAT):
        return None
    if blob[-4:] != struct.pack("<I", crc32(body)):
        return None
    words = array("i", body)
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
    stored.estimates = parts[4]
    return stored
