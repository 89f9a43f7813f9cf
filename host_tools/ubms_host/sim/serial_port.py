"""A simulated board behind a pseudo-terminal, so that any serial program can talk to it."""

import os
import select
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol, Self

from ubms_host.background import Background
from ubms_host.errors import UbmsError

_STEP_S = 0.01
_MOST_BEHIND_S = 0.1  # a board that fell behind does not race to catch up
_BUFFER_BYTES = 4096


class Simulated(Protocol):
    host_reads: bool

    @property
    def unsent(self) -> int: ...
    def run(self, seconds: float) -> None: ...
    def write(self, data: bytes) -> None: ...
    def read(self) -> bytes: ...


class SerialPort:
    """Call `serve`, or use it in a `with` block, where a thread runs the board until the block ends.

    `speed` is the most simulated seconds for each real one. `after_step` may change the simulated world,
    and nothing else may while the thread runs.
    """

    def __init__(
        self, board: Simulated, speed: float = 1.0, after_step: Callable[[], object] = lambda: None
    ) -> None:
        try:
            import pty
            import tty
        except ImportError as error:
            raise UbmsError("a simulated serial port needs Linux, macOS or WSL.") from error
        self._board, self._speed, self._after_step = board, speed, after_step
        # Holding the far end open keeps the terminal raw between one program and the next.
        self._near, self._far = pty.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.name = os.ttyname(self._far)
        self._backlog = bytearray()
        self._background = Background(self.serve)

    def __enter__(self) -> Self:
        self._background.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._background.stop()
        self.close()
        self._background.check()

    def close(self) -> None:
        os.close(self._near)
        os.close(self._far)

    def serve(self, until: Callable[[], object] = lambda: False) -> None:
        due = time.monotonic()
        while not until():
            self._board.run(_STEP_S)
            self._after_step()
            self._send()
            due = max(due + _STEP_S / self._speed, time.monotonic() - _MOST_BEHIND_S)
            self._receive()
            time.sleep(max(due - time.monotonic(), 0))

    def _send(self) -> None:
        """When nobody reads the terminal it fills, and the board finds its USB port full too."""
        self._backlog += self._board.read()
        if self._backlog:
            with suppress(BlockingIOError):
                del self._backlog[: os.write(self._near, self._backlog)]
        self._board.host_reads = len(self._backlog) < _BUFFER_BYTES

    def _receive(self) -> None:
        if self._board.unsent < _BUFFER_BYTES and select.select([self._near], [], [], 0)[0]:
            self._board.write(os.read(self._near, _BUFFER_BYTES))
