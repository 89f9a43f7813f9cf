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
    from typing import Protocol

    class Spi(Protocol):
        def write(self, __data: ptr16) -> object: ...
        def write_readinto(self, __data: ptr16, __reply: memoryview) -> object: ...

    class Clock(Protocol):
        def ticks_us(self) -> int: ...
        def ticks_diff(self, __later: int, __earlier: int) -> int: ...
        def sleep_us(self, __us: int) -> None: ...

    Select = Callable[[int], object]


WRCFGA = const(0x001)
WRCFGB = const(0x024)
UNMUTE = const(0x029)
CLRCELL = const(0x711)
CLRAUX = const(0x712)
CLRSTAT = const(0x713)
DIAGN = const(0x715)

# Conversions of all channels. Each takes a mode, and the self-tests a pattern.
ADCV = const(0x260)
ADAX = const(0x460)
ADSTAT = const(0x468)
ADOL = const(0x201)
ADOW_DOWN = const(0x228)
ADOW_UP = const(0x268)
CVST = const(0x207)
AXST = const(0x407)
STATST = const(0x40F)
NORMAL_MODE = const(2)  # 7 kHz, or 3 kHz with ADCOPT

# Register groups, in the order in which `Chain.words` keeps their replies
CELLS = const(0)
AUX = const(6)
STATUS = const(10)
CONFIG = const(12)
PULLED_UP = const(14)  # the cells again, for the open-wire test
_CELL_READS = (0x04, 0x06, 0x08, 0x0A, 0x09, 0x0B)
READS = _CELL_READS + (0x0C, 0x0E, 0x0D, 0x0F, 0x10, 0x12, 0x02, 0x26) + _CELL_READS
_GROUP = const(66)  # words: room for a frame of 16 devices

# The data sheets' limits, each with a margin
_READY_US = const(12)  # for a port to start, when its core is awake
_WAKE_US = const(420)  # and when it is asleep
_STILL_READY_US = const(3800)  # a silent port shuts down after 4.3 to 6.7 ms
_ALL_IDLE_US = const(7000)
_MAY_SLEEP_US = const(1_500_000)  # the watchdog takes 1.8 to 2.2 s
_KEEP_READY_US = const(3000)

_RETRIES = const(6)  # in one job, so that a bad cable cannot take up the tick


def command(code: int, mode: int = 0, pattern: int = 0, blocks: int = 0) -> ptr16:
    """A frame: the command, its PEC, and ones in the place of that many blocks."""
    code += (mode << 7) + (pattern << 5)
    head = bytes((code >> 8, code & 0xFF))
    return array("H", head + pec(head).to_bytes(2, "little") + b"\xff" * (8 * blocks))


def slot(device: int, group: int, result: int) -> int:
    """Where in `Chain.words` a result lies. Results count from 0, on through the groups that follow."""
    return (group + result // 3) * _GROUP + 2 + 4 * device + result % 3


class Script:
    """Frames to send in a row. Each step is a frame, the place for its reply, and the wait after it."""

    def __init__(self, chain: "Chain") -> None:
        self.steps: "list[tuple[ptr16 | None, memoryview | None, int]]" = []
        self.groups = bytearray()  # those that it reads
        self.reads = 0
        self._chain = chain

    def send(self, frame: "ptr16 | None", wait_us: int = 0) -> "Script":
        """Nothing acknowledges a command or a write: only a later read shows that it arrived."""
        self.steps.append((frame, None, min(wait_us, _KEEP_READY_US)))
        for left_us in range(wait_us - _KEEP_READY_US, 0, -_KEEP_READY_US):
            self.steps.append((None, None, min(left_us, _KEEP_READY_US)))
        return self

    def wait(self, wait_us: int) -> "Script":
        """A step with no frame is a bare pulse of chip select, which keeps the ports from shutting down."""
        return self.send(None, wait_us) if wait_us > 0 else self

    def read(self, first: int, count: int) -> "Script":
        for group in range(first, first + count):
            self.steps.append(self._chain.read_step(group))
            self.groups.append(group)
        self.reads += count
        return self


class Chain:
    def __init__(self, masks: ptr32, spi: "Spi", cs: "Select", clock: "Clock") -> None:
        """`masks` has the channels in use on each device."""
        self.devices = devices = len(masks)
        self.channels = bytearray()  # each cell's, from 0
        self.ends = zeros("H", devices)  # one past each device's last cell
        for device in range(devices):
            self.channels.extend(bytes(k for k in range(18) if masks[device] >> k & 1))
            self.ends[device] = len(self.channels)
        self.everyone = (1 << devices) - 1
        self.words = zeros("H", _GROUP * len(READS))
        self._shares = make_shares()
        self.silent = 0  # devices that gave no good reply, however often asked, since `begin`
        self.errors = 0  # refused replies; whoever reports them resets it
        self._spi = spi
        self._cs = cs
        self._clock = clock
        self._steps: "dict[int, tuple[ptr16, memoryview, int]]" = {}
        self._refused = zeros("i", len(READS))
        self._group = bytearray(1)
        self._retries = 0
        self._heard_us = clock.ticks_us()

    def read_step(self, group: int) -> "tuple[ptr16, memoryview, int]":
        if group not in self._steps:
            reply = memoryview(self.words)[_GROUP * group : _GROUP * group + 2 + 4 * self.devices]
            twin = self._steps.get(group - PULLED_UP)
            self._steps[group] = (twin[0] if twin else command(READS[group], blocks=self.devices), reply, 0)
        return self._steps[group]

    def seal(self, frame: ptr16) -> None:
        """Give each block of a write its PEC."""
        self._group[0] = 0
        check(frame, self._shares, self._group, 1, self._refused, self.devices, 1)

    def begin(self) -> None:
        """Start a job: see that the chain is awake, and give every device a new chance."""
        self.silent = 0
        self._retries = _RETRIES
        clock = self._clock
        silence_us = clock.ticks_diff(clock.ticks_us(), self._heard_us)
        if silence_us < 0 or silence_us > _MAY_SLEEP_US:
            self.wake()
        elif silence_us > _STILL_READY_US:
            # One pulse runs the length of the chain only when every port has shut down.
            if silence_us < _ALL_IDLE_US:
                clock.sleep_us(_ALL_IDLE_US - silence_us)
            self._pulse(1, _READY_US * self.devices)

    def wake(self) -> None:
        """Wake the chain from any state. A port that is ready passes no wake-up on, so each gets a pulse."""
        self._pulse(self.devices, _WAKE_US)

    @micropython.native
    def run(self, script: Script) -> None:
        """Replies go to `words`. What a silent device owes is left there as 0xFFFF."""
        cs = self._cs
        spi = self._spi
        clock = self._clock
        for frame, reply, wait_us in script.steps:
            cs(0)
            if frame is None:
                pass
            elif reply is None:
                spi.write(frame)
            else:
                spi.write_readinto(frame, reply)
            cs(1)
            if wait_us:
                clock.sleep_us(wait_us)
        self._heard_us = clock.ticks_us()
        reads = script.reads
        if reads and check(self.words, self._shares, script.groups, reads, self._refused, self.devices, 0):
            for group in script.groups:
                self._read_again(group)

    def _read_again(self, group: int) -> None:
        """Noise needs only a second try; an idle port a short wake-up, and a sleeping one a long one."""
        frame, reply, _ = self._steps[group]
        self._group[0] = group
        refused = self._refused[group] & ~self.silent
        for spacing_us in (_READY_US, _WAKE_US):
            if not refused or not self._retries:
                break
            self.errors += 1
            self._retries -= 1
            self._pulse(self.devices, spacing_us)
            self._cs(0)
            self._spi.write_readinto(frame, reply)
            self._cs(1)
            refused = check(self.words, self._shares, self._group, 1, self._refused, self.devices, 0)
            refused &= ~self.silent
        if refused:
            self.errors += 1
            self.silent |= refused

    def _pulse(self, count: int, spacing_us: int) -> None:
        for _ in range(count):
            self._cs(0)
            self._cs(1)
            self._clock.sleep_us(spacing_us)
