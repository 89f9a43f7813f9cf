"""The console's terminal side: line editing, and replies that go out as the host takes them.

While a host records, text travels in TEXT frames, and the host acknowledges each frame with the low
seven bits of its CRC's four bytes, each with the top bit set, and then the byte 06.
"""

from io import BytesIO

from ubms import heap
from ubms.link.outbox import PAYLOAD, TEXT
from ubms.link.recorder import Recorder
from ubms.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from ubms.interfaces import Usb
    from ubms.link.commands import Reply

PROMPT = b"ubms> "
HOST_GONE_MS = const(10_000)  # with no acknowledgement, recording ends and the console is plain again

_KEPT_MS = const(2000)  # the commands stay loaded for this long after a reply
_LOAD_MS = const(100)  # twice what a part of the commands takes to load
_COLLECT_MS = const(45)
_LONGEST_LINE = const(80)
_TYPE_AHEAD = const(64)
_CTRL_C = const(3)
_ACK = const(6)
_BACKSPACE = const(8)
_LF = const(10)
_CR = const(13)
_ESCAPE = const(27)
_DELETE = const(127)


class Console:
    def __init__(self, usb: "Usb", recorder: Recorder, answer: "Callable[[str], Reply]") -> None:
        self._usb = usb
        self._recorder = recorder
        self._outbox = recorder.outbox
        self._answer = answer
        self._line = bytearray(_LONGEST_LINE)
        self._length = 0  # one more than the line holds marks a line that is too long
        self._last_line = b""
        self._last_byte = 0
        self._in_escape = False
        self._token = 0
        self._not_ascii = False
        self._silent_ms = 0
        self._typed = bytearray(_TYPE_AHEAD)  # ahead of the console, while a reply goes out
        self._typed_first = self._typed_count = 0
        self._entered = False  # the last line has yet to be answered
        self._reply: "Reply | None" = None
        self._awaits_tick = False
        self._kept_ms = self._parts_loaded = 0
        self._littered = False  # it has allocated since it last collected

    def begin(self, elapsed_ms: int, left_ms: int) -> None:
        """Call after each tick. What takes long is done here, while there is the most time for it."""
        self._awaits_tick = False
        self._silent_ms = self._silent_ms + elapsed_ms if self._recorder.on else 0
        if self._silent_ms > HOST_GONE_MS:
            self._recorder.stop()
        if self._entered:
            for _ in range(max(left_ms // _LOAD_MS, 1)):
                if self._entered:
                    self._begin_reply()
            return
        if self._kept_ms and not self._reply:
            self._kept_ms -= elapsed_ms
            if self._kept_ms <= 0:
                self._unload()
        if self._littered and left_ms > _COLLECT_MS:
            self._littered = False
            heap.collect()

    def serve(self, may_allocate: bool) -> bool:
        """Do one small thing, and say whether there was one to do."""
        outbox = self._outbox
        if outbox.queued and outbox.send(self._usb):
            return True
        if self._listen():
            return True
        if may_allocate and not self._awaits_tick and self._recorder.has_room():
            if self._reply:
                self._continue_reply(self._reply)
                return True
            if self._typed_count:
                byte = self._typed[self._typed_first]
                self._typed_first = (self._typed_first + 1) % _TYPE_AHEAD
                self._typed_count -= 1
                self._edit(byte)
                return True
        return self._recorder.refill()

    def rest(self, left_ms: int) -> None:
        """Sleep until the host sends something, or may have made room."""
        self._usb.wait(min(left_ms, 2) if self._outbox.queued else left_ms)

    def _listen(self) -> bool:
        """Acknowledgements act at once. Typing waits its turn, and in the port while there is no room."""
        full = self._typed_count >= _TYPE_AHEAD - 1
        byte = -1 if full and not self._recorder.on else self._usb.read()
        if byte >= 0x80:
            self._token = (self._token & 0x1FFFFF) << 7 | byte & 0x7F
            self._not_ascii = True
        elif byte == _ACK:
            self._not_ascii = False
            self._silent_ms = 0
            self._usb.acknowledge(self._token)
        elif byte < 0:
            return False
        else:
            if self._not_ascii:  # no acknowledgement; to drop it would turn a pasted minus into a plus
                self._not_ascii = False
                self._queue(ord("?"))
            self._queue(byte)
        return True

    def _queue(self, byte: int) -> None:
        if self._typed_count == _TYPE_AHEAD:
            self._typed[self._typed_first - 1] = _CTRL_C  # part of a line is lost, so drop all of it
        else:
            self._typed[(self._typed_first + self._typed_count) % _TYPE_AHEAD] = byte
            self._typed_count += 1

    def _edit(self, byte: int) -> None:
        after = self._last_byte
        self._last_byte = byte
        if byte == _CTRL_C:
            self._length = 0
            self._in_escape = False
            self._say(b"^C\r\nProtection keeps running. For a plain REPL, type `maintenance`.\r\n" + PROMPT)
        elif byte == _CR or (byte == _LF and after != _CR):
            self._enter()
        elif byte == _ESCAPE:
            self._in_escape = True
        elif self._in_escape:
            self._in_escape = byte < 64 or (after == _ESCAPE and byte in b"[O")
            if byte == ord("A") and not self._in_escape:  # the up arrow recalls the last line
                self._length = len(self._last_line)
                self._line[: self._length] = self._last_line
                self._say(b"\r\x1b[K" + PROMPT + self._last_line)
        elif byte in (_BACKSPACE, _DELETE):
            if 0 < self._length <= _LONGEST_LINE:
                self._length -= 1
                self._say(b"\b \b")
        elif byte >= ord(" "):
            if self._length < _LONGEST_LINE:
                self._line[self._length] = byte
                self._say(bytes((byte,)))
            self._length = min(self._length + 1, _LONGEST_LINE + 1)

    def _enter(self) -> None:
        self._say(b"\r\n")
        if self._length > _LONGEST_LINE:
            self._reply = iter(("That line is too long.",))
        else:
            line = bytes(self._line[: self._length])
            self._last_line = line or self._last_line
            self._reply = iter(())
            self._entered = bool(line)
            if line and self._kept_ms:
                self._begin_reply()
            self._awaits_tick = self._entered
        self._length = 0
        self._in_escape = False

    def _begin_reply(self) -> None:
        """Or load one more part of the commands from flash. Protection goes on if that fails."""
        try:
            if self._parts_loaded < len(heap.command_parts()):
                __import__(heap.command_parts()[self._parts_loaded])
                self._parts_loaded += 1
                self._awaits_tick = True
                return
            self._reply = self._answer(self._last_line.decode())
            self._kept_ms = _KEPT_MS
        except Exception as error:
            self._reply = iter((f"The commands do not load ({error!r}). Hold the strap pin and flash.",))
            self._unload()
        self._entered = self._awaits_tick = False

    def _unload(self) -> None:
        self._kept_ms = self._parts_loaded = 0
        self._littered = True
        heap.unload()

    def _continue_reply(self, reply: "Reply") -> None:
        try:
            for line in reply:
                if line is None:
                    self._awaits_tick = True
                else:
                    self._say(line.encode()[: PAYLOAD - 2] + b"\r\n")
                return
        except Exception as error:  # no reply is worth the pack's protection
            self._reply = iter((f"The command failed ({error!r}).",))
            return
        self._reply = None
        self._say(PROMPT)

    def _say(self, text: bytes) -> None:
        self._littered = True
        if self._recorder.on:
            self._outbox.put(TEXT, BytesIO(text), len(text))
        else:
            self._outbox.put_plain(text)
