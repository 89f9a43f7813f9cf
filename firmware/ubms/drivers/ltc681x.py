"""A daisy chain of LTC6804, 6811, 6812 or 6813 on the bus: waking it, commands, reads and writes.

A set of devices is a mask, with bit 0 for the one nearest the MCU. Frames are built once, into
scripts, and replies land where they are used, so running a script copies and allocates nothing.
"""

from array import array

from ubms.drivers.pec import check, make_shares, pec
from ubms.viper import const, micropython, ptr16, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, Protocol, TypeVar

    class Spi(Protocol):
        def write(self, __data: ptr16 | memoryview) -> object: ...
        def write_readinto(self, __data: ptr16 | memoryview, __reply: memoryview) -> object: ...

    class Clock(Protocol):
        def ticks_us(self) -> int: ...
        def ticks_diff(self, __later: int, __earlier: int) -> int: ...
        def sleep_us(self, __us: int) -> None: ...

    Part = TypeVar("Part")
    Select = Callable[[int], object]
    Step = tuple[ptr16 | memoryview | None, memoryview | None, int, int]
    Script = tuple[tuple[Step, ...], int, int]


WRCFGA = const(0x001)
WRCFGB = const(0x024)
UNMUTE = const(0x029)
CLRCELL = const(0x711)
CLRAUX = const(0x712)
CLRSTAT = const(0x713)
DIAGN = const(0x715)

# Conversions of all channels. A mode is added to each, and a pattern to the self-tests.
ADCV = const(0x260)
ADAX = const(0x460)
ADSTAT = const(0x468)
ADOL = const(0x201)
ADOW_DOWN = const(0x228)
ADOW_UP = const(0x268)
CVST = const(0x207)
AXST = const(0x407)
STATST = const(0x40F)
MODE = const(1 << 7)
PATTERN = const(1 << 5)
NORMAL_MODE = const(2 * MODE)  # 7 kHz, or 3 kHz with ADCOPT

# Register groups, in the order in which `Chain.words` keeps their replies
CONFIG = const(0)
STATUS = const(2)
AUX = const(4)
CELLS = const(8)
READS = b"\x02\x26\x10\x12\x0c\x0e\x0d\x0f\x04\x06\x08\x0a\x09\x0b"
_NO_RESULT = const(0xFFFF)
_CLEARED_PEC = const(0x4C66)

# The data sheets' limits, each with a margin
_READY_US = const(12)  # for a port to start, when its core is awake
_WAKE_US = const(420)  # and when it is asleep
_STILL_READY_US = const(3800)  # a silent port shuts down after 4.3 to 6.7 ms
_ALL_IDLE_US = const(7000)
_MAY_SLEEP_US = const(1_500_000)  # the watchdog takes 1.8 to 2.2 s
_KEEP_READY_US = const(3000)

# Retries in one job, so that a bad cable cannot take up the tick. One after a long wake-up counts as four.
# There are enough to wake the chain and then read every group again.
_RETRIES = const(16)
_WAKE_UPS = ((_READY_US, 1), (_WAKE_US, 4))


def command(code: int, blocks: int = 0) -> ptr16:
    """A frame: the command, its PEC, and ones in the place of that many blocks."""
    head = bytes((code >> 8, code & 0xFF))
    return array("H", head + pec(head).to_bytes(2, "little") + b"\xff" * (8 * blocks))


@micropython.viper
def uncleared(at: int, words: ptr16, groups: int, devices: int) -> int:
    """The devices whose reply, in any of these groups, is not a cleared register with its right PEC."""
    found = 0
    end = 0
    while groups:
        at = end + 2
        end = (devices << 2) + at
        if groups & 1:
            while at ^ end:
                if words[at] & words[at + 1] & words[at + 2] ^ _NO_RESULT | words[at + 3] ^ _CLEARED_PEC:
                    found |= 1 << devices - (end - at >> 2)
                at += 4
        groups >>= 1
    return found


class Draft:
    """Builds a script: frames to send in a row.

    A step is a frame, the room for its reply, the wait after it, and that room's bit.
    Nothing acknowledges a command or a write: only a later read shows that it arrived.
    """

    def __init__(self, chain: "Chain") -> None:
        self._steps: "tuple[Step, ...]" = ()
        self._groups = 0  # the rooms that it fills with results, a bit each
        self._proofs = 0  # and those that must hold none
        self._chain = chain

    def send(self, code: int, wait_us: int = 0) -> "Draft":
        self._add(self._chain.frame(code, 0), None, min(wait_us, _KEEP_READY_US), 0)
        return self.wait(wait_us - _KEEP_READY_US)

    def put(self, frame: memoryview) -> "Draft":
        self._steps += ((frame, None, 0, 0),)
        return self

    def wait(self, wait_us: int) -> "Draft":
        """A step with no frame is a bare pulse of chip select, which keeps the ports from shutting down."""
        for left_us in range(wait_us, 0, -_KEEP_READY_US):
            self._add(None, None, min(left_us, _KEEP_READY_US), 0)
        return self

    def read(self, first: int, count: int, into: "int | None" = None) -> "Draft":
        """The replies go to their own groups' room, or to that from `into` on."""
        chain = self._chain
        for k in range(count):
            room = k + (first if into is None else into)
            self._add(chain.frame(READS[first + k], chain.devices), chain.room(room), 0, 1 << room)
            self._groups |= 1 << room
        return self

    def clear(self, group: int, into: int) -> "Draft":
        """Clear all results of this group's kind, and read it back. See `Chain.stale`.

        Without that, a conversion that is lost would leave the old results in place, with a good PEC.
        """
        self.send(CLRCELL if group >= CELLS else CLRAUX if group >= AUX else CLRSTAT).read(group, 1, into)
        self._groups ^= 1 << into
        self._proofs |= 1 << into
        return self

    def script(self) -> "Script":
        return self._steps, self._groups, self._proofs

    def _add(self, frame: "ptr16 | None", reply: "memoryview | None", wait_us: int, bit: int) -> None:
        self._steps += (self._chain.shared((id(frame), wait_us, bit), (frame, reply, wait_us, bit)),)


class Chain:
    def __init__(self, masks: ptr32, chip_channels: int, spi: "Spi", cs: "Select", clock: "Clock") -> None:
        """`masks` has the channels in use on each device."""
        self.devices = devices = len(masks)
        self.channels = bytearray([k for mask in masks for k in range(18) if mask >> k & 1])  # each cell's
        self.ends = zeros("H", devices + 1)  # one past each device's last cell, and then 0
        for device in range(devices):
            self.ends[device] = self.ends[device - 1] + bin(masks[device]).count("1")
        self.everyone = (1 << devices) - 1
        self.words = zeros("H", (CELLS + chip_channels // 3) * (2 + 4 * devices))
        self.silent = 0  # devices that gave no good reply, however often asked, since `begin`
        self.stale = 0  # devices that a script failed to clear; whoever looks resets it first
        self.errors = 0  # refused replies; whoever reports them resets it
        self.shares = make_shares()
        self._spi = spi
        self._cs = cs
        self._sleep_us = clock.sleep_us
        self._ticks_us = clock.ticks_us
        self._ticks_diff = clock.ticks_diff
        self._retries = 0
        self._heard_us = clock.ticks_us()
        self.end_sharing()

    def slot(self, device: int, group: int, result: int) -> int:
        """Where in `words` a result lies. Results count from 0, on through the groups that follow."""
        return (group + result // 3) * (2 + 4 * self.devices) + 2 + 4 * device + result % 3

    def room(self, group: int) -> memoryview:
        size = 2 + 4 * self.devices
        return self.shared(("room", group), memoryview(self.words)[size * group : size * (group + 1)])

    def frame(self, code: int, blocks: int) -> ptr16:
        return self.shared(("frame", code), command(code, blocks))

    def shared(self, key: object, part: "Part") -> "Part":
        """The first part that was given with this key, so that scripts keep one copy between them."""
        first: "Part" = self._parts.setdefault(key, part)
        return first

    def end_sharing(self) -> None:
        """Frees the keys, once the scripts are built."""
        self._parts: "dict[object, Any]" = {}

    def begin(self) -> None:
        """Start a job: see that the chain is awake, and give every device a new chance."""
        self.silent = 0
        self._retries = _RETRIES
        silence_us = self._ticks_diff(self._ticks_us(), self._heard_us)
        if silence_us < 0 or silence_us > _MAY_SLEEP_US:
            self.wake()
        elif silence_us > _STILL_READY_US:
            # One pulse runs the length of the chain only when every port has shut down.
            if silence_us < _ALL_IDLE_US:
                self._sleep_us(_ALL_IDLE_US - silence_us)
            self._cs(0)
            self._cs(1)
            self._sleep_us(_READY_US * self.devices)

    def wake(self, spacing_us: int = _WAKE_US) -> None:
        """Wake the chain from any state. A port that is ready passes no wake-up on, so each gets a pulse."""
        for _ in range(self.devices):
            self._cs(0)
            self._cs(1)
            self._sleep_us(spacing_us)

    @micropython.native
    def run(self, script: "Script") -> None:
        """Replies go to `words`. What a silent device owes is left there as 0xFFFF."""
        cs = self._cs
        spi = self._spi
        steps, groups, proofs = script
        for frame, reply, wait_us, _ in steps:
            cs(0)
            if reply is not None:
                spi.write_readinto(frame, reply)  # type: ignore[arg-type]
            elif frame is not None:
                spi.write(frame)
            cs(1)
            if wait_us:
                self._sleep_us(wait_us)
        self._heard_us = self._ticks_us()
        if groups and (
            check(0, 0, self.words, self.shares, groups, self.devices, 0)
            or (proofs and uncleared(0, self.words, proofs, self.devices))
        ):
            self._read_again(script)

    def _read_again(self, script: "Script") -> None:
        """Noise needs only a second try; an idle port a short wake-up, and a sleeping one a long one."""
        steps, _, proofs = script
        for frame, reply, _, bit in steps:
            refused = self._refused(bit)
            for spacing_us, cost in _WAKE_UPS:
                if not refused or self._retries < cost:
                    break
                self.errors += 1
                self._retries -= cost
                self.wake(spacing_us)
                self._cs(0)
                self._spi.write_readinto(frame, reply)  # type: ignore[arg-type]
                self._cs(1)
                self._heard_us = self._ticks_us()
                refused = self._refused(bit)
            if refused:
                self.errors += 1
                self.silent |= refused
        self.stale |= uncleared(0, self.words, proofs, self.devices)

    def _refused(self, groups: int) -> int:
        return check(0, 0, self.words, self.shares, groups, self.devices, 0) & ~self.silent
