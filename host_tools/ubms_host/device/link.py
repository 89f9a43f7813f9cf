"""A connection to a board that outlasts its resets, and the console's questions and answers."""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import serial

from ubms_host.device.ports import Port
from ubms_host.errors import UbmsError
from ubms_host.wording import printable

CONSOLE_PROMPT = b"ubms> "
REPL_PROMPT = b">>> "
NO_REPL = b"MicroPython's prompt is not simulated here."  # from a board on CPython or the unix port
# A board answers in milliseconds. These leave room for an emulated one on a busy machine.
FIRST_ANSWER_S = 30.0
PATIENCE_S = 180.0
POLL_S = 0.05
REPEAT_S = 2.0

_KEPT_BYTES = 1 << 16
_VERSION = re.compile(rb"^ubms (\d\S*) ([^\r\n]+) (\w+)\r?\n", re.MULTILINE)


class Disconnected(UbmsError):
    """The port went away: an unplug, or a reset."""


@dataclass(frozen=True)
class Identity:
    version: str
    board: str
    checksum: str


class Link:
    def __init__(self, port: Port, timeout_s: float | None = None) -> None:
        self.port = port
        self.first_answer_s = timeout_s or FIRST_ANSWER_S
        self.patience_s = timeout_s or PATIENCE_S
        self.gone = False  # for good
        self._serial: serial.Serial | None = None

    def __enter__(self) -> Self:
        self.open()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def open(self) -> serial.Serial:
        if self.gone:
            raise Disconnected(f"{self.port} has closed.")
        if self._serial is None:
            opened = self.port.open()
            opened.timeout, opened.write_timeout = POLL_S, self.patience_s
            self._serial = opened
        return self._serial

    def close(self) -> None:
        if self._serial is not None:
            with suppress(OSError):
                self._serial.close()
            self._serial = None

    def exchange(self, data: bytes = b"") -> bytes:
        """Send, then return what has come or comes within POLL_S. Opens the port again if it was lost."""
        try:
            opened = self.open()
            if data:
                opened.write(data)
            return opened.read(opened.in_waiting or 1)
        except (OSError, UbmsError) as error:
            # Holding a dead port open would make the board come back under another name.
            self.close()
            self.gone = not self.port.can_return
            raise Disconnected(f"{self.port}: the connection was lost. Check the cable.") from error

    def listen(
        self, send: bytes, enough: Callable[[bytes], object], seconds: float, repeat: bool = False
    ) -> bytes:
        """Send, and return what was heard once it is enough or the time is up. Waits through a reset."""
        heard = b""
        send_at = time.monotonic()
        deadline = send_at + seconds
        pause_s = REPEAT_S
        while not enough(heard) and (now := time.monotonic()) < deadline:
            due = now >= send_at
            try:
                heard = (heard + self.exchange(send if due else b""))[-_KEPT_BYTES:]
            except Disconnected:
                if self.gone:
                    raise
                time.sleep(POLL_S)
                continue
            if due:
                send_at = now + pause_s if repeat else deadline
                pause_s = min(1.5 * pause_s, 10 * REPEAT_S)  # a slow board should not wake to a long queue
        return heard

    def ask(self, command: str) -> str:
        """The console's answer. Its echo of the command tells that from what came before."""
        answer = re.compile(re.escape(command.encode()) + rb"\r?\n(.*?)" + CONSOLE_PROMPT, re.DOTALL)
        found = answer.search(self.listen(command.encode() + b"\r", answer.search, self.patience_s))
        if found is None:
            raise UbmsError(f"{self.port}: the board did not answer `{command}`. Reset it and try again.")
        return printable(found[1].decode(errors="replace")).strip()

    def identify(self, seconds: float, interrupt: bool = False) -> Identity | None:
        """Who answers: ubms, or (None) MicroPython's own prompt.

        `interrupt` stops any other program and leaves a raw REPL. The running firmware only prints a hint.
        """
        greeting = (b"\x03\x03\x02" if interrupt else b"") + b"\rrecord off\rversion\r"
        heard = self.listen(
            greeting, lambda got: _VERSION.search(got) or REPL_PROMPT in got, seconds, repeat=True
        )
        if found := _VERSION.search(heard):
            return Identity(*(printable(word.decode(errors="replace")) for word in found.groups()))
        if REPL_PROMPT in heard:
            return None
        last = printable(heard.decode(errors="replace")).strip().rpartition("\n")[2][-100:]
        raise UbmsError(
            f"{self.port}: no answer from ubms or MicroPython in {seconds:g} s"
            + (f' (last heard: "{last}")' if last else "")
            + ". Check that this is the board's port and that it has MicroPython, then reset it."
        )
