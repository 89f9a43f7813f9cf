"""Keeps a board streaming its recording, through unplugs and resets."""

import time
from contextlib import suppress

from ubms.link import outbox
from ubms_host.device.link import CONSOLE_PROMPT, POLL_S, REPL_PROMPT, Disconnected, Link
from ubms_host.device.log_file import LogFile
from ubms_host.device.stream import START, STOP, Stream
from ubms_host.errors import UbmsError
from ubms_host.replay.frames import Frame, note
from ubms_host.replay.recording import Decoder, Gap, Record, Recorded

SILENCE_S = 2.0  # then ask for a prompt, which is harmless if the board is only slow
LONGEST_SILENCE_S = 8.0

UNPLUGGED = "disconnected"
AT_REPL = "in maintenance"
SILENT = "silent"

_PROMPT_QUIET_S = 0.2
_LOOSE_BYTES = 256


class Follower:
    """Call `poll` without pause. `trouble` says why nothing is coming, where that is known."""

    def __init__(self, link: Link, file: LogFile | None = None) -> None:
        self.link = link
        self.file = file
        self.trouble = ""
        self.ticks = self.gaps = 0
        self.seconds = 0.0  # by the board's clock, and by the host's across a gap
        self.tick_at: float | None = None  # time.monotonic() at the latest tick
        self._stream = Stream()
        self._decoder = Decoder(str(link.port))
        self._answer = b""
        self._loose = b""  # what has come since the last whole frame
        self._opening: list[Frame] | None = None  # held until they say what pack this is
        self._gap = ""
        self._frame_at = self._byte_at = self._ask_at = time.monotonic()
        self._silence_s = SILENCE_S

    def __enter__(self) -> "Follower":
        if self.link.identify(self.link.first_answer_s) is None:
            raise UbmsError(
                f"{self.link.port} is at MicroPython's prompt, so ubms is not running. "
                "Reset the board, or run ubms flash."
            )
        self._loose, self._byte_at, self._frame_at = CONSOLE_PROMPT, 0, time.monotonic()
        return self

    def __exit__(self, *_: object) -> None:
        if not self.trouble:
            with suppress(Disconnected):
                self.link.exchange(STOP)

    def is_done(self, seconds: float | None) -> bool:
        """Seconds are the board's while it is there, so that a slow emulated board gives as many ticks."""
        if self.link.gone:
            return True
        away_s = time.monotonic() - self._frame_at if self.trouble else 0
        return seconds is not None and self.seconds + away_s >= seconds - 1e-6

    def type(self, command: str) -> None:
        self._answer += command.encode("ascii", "replace") + b"\r"

    def poll(self) -> list[Record]:
        try:
            data = self._start() if self._console_is_plain() else self._exchange()
        except Disconnected:
            self.trouble = UNPLUGGED
            self._gap = "the board was unplugged or reset"
            self._stream, self._answer, self._loose = Stream(), b"", b""
            self._ask_at, self._silence_s = 0, SILENCE_S
            time.sleep(4 * POLL_S)
            return []
        frames, self._answer = self._stream.feed(data)
        now = time.monotonic()
        if data:
            self._byte_at = now
        if not frames:
            self._loose = (self._loose + data)[-_LOOSE_BYTES:]
            silent = now - self._frame_at > self.link.first_answer_s
            self.trouble = AT_REPL if self._loose.endswith(REPL_PROMPT) else SILENT if silent else ""
            return []
        records = [record for frame in frames for record in self._take(frame)]
        self.trouble, self._loose = "", b""
        self._frame_at, self._ask_at, self._silence_s = now, now + SILENCE_S, SILENCE_S
        for record in records:
            if isinstance(record, Recorded):
                self.ticks += 1
                self.seconds += record.values["in.elapsed_ms"] / 1000
                self.tick_at = now
            self.gaps += isinstance(record, Gap)
        return records

    def _exchange(self) -> bytes:
        if time.monotonic() >= self._ask_at:
            self._answer += b"\r"
            self._ask_at = time.monotonic() + self._silence_s
            self._silence_s = min(2 * self._silence_s, LONGEST_SILENCE_S)
        return self.link.exchange(self._answer)

    def _console_is_plain(self) -> bool:
        """While it records, a board's prompt comes inside a frame, and the frame's CRC follows it."""
        return self._loose.endswith(CONSOLE_PROMPT) and time.monotonic() - self._byte_at > _PROMPT_QUIET_S

    def _start(self) -> bytes:
        if self.ticks:
            self._gap = self._gap or "the board was reset, or stopped recording"
        self._opening, self._loose = [], b""
        heard = self.link.listen(START, lambda got: START.strip() in got, self.link.first_answer_s)
        self._ask_at = time.monotonic() + SILENCE_S
        return heard

    def _take(self, frame: Frame) -> list[Record]:
        if self._opening is None:
            return self._keep([frame])
        if frame.kind in (outbox.TICK, outbox.SNAPSHOT):  # the opening was damaged, so ask for it again
            self._opening = []
            self._answer += START
            return []
        self._opening.append(frame)
        if frame.kind != outbox.CONFIG or not frame.last:
            return []
        frames, self._opening = self._opening, None
        return self._keep(frames)

    def _keep(self, frames: list[Frame]) -> list[Record]:
        records: list[Record] = []
        if self._gap and self.ticks:
            self.seconds += time.monotonic() - self._frame_at
            frames = [*Stream().feed(note(wall_time=time.time(), gap=self._gap))[0], *frames]
        self._gap = ""
        for frame in frames:
            records += self._decoder.feed(frame)
        if self.file and self._decoder.session:
            self.file.write(frames, self._decoder.session)
        return records
