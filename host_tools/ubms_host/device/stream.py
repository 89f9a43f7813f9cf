"""The host's side of the console's `record` command. It does no I/O."""

from ubms.link.outbox import TAIL
from ubms_host.replay.frames import Frame, FrameReader

START = b"\rrecord on\r"
STOP = b"\rrecord off\r"
_ACK = b"\x06"


class Stream:
    """Send START, then hand `feed` all that arrives and send back what it answers.

    A board that hears no answer for ten seconds stops recording; so does one that restarts.
    """

    def __init__(self) -> None:
        self._reader = FrameReader()

    def feed(self, data: bytes) -> tuple[list[Frame], bytes]:
        """The whole frames so far, and the acknowledgement of the last of them."""
        frames = self._reader.feed(data)
        if not frames:
            return frames, b""
        return frames, bytes(byte | 0x80 for byte in frames[-1].encode()[-TAIL:]) + _ACK
