"""The USB serial port, with the ways in which it blocks: `sys.stdin`, `sys.stdout` and `select`."""

from collections.abc import Callable
from math import inf
from typing import Any

from ubms_host.sim.chips.buses import Buffer
from ubms_host.sim.chips.clock import Clock

POLLIN, POLLOUT = 1, 4
_BLOCKS_FOR_S = 0.5
_WAIT_STEP_S = 0.005
_CTRL_C = 3


class Cable:
    """Both ends' buffers. The host's end outlasts the board's resets."""

    def __init__(self, buffer_bytes: int) -> None:
        self.to_board = bytearray()
        self.to_host = bytearray()
        self.interrupt_byte = _CTRL_C
        self.interrupted = False
        self.blocked_s = 0.0  # how long writes have held the firmware up
        self._buffer_bytes = buffer_bytes
        self._buffered = bytearray()
        self._host_reads = True

    @property
    def host_reads(self) -> bool:
        return self._host_reads

    @host_reads.setter
    def host_reads(self, reads: bool) -> None:
        self._host_reads = reads
        self.offer(b"")

    @property
    def room(self) -> int:
        return self._buffer_bytes - len(self._buffered)

    def offer(self, data: bytes) -> int:
        """Take what fits in the board's buffer, and say how much that was."""
        taken = data[: self.room]
        self._buffered += taken
        if self._host_reads:
            self.to_host += self._buffered
            self._buffered.clear()
        return len(taken)

    def type(self, data: bytes) -> None:
        if self.interrupt_byte >= 0 and self.interrupt_byte in data:
            self.interrupted = True
            self.to_board.clear()
            data = data.rpartition(bytes([self.interrupt_byte]))[2]
        self.to_board += data

    def take(self, count: int) -> bytes:
        taken = bytes(self.to_board[:count])
        del self.to_board[:count]
        return taken

    def unplug(self) -> None:
        self.to_board.clear()
        self._buffered.clear()
        self.interrupted = False


def part_of(data: Buffer | str, span: tuple[int, ...]) -> bytes:
    """A MicroPython stream's `write` also takes a length, or an offset and a length."""
    whole = data.encode() if isinstance(data, str) else bytes(data)
    if len(span) == 2:
        return whole[span[0] :][: span[1]]
    return whole[: span[0]] if span else whole


class Stdio:
    """Standard input or output. Without `cooked` it is their `.buffer`."""

    def __init__(self, cable: Cable, spend: Callable[[float], None], drops: bool, cooked: bool) -> None:
        self._cable, self._spend, self._drops, self._cooked = cable, spend, drops, cooked
        if cooked:
            self.buffer = Stdio(cable, spend, drops, False)

    def write(self, data: Buffer | str, *span: int) -> int:
        """When the buffer stays full, stm32 gives up on a byte after half a second, and rp2 on all the rest.

        On rp2 a write that got some bytes out is then tried once more.
        """
        self._spend(0)
        asked = part_of(data, span)
        left = asked.replace(b"\n", b"\r\n") if self._cooked else asked
        waited_s, patience_s = 0.0, _BLOCKS_FOR_S
        while left:
            if taken := self._cable.offer(left):
                left, waited_s = left[taken:], 0.0
                patience_s = _BLOCKS_FOR_S * (2 if self._drops else 1)
            elif waited_s < patience_s:
                self._spend(_WAIT_STEP_S)
                self._cable.blocked_s += _WAIT_STEP_S
                waited_s += _WAIT_STEP_S
            elif self._drops:
                break
            else:
                left, waited_s = left[1:], 0.0
        return len(asked)

    def read(self, count: int) -> bytes | str:
        """It waits for all that was asked."""
        self._spend(0)
        while len(self._cable.to_board) < count:
            self._spend(_WAIT_STEP_S)
        data = self._cable.take(count)
        return data.replace(b"\r", b"\n").decode(errors="replace") if self._cooked else data

    def readline(self) -> str:
        line = ""
        while not line.endswith("\n"):
            line += str(self.read(1))
        return line

    def readinto(self, buffer: Buffer, count: int | None = None) -> int:
        view = memoryview(buffer).cast("B")[:count]
        data = self.read(len(view))
        view[:] = data.encode() if isinstance(data, str) else data
        return len(view)


class Poll:
    """`select.poll()`. Every stream that can be registered here is the one USB port."""

    def __init__(self, cable: Cable, spend: Callable[[float], None], clock: Clock) -> None:
        self._cable, self._spend, self._clock = cable, spend, clock
        self._masks: dict[Any, int] = {}

    def register(self, stream: object, mask: int = POLLIN | POLLOUT) -> None:
        self._masks[stream] = mask

    def poll(self, timeout_ms: int = -1) -> list[tuple[Any, int]]:
        self._spend(0)
        clock = self._clock
        end = inf if timeout_ms < 0 else clock.now + timeout_ms / 1000
        while True:
            events = POLLIN * bool(self._cable.to_board) | POLLOUT * bool(self._cable.room)
            ready = [(stream, mask & events) for stream, mask in self._masks.items() if mask & events]
            if ready or clock.now >= end:
                return ready
            self._spend(min(end, clock.alarm_at) - clock.now)  # the host acts only at the alarm

    def ipoll(self, timeout_ms: int = -1) -> Any:
        """An iterator, which is true even when it is empty."""
        return iter(self.poll(timeout_ms))
