"""Running code on a board and handling its files, through mpremote's raw-REPL transport."""

import ast
import base64
import errno
import io
import struct
import zlib
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from typing import Any, NamedTuple

from mpremote.transport import TransportError
from mpremote.transport_serial import SerialTransport

from ubms_host.device.link import Disconnected
from ubms_host.device.ports import Port
from ubms_host.errors import UbmsError
from ubms_host.wording import printable

CHUNK_BYTES = 3072

# Paths are relative: an STM32 starts in /flash.
_FILE_TOOLS = """\
import os
from binascii import a2b_base64, crc32
def mark(path):
    size = crc = 0
    with open(path, 'rb') as file:
        while True:
            block = file.read(1024)
            if not block:
                return size, crc
            size += len(block)
            crc = crc32(block, crc)
def walk(folder):
    for entry in os.ilistdir(folder):
        path = folder + '/' + entry[0]
        if entry[1] & 0x4000:
            yield path, None
            yield from walk(path)
        else:
            yield path, mark(path)
"""


class Mark(NamedTuple):
    """What tells one content from another."""

    size: int
    crc: int

    @classmethod
    def of(cls, content: bytes) -> "Mark":
        return cls(len(content), zlib.crc32(content))


class BoardError(UbmsError):
    """Code on the board raised an exception."""

    def __init__(self, traceback: str) -> None:
        *places, self.cause = printable(traceback).strip().splitlines() or [""]
        place = f" ({places[-1].strip()})" if places and "<stdin>" not in places[-1] else ""
        super().__init__(f"the board reported {self.cause}{place}.")

    @property
    def no_space(self) -> bool:
        return "ENOSPC" in self.cause or self.cause == f"OSError: {errno.ENOSPC}"


class _PatientTransport(SerialTransport):  # type: ignore[misc]
    """mpremote gives a board ten seconds, and on some reads for ever. This gives it the port's time-out."""

    def read_until(self, min_num_bytes: int, ending: bytes, *_: object, **__: object) -> bytes:
        heard = bytearray()
        while not heard.endswith(ending):
            byte = self.serial.read(1)
            if not byte:
                raise TransportError("it went silent")
            heard += byte
        return bytes(heard)


class Repl:
    """The raw REPL of a board that is at MicroPython's prompt, after a soft reset has emptied its heap."""

    def __init__(self, port: Port, patience_s: float) -> None:
        self._port = port
        self._transport = self._talk(_PatientTransport, port.located())
        self._transport.serial.timeout = self._transport.serial.write_timeout = patience_s
        try:
            self._talk(self._transport.enter_raw_repl)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with suppress(OSError):
            self._transport.serial.close()

    def run(self, code: str) -> str:
        output, traceback = self._talk(self._transport.exec_raw, code)
        if traceback:
            raise BoardError(traceback.decode(errors="replace"))
        return str(output.decode(errors="replace"))

    def value(self, expression: str) -> Any:
        output = self.run(f"print(repr({expression}))").strip()
        try:
            return ast.literal_eval(output.rpartition("\n")[2])
        except (SyntaxError, ValueError) as error:
            raise UbmsError(
                f"{self._port}: the board's answer was garbled. Reset it and try again."
            ) from error

    def reset(self) -> None:
        """A hard reset. The port vanishes with it, at times before the board has acknowledged."""
        with suppress(Disconnected):
            self._talk(
                self._transport.exec_raw_no_follow, "import machine, time\ntime.sleep_ms(50)\nmachine.reset()"
            )
        self.close()

    def _talk(self, function: Callable[..., Any], *arguments: object) -> Any:
        try:
            with redirect_stdout(io.StringIO()):  # mpremote prints what it did not expect
                return function(*arguments)
        except (OSError, TransportError, struct.error) as error:
            raise Disconnected(
                f"{self._port}: the board stopped answering. Check the cable; "
                "if it keeps resetting, hold its maintenance strap to ground."
            ) from error


class Files:
    """The board's filesystem."""

    def __init__(self, repl: Repl) -> None:
        self._repl = repl
        repl.run(_FILE_TOOLS)

    def names(self) -> list[str]:
        return list(self._repl.value("os.listdir()"))

    def mark(self, path: str) -> Mark:
        return Mark(*self._repl.value(f"mark({path!r})"))

    def tree(self, folder: str) -> dict[str, Mark | None]:
        """All that is under a folder. A folder has no mark."""
        return {path: mark and Mark(*mark) for path, mark in self._repl.value(f"list(walk({folder!r}))")}

    def space(self) -> tuple[int, int]:
        """The size of a block, and how many are free."""
        status = self._repl.value("os.statvfs(os.getcwd())")
        return status[0], status[3]

    def read(self, path: str) -> bytes:
        self._repl.run(f"from binascii import b2a_base64\nfile = open({path!r}, 'rb')")
        content = b""
        while chunk := base64.b64decode(self._repl.value(f"b2a_base64(file.read({CHUNK_BYTES}))")):
            content += chunk
        self._repl.run("file.close()")
        return content

    def write(self, path: str, content: bytes, sent: Callable[[int], None]) -> Mark:
        """Write a file, and return the mark of what reads back.

        Base64 is half as long as the escaped bytes that mpremote's own copy sends.
        """
        code = f"file = open({path!r}, 'wb')\n"
        for start in range(0, len(content), CHUNK_BYTES):
            chunk = content[start : start + CHUNK_BYTES]
            code += f"file.write(a2b_base64({base64.b64encode(chunk)!r}))\n"
            if len(chunk) == CHUNK_BYTES:
                self._repl.run(code)
                code = ""
            sent(len(chunk))
        self._repl.run(code + "file.close()")
        return self.mark(path)

    def rename(self, old: str, new: str) -> None:
        self._repl.run(f"os.rename({old!r}, {new!r})")

    def remove(self, path: str) -> None:
        self._repl.run(f"os.remove({path!r})")

    def make_folder(self, path: str) -> None:
        self._repl.run(f"os.mkdir({path!r})")

    def remove_folder(self, path: str) -> None:
        self._repl.run(f"os.rmdir({path!r})")

    def sync(self) -> None:
        self._repl.run("os.sync()")
