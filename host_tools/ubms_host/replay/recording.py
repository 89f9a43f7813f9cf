"""Turns a recording's frames into records, in the order in which things happened on the board.

Nothing here depends on the firmware's version: the header says what each record holds.
"""

import json
import struct
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ubms import config as compiled
from ubms.link import outbox
from ubms.link.recorder import FORMAT
from ubms_host.errors import BadInput
from ubms_host.replay.events import Event
from ubms_host.replay.frames import NOTE, Frame, FrameReader

Values = dict[str, Any]
"""An int or an array for each field: "in.current_ma", "out.bleed", "estimator.soc_ppm"."""

_LONGEST_RECORD = 1 << 20
_MOST_HELD = 2000  # records that may wait behind a snapshot that is still arriving
_CHUNK = 1 << 16


class Layout:
    def __init__(self, fields: list[tuple[str, str, int]]) -> None:
        self.fields = [(name, code, count) for name, code, count in fields]
        self._names = [name for name, _, count in fields if not count]
        self._integers = struct.Struct(f"<{len(self._names)}i")
        self._arrays = []
        self.size = self._integers.size
        for name, code, count in fields:
            if count:
                end = self.size + count * array(code).itemsize
                self._arrays.append((name, code, self.size, end))
                self.size = end

    def unpack(self, payload: bytes) -> Values:
        values: Values = dict(zip(self._names, self._integers.unpack_from(payload), strict=True))
        for name, code, start, end in self._arrays:
            values[name] = array(code, payload[start:end])
        return values

    def pack(self, values: Values) -> bytes:
        integers = self._integers.pack(*(values[name] for name in self._names))
        return integers + b"".join(array(code, values[name]).tobytes() for name, code, _, _ in self._arrays)


class Session:
    """What made the records that follow: a firmware and a configuration."""

    def __init__(self, header_json: bytes, config_blob: bytes) -> None:
        self.source = (header_json, config_blob)
        self.header: dict[str, Any] = json.loads(header_json)
        self.config = compiled.decode(config_blob)
        self.tick = Layout(self.header["tick"])
        self.state = Layout(self.header["state"])
        self.faults: list[str] = [name for name, _, _ in self.header["faults"]]

    def estimates(self, state: Values) -> Values:
        """Each cell's estimates in physical units, from those that a board keeps."""
        mah = self.config["cell.capacity_mah"]
        units = (
            ("socs", "soc_ppm", lambda soc: soc * 1_000_000 + 2**27 >> 28),
            ("sigmas", "sigma_ppm", lambda sigma: 8 * sigma),
            ("gains", "capacity_mah", lambda gain: mah * 2**13 // max(gain, 1)),
            ("chg_100uv", "r_chg_uohm", lambda drop: (drop * 100_000 + mah // 2) // mah),
            ("dis_100uv", "r_dis_uohm", lambda drop: (drop * 100_000 + mah // 2) // mah),
        )
        return {
            f"estimator.{name}": list(map(convert, state[f"estimator.{kept}"]))
            for kept, name, convert in units
            if f"estimator.{kept}" in state
        }

    def events(self, payload: bytes) -> list[Event]:
        events = []
        for words in struct.iter_unpack(f"<{len(self.header['event'])}i", payload):
            values = dict(zip(self.header["event"], words, strict=True))
            kind = self.header["event_kinds"][values["kind"]]
            fault, place_kind, unit = self.header["faults"][values["fault"]][:3]
            events.append(Event.of(kind, fault, place_kind, unit, values))
        return events


@dataclass(slots=True)
class Snapshot:
    """The whole state after the tick before it."""

    values: Values


@dataclass(slots=True)
class Recorded:
    """One tick's inputs and outputs."""

    values: Values


@dataclass(slots=True)
class Text:
    """What the console said."""

    text: str


@dataclass(slots=True)
class Gap:
    reason: str


@dataclass(slots=True)
class WallTime:
    """The host's clock, in seconds since 1970."""

    seconds: float


Record = Session | Snapshot | Recorded | Event | Text | Gap | WallTime


class Decoder:
    """A snapshot arrives in pieces among later ticks. Those are held back, so that it comes out first."""

    def __init__(self, name: str = "the recording") -> None:
        self._name = name
        self._next_number: int | None = None
        self._parts: dict[int, bytearray] = {}
        self._header = b""
        self._held: list[Record] = []
        self.session: Session | None = None
        self.unread = 0  # records that came before any header

    def feed(self, frame: Frame) -> list[Record]:
        records: list[Record] = []
        if frame.kind == NOTE:
            self._held += self._note(frame.payload)
        else:
            if self._next_number not in (None, frame.number):
                self._parts.clear()
                self._header = b""
                self._held.append(Gap("frames are lost or damaged"))
            self._next_number = frame.number + 1 & 0xFFFF
            if frame.first and frame.kind in (outbox.SNAPSHOT, outbox.HEADER):
                records = self.finish()
            payload = self._assemble(frame)
            if payload is not None:
                at = 0 if frame.kind == outbox.SNAPSHOT else len(self._held)
                self._held[at:at] = self._decode(frame.kind, payload)
        if outbox.SNAPSHOT not in self._parts or len(self._held) > _MOST_HELD:
            records += self.finish()
        return records

    def finish(self) -> list[Record]:
        """Give up on a snapshot that is not whole, and hand over what waited behind it."""
        self._parts.pop(outbox.SNAPSHOT, None)
        held, self._held = self._held, []
        return held

    def _assemble(self, frame: Frame) -> bytes | None:
        if frame.first:
            self._parts[frame.kind] = bytearray()
        part = self._parts.get(frame.kind)
        if part is None:
            return None
        part += frame.payload
        if frame.last or len(part) > _LONGEST_RECORD:
            del self._parts[frame.kind]
        return bytes(part) if frame.last else None

    def _note(self, payload: bytes) -> list[Record]:
        try:
            values = dict(json.loads(payload))
            records: list[Record] = [WallTime(float(values["wall_time"]))] if "wall_time" in values else []
        except (ValueError, TypeError):
            return []
        if "gap" in values:
            self._next_number = None
            self._parts.clear()
            records.insert(0, Gap(str(values["gap"])))
        return records

    def _decode(self, kind: int, payload: bytes) -> list[Record]:
        session = self.session
        if kind == outbox.TEXT:
            return [Text(payload.decode(errors="replace"))]
        if kind == outbox.HEADER:
            self._header = payload
            return []
        if kind == outbox.CONFIG:
            return self._begin_session(payload)
        if session is None:
            self.unread += 1
            return []
        try:
            if kind == outbox.EVENT:
                return list(session.events(payload))
        except (struct.error, LookupError):
            return [Gap("a record does not fit the header")]
        if kind not in (outbox.TICK, outbox.SNAPSHOT):
            return []  # of a later firmware
        layout = session.tick if kind == outbox.TICK else session.state
        if len(payload) != layout.size:
            return [Gap("a record does not fit the header")]
        values = layout.unpack(payload)
        return [Recorded(values) if kind == outbox.TICK else Snapshot(values | session.estimates(values))]

    def _begin_session(self, config_blob: bytes) -> list[Record]:
        header, self._header = self._header, b""
        if not header or (self.session and self.session.source == (header, config_blob)):
            return []
        try:
            if json.loads(header)["format"] > FORMAT:
                raise BadInput(f"{self._name}: its format is newer than this ubms reads. Upgrade ubms.")
            self.session = Session(header, config_blob)
        except (ValueError, TypeError, LookupError, compiled.ConfigError):
            self.session = None
            return [Gap("a header cannot be read")]
        return [self.session]


def is_recording(path: Path) -> bool:
    if path.suffix.lower() == ".ubms":
        return True
    with path.open("rb") as file:
        return len(FrameReader().feed(file.read(4096))) > 1


class Recording:
    """A file's records, read as they are asked for."""

    def __init__(self, path: str | Path, progress: Callable[[float], None] | None = None) -> None:
        self.path = Path(path)
        self._progress = progress
        self.skipped_bytes = 0  # not part of any whole frame; known once all is read
        self.unread = 0

    def __iter__(self) -> Iterator[Record]:
        reader = FrameReader()
        decoder = Decoder(str(self.path))
        size = max(self.path.stat().st_size, 1)
        with self.path.open("rb") as file:
            while True:
                data = file.read(_CHUNK)
                for frame in reader.feed(data, final=not data):
                    yield from decoder.feed(frame)
                if not data:
                    break
                if self._progress:
                    self._progress(min(file.tell() / size, 1))
        yield from decoder.finish()
        self.skipped_bytes = reader.skipped
        self.unread = decoder.unread
