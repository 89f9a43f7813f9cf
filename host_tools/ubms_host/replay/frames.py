"""Finds whole frames in a stream of bytes. `ubms.link.outbox` gives their layout."""

import json
import zlib
from typing import Any, NamedTuple

from ubms.link.outbox import FIRST, HEAD, LAST, PAYLOAD, SYNC, TAIL

NOTE = 16  # the one kind of record that the host writes. It has no number.


class Frame(NamedTuple):
    kind: int
    first: bool
    last: bool
    number: int
    payload: bytes

    def encode(self) -> bytes:
        flags = self.kind | FIRST * self.first | LAST * self.last
        body = SYNC + bytes((flags, len(self.payload))) + self.number.to_bytes(2, "little") + self.payload
        return body + zlib.crc32(body).to_bytes(TAIL, "little")


def note(**values: Any) -> bytes:
    """A frame with the host's own word: `wall_time` in seconds since 1970, and `gap` with its reason."""
    payload = json.dumps(values).encode()
    if len(payload) > PAYLOAD:
        raise ValueError("a note must fit one frame")
    return Frame(NOTE, True, True, 0, payload).encode()


class FrameReader:
    def __init__(self) -> None:
        self._buffer = b""
        self.skipped = 0  # bytes that were part of no whole frame

    def feed(self, data: bytes, final: bool = False) -> list[Frame]:
        """With `final`, no more will come, so a frame's start that is not whole is passed over."""
        buffer = self._buffer + data
        frames = []
        used = at = 0
        while (at := buffer.find(SYNC, at)) >= 0:
            length = buffer[at + 3] if at + 3 < len(buffer) else 0
            end = at + HEAD + length + TAIL
            if end > len(buffer) and length <= PAYLOAD and not final:
                break
            crc = buffer[end - TAIL : end]
            if end > len(buffer) or zlib.crc32(buffer[at : end - TAIL]).to_bytes(TAIL, "little") != crc:
                at += 1
                continue
            flags = buffer[at + 2]
            number = buffer[at + 4] | buffer[at + 5] << 8
            payload = buffer[at + HEAD : end - TAIL]
            frames.append(
                Frame(flags & ~(FIRST | LAST), bool(flags & FIRST), bool(flags & LAST), number, payload)
            )
            self.skipped += at - used
            used = at = end
        if at < 0:
            at = len(buffer) if final else max(used, len(buffer) - 1)  # the last byte may begin a frame
        self.skipped += at - used
        self._buffer = buffer[at:]
        return frames
