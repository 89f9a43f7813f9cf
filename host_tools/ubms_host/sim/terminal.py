"""A PC at the other end of a simulated board's USB cable, in the board's own time."""

from collections.abc import Callable

from ubms_host.device.link import CONSOLE_PROMPT
from ubms_host.device.stream import START, STOP, Stream
from ubms_host.errors import UbmsError
from ubms_host.sim.serial_port import Simulated

_TURN_S = 0.002  # about the time in which a PC answers a USB packet
_LISTEN_S = 0.02


class Terminal:
    def __init__(self, board: Simulated) -> None:
        self.recording = bytearray()  # as `ubms log` would write it
        self._board = board
        self._stream: Stream | None = None

    def wait_for(self, ending: bytes, patience_s: float = 10) -> bytes:
        heard = b""
        for _ in range(round(patience_s / _LISTEN_S)):
            self._board.run(_LISTEN_S)
            heard += self._board.read()
            if ending in heard:
                return heard
        raise UbmsError(f"the board did not say {ending!r} in {patience_s:g} s. It said {heard[-1000:]!r}")

    def ask(self, command: str) -> str:
        """The console's answer, without its echo and its prompt."""
        self._board.read()
        self._board.write(command.encode() + b"\r")
        heard = self.wait_for(b"\r\n" + CONSOLE_PROMPT).decode(errors="replace").replace("\r\n", "\n")
        return heard.partition(command + "\n")[2].rpartition("\n")[0]

    def record(self, seconds: float, until: Callable[[], object] = lambda: False) -> None:
        """Start recording, or go on with it, for that long at most."""
        if self._stream is None:
            self._stream = Stream()
            self._board.write(START)
        for _ in range(round(seconds / _TURN_S)):
            self._board.run(_TURN_S)
            frames, answer = self._stream.feed(self._board.read())
            self._board.write(answer)
            self.recording += b"".join(frame.encode() for frame in frames)
            if until():
                return

    def stop_recording(self) -> None:
        self._board.write(STOP)
        self.record(0.5)
        self._stream = None
