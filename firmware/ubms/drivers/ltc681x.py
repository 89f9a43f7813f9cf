"""A daisy chain of LTC6804, 6811, 6812 or 6813 on the bus: waking it, commands, reads and writes.

A set of devices is a mask, with bit 0 for the one nearest the MCU. Nothing here allocates after
`__init__`.
"""

from ubms.drivers.pec import make_shares, pec, seal, unseal
from ubms.viper import const, micropython, ptr16, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Protocol

    class Spi(Protocol):
        def write(self, __data: bytearray) -> object: ...
        def write_readinto(self, __data: bytearray, __reply: bytearray) -> object: ...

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

# Register groups, three words each, in the order in which `Chain.words` keeps them for each device.
CELLS = const(0)
AUX = const(6)
STATUS = const(10)
CONFIG = const(12)
WORDS = const(42)
READS = (0x04, 0x06, 0x08, 0x0A, 0x09, 0x0B, 0x0C, 0x0E, 0x0D, 0x0F, 0x10, 0x12, 0x02, 0x26)

# The data sheets' limits, each with a margin
_READY_US = const(12)  # for a port to start, when its core is awake
_WAKE_US = const(420)  # and when it is asleep
_STILL_READY_US = const(3800)  # a silent port shuts down after 4.3 to 6.7 ms
_ALL_IDLE_US = const(7000)
_MAY_SLEEP_US = const(1_500_000)  # the watchdog takes 1.8 to 2.2 s
_KEEP_READY_US = const(3000)

_RETRIES = const(6)  # in one job, so that a bad cable cannot take up the tick


def command(code: int, mode: int = 0, pattern: int = 0) -> bytearray:
    code += (mode << 7) + (pattern << 5)
    frame = bytearray((code >> 8, code & 0xFF, 0, 0))
    check = pec(frame, 2)
    frame[2], frame[3] = check >> 8, check & 0xFF
    return frame


class Chain:
    def __init__(self, devices: int, spi: "Spi", cs: "Select", clock: "Clock") -> None:
        self.devices = devices
        self.everyone = (1 << devices) - 1
        self.words = zeros("H", WORDS * devices)
        self.silent = 0  # devices that gave no good reply, however often asked, since `begin`
        self.errors = 0  # refused replies; whoever reports them resets it
        self.clock = clock
        self._spi = spi
        self._cs = cs
        self._shares = make_shares()
        self._reads = [command(code) + b"\xff" * (8 * devices) for code in READS]
        self._reply = bytearray(4 + 8 * devices)
        self._retries = 0
        self._heard_us = clock.ticks_us()

    @micropython.native
    def begin(self) -> None:
        """Start a job: wake the chain in the quickest sure way, and give every device a new chance."""
        self.silent = 0
        self._retries = _RETRIES
        clock = self.clock
        silence_us = clock.ticks_diff(clock.ticks_us(), self._heard_us)
        if silence_us < 0 or silence_us > _MAY_SLEEP_US:
            self.wake()
        elif silence_us > _ALL_IDLE_US:
            self._pulse(1, _READY_US * self.devices)
        elif silence_us > _STILL_READY_US:
            # A port that is still ready does not pass a wake-up on, so each needs its own.
            self._pulse(self.devices, _READY_US)

    def wake(self) -> None:
        """Wake the chain from any state."""
        self._pulse(self.devices, _WAKE_US)

    @micropython.native
    def _pulse(self, count: int, spacing_us: int) -> None:
        cs = self._cs
        clock = self.clock
        for _ in range(count):
            cs(0)
            cs(1)
            clock.sleep_us(spacing_us)

    @micropython.native
    def wait(self, wait_us: int) -> None:
        """Let time pass, and keep the ports from shutting down meanwhile."""
        while wait_us > _KEEP_READY_US:
            self.clock.sleep_us(_KEEP_READY_US)
            self._pulse(1, 0)
            wait_us -= _KEEP_READY_US
        if wait_us > 0:
            self.clock.sleep_us(wait_us)

    @micropython.native
    def send(self, frame: bytearray, wait_us: int) -> None:
        """Nothing acknowledges a command or a write: only a later read shows that it arrived."""
        cs = self._cs
        cs(0)
        self._spi.write(frame)
        cs(1)
        if wait_us:
            self.wait(wait_us)

    @micropython.native
    def write(self, frame: bytearray) -> None:
        """Seal and send a command with a block for each device, the farthest first."""
        seal(frame, self._shares, self.devices)
        self.send(frame, 0)
        self._heard_us = self.clock.ticks_us()

    @micropython.native
    def read(self, first: int, count: int, words: ptr16) -> None:
        """Read `count` register groups into `words`. What a silent device owes is stored as 0xFFFF."""
        cs = self._cs
        spi = self._spi
        reply = self._reply
        shares = self._shares
        for group in range(first, first + count):
            cs(0)
            spi.write_readinto(self._reads[group], reply)
            cs(1)
            refused = unseal(reply, shares, words, 3 * group, self.everyone)
            if refused:
                self._read_again(group, words, refused & ~self.silent)
        self._heard_us = self.clock.ticks_us()

    def _read_again(self, group: int, words: ptr16, refused: int) -> None:
        """Noise needs only a second try; an idle port a short wake-up, and a sleeping one a long one."""
        for spacing_us in (_READY_US, _WAKE_US):
            if not refused or not self._retries:
                break
            self.errors += 1
            self._retries -= 1
            self._pulse(self.devices, spacing_us)
            self._cs(0)
            self._spi.write_readinto(self._reads[group], self._reply)
            self._cs(1)
            refused = unseal(self._reply, self._shares, words, 3 * group, refused)
        if refused:
            self.errors += 1
            self.silent |= refused
