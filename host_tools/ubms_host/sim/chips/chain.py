"""A daisy chain of LTC681x as the MCU's SPI port sees it: wake-up, framing and chain order."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from math import inf

from ubms_host.sim.chips.clock import Clock
from ubms_host.sim.chips.datasheet import Command, Unconfirmed, commands
from ubms_host.sim.chips.ltc681x import Ltc681x
from ubms_host.sim.chips.pec import sealed

_SHORTEST_IDLE_S = 4.3e-3
_ROUNDING_S = 1e-8


@dataclass
class _Glitch:
    name: str
    device: int | None
    times: float


class Chain:
    """Devices count from 0, nearest the MCU. One frame is one period of chip select low."""

    def __init__(self, clock: Clock, devices: list[Ltc681x]) -> None:
        self.devices = devices
        self.connected = len(devices)  # the cable is cut after this many; 0 is no chip at all
        self.before_frame: Callable[[], object] | None = None  # may spend time
        self.on_command: Callable[[Command], object] | None = None  # called before the devices act
        self.frames: list[bytes] | None = None  # set it to a list to collect what the MCU sends
        self.counts: Counter[str] = Counter()  # of valid commands
        self.rejected: list[str] = []  # commands and blocks that the driver got wrong
        self.unheard = 0  # commands that some connected device was not ready for
        self._clock = clock
        self._commands = commands(devices[0].chip)
        self._glitches: list[_Glitch] = []
        self._ready_at = [inf] * len(devices)
        self._heard_at = [-inf] * len(devices)
        self._all_heard_at = -inf  # stands for every `_heard_at` while the whole chain is awake
        self._all_count = 0
        self._selected = False
        self._sent = bytearray()
        self._command: Command | None = None
        self._reply = b""
        self._reach = 0

    def assume(self, unconfirmed: Unconfirmed) -> None:
        for device in self.devices:
            device.unconfirmed = unconfirmed

    def corrupt(self, name: str = "", device: int | None = None, times: float = 1) -> None:
        """Damage the next commands whose names start so.

        With a device, one bit flips in its block, read or written. With none, every device misses the
        command itself. `times=math.inf` lasts until `mend`.
        """
        self._glitches.append(_Glitch(name, device, times))

    def mend(self) -> None:
        self._glitches.clear()
        self.connected = len(self.devices)

    @property
    def misuse(self) -> list[str]:
        """All that a correct driver would not have done."""
        return self.rejected + [line for device in self.devices for line in device.misuse]

    def select(self, low: bool) -> None:
        if low == self._selected:
            return
        if low and self.before_frame:
            self.before_frame()
        self._selected = low
        ready = self._signal()
        if low:
            self._reach, self._command, self._reply = ready, None, b""
            self._sent.clear()
        elif self._sent:
            self._reach = min(self._reach, ready)
            if self.frames is not None:
                self.frames.append(bytes(self._sent))
            if self._command and self._command.name.startswith("WR"):
                self._latch(self._command.name)

    def exchange(self, data: bytes, byte_s: float = 0.0) -> bytes:
        """Clock any part of a frame, spending `byte_s` on each byte."""
        if not self._selected:
            self._clock.spend(len(data) * byte_s)
            return b"\xff" * len(data)
        self._reach = min(self._reach, self._signal())
        first = len(self._sent)
        self._sent += data
        end = len(self._sent)
        if first < 4 <= end:
            self._clock.spend((4 - first) * byte_s)
            self._decode()
            self._clock.spend((end - 4) * byte_s)
        else:
            self._clock.spend(len(data) * byte_s)
        self._stay_awake(len(data) * byte_s)
        if self._command and not self._reply and self._command.name[:2] in ("AD", "PL", "CV", "AX", "DI"):
            return bytes(self._poll(index) for index in range(first, end))
        zeros = self._reply and self.devices[0].unconfirmed.overread_gives_zeros
        return self._reply[first:end].ljust(len(data), b"\0" if zeros else b"\xff")

    def _stay_awake(self, clocked_s: float) -> None:
        """The clock's edges kept the ports of this frame awake, however long it was."""
        if not clocked_s:
            return
        if self._all_heard_at > -inf:
            self._all_heard_at = self._clock.now
        else:
            self._heard_at[: self._reach] = [self._clock.now] * self._reach

    def _signal(self) -> int:
        """An edge enters the chain. Returns how many devices were ready to relay it."""
        now = self._clock.now
        first = self.devices[0]
        if now - self._all_heard_at < _SHORTEST_IDLE_S and self._all_count == self.connected:
            if first.chip.number == 6804:
                for device in self.devices[: self.connected]:
                    device.feed()
            self._all_heard_at = now
            return self.connected
        if self._all_heard_at > -inf:
            self._heard_at[: self._all_count] = [self._all_heard_at] * self._all_count
            self._all_heard_at = -inf
        for index in range(self.connected):
            if self._is_idle(index, now):
                self._wake_from(index, now)
                return index
            if now + _ROUNDING_S < self._ready_at[index]:
                return index
            self._heard_at[index] = now
            if first.chip.number == 6804:
                self.devices[index].feed()
        self._all_heard_at, self._all_count = now, self.connected
        return self.connected

    def _is_idle(self, index: int, when: float) -> bool:
        return when - self._heard_at[index] >= self.devices[index].timing.idle_s

    def _wake_from(self, first: int, when: float) -> None:
        """Each device that wakes sends one pulse on. One that was awake already does not relay that pulse."""
        for index in range(first, self.connected):
            if not self._is_idle(index, when):
                self._heard_at[index] = max(self._heard_at[index], when)
                return
            when = self._ready_at[index] = self._heard_at[index] = self.devices[index].wake(when)

    def _glitched(self, name: str, device: int | None) -> bool:
        for glitch in self._glitches:
            if glitch.device == device and name.startswith(glitch.name):
                glitch.times -= 1
                if glitch.times <= 0:
                    self._glitches.remove(glitch)
                return True
        return False

    def _decode(self) -> None:
        word = bytes(self._sent[:4])
        command = self._commands.get(word)
        if command is None:
            if word.strip(b"\xff") and word.strip(b"\0"):  # filler is a way to wake the chain
                self.rejected.append(f"unknown command or wrong PEC: {word.hex(' ')}")
            return
        name = command.name
        if self.on_command:
            self.on_command(command)
        if self._glitched(name, None):
            return
        self._command = command
        self.counts[name] += 1
        self.unheard += self._reach < self.connected
        # A device that fell asleep with its port still up hears nothing, and nor do those above it.
        hearing = self.devices[: self._reach]
        for index, device in enumerate(hearing):
            if device.asleep:
                self._fall_silent(index)
                del hearing[index:]
                break
        if name.startswith("RD"):
            blocks = [sealed(device.read(name)) for device in hearing]
            if self._glitches:
                blocks = [self._over_the_wire(name, index, block) for index, block in enumerate(blocks)]
            self._reply = (b"\xff" * 4 + b"".join(blocks)).ljust(4 + 8 * len(self.devices), b"\xff")
        elif name.startswith("WR"):
            for device in hearing:
                device.feed()
        else:
            for device in hearing:
                device.execute(command)

    def _fall_silent(self, index: int) -> None:
        self._reach = index
        self._heard_at[: self.connected] = [self._clock.now] * self.connected
        self._all_heard_at = -inf
        for above in range(index, self.connected):
            if self.devices[above].asleep:
                self._heard_at[above] = -inf

    def _over_the_wire(self, name: str, device: int, block: bytes) -> bytes:
        return bytes([block[0] ^ 0x10]) + block[1:] if self._glitched(name, device) else block

    def _latch(self, name: str) -> None:
        """The chain is a shift register, so the last block sent rests in the nearest device."""
        data = bytes(self._sent[4:])
        if len(data) != 8 * len(self.devices):
            self.rejected.append(f"{name} with {len(data)} bytes for {len(self.devices)} devices")
            if len(data) < 8 * len(self.devices) and not self.devices[0].unconfirmed.short_write_latches:
                return
        for index in range(min(self._reach, len(data) // 8)):
            block = data[len(data) - 8 * index - 8 : len(data) - 8 * index]
            if sealed(block[:6]) != block:
                self.rejected.append(f"{name} with a wrong PEC for device {index}")
            elif not (self._glitches and self._glitched(name, index)):
                self.devices[index].write(name, block[:6])

    def _poll(self, index: int) -> int:
        """Low while a device converts. The first bit for each device means nothing, and reads as done."""
        if index < 4 or self.devices[0].chip.number == 6804:
            return 0xFF
        if not any(device.busy for device in self.devices[: self._reach]):
            return 0xFF
        meaningless = min(max(len(self.devices) - 8 * (index - 4), 0), 8)
        return 0xFF00 >> meaningless & 0xFF
