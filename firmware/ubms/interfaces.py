"""What each port's driver offers the rest of the firmware. Only the type checker reads this."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array
    from typing import Protocol

    class Usb(Protocol):
        """The console's port. Nothing here blocks, except `wait`."""

        def read(self) -> int:
            """The next byte, or -1."""

        def wait(self, timeout_ms: int) -> None:
            """Sleep until there is a byte to read, or for that long."""

        def send(self, buffer: bytearray, start: int, end: int) -> int:
            """Send what fits of that part of the buffer, and return how much did."""

        def acknowledge(self, token: int) -> None:
            """The host has read up to a frame whose CRC gives this token."""

    class Source(Protocol):
        """A record's bytes: an open file, or the like."""

        def seek(self, __offset: int, __whence: int = 0) -> int: ...

        def readinto(self, __buffer: memoryview) -> int: ...

    class Storage(Protocol):
        """Holds one saved state. A write that is cut short leaves the old one."""

        def read(self) -> "bytes | None":
            """None if nothing was ever saved."""

        def write(self, pieces: "list[bytes | array[int]]") -> None: ...

    class Gate(Protocol):
        """One PWM output."""

        def drive(self, duty: int) -> None:
            """Switch at this duty, in ten-thousandths."""

        def release(self) -> None:
            """Stop switching, and leave the pin a low output."""
