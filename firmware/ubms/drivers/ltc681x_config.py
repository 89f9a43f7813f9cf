"""The monitors' configuration registers: the bleed switches and fans, written and then proved by reading.

    A0  GPIO5-1 REFON DTEN ADCOPT     A1-A3  VUV and VOV     A4  DCC8-1     A5  DCTO DCC12-9
    B0  DCC16-13 GPIO9-6              B1  MUTE FDRF PS DTMEN DCC0 DCC18-17       (LTC6812 and 6813)

DCTO stays 0, so the chips' own watchdog ends all bleeding within 2.2 s of the MCU falling silent.
"""

from array import array

from ubms.config import Config
from ubms.drivers.ltc681x import AUX, CELLS, CONFIG, STATUS, UNMUTE, WRCFGA, WRCFGB, Chain, Draft, command
from ubms.drivers.pec import check
from ubms.viper import const, micropython, ptr8, ptr16, ptr32

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.drivers.ltc681x import Script

# The writes in `frames`, which lie end to end. Those of group B follow, if the chip has it.
_QUIET = const(0)  # every switch open; fans run on while the cells are read
_WORKING = const(1)
_TO_GROUP_B = const(2)

_REFERENCE_UP_US = const(4500)
_ALL_OFF_B = (0x000F, 0, 0, 0)

# The bits of each word that read back as written. GPIO and DTEN bits give their pins, and DCTO the time left.
_CARE_A = (0xFF05, 0xFFFF, 0x0FFF)
_CARE_B = {15: (0xFC70, 0, 0), 18: (0xFFF0, 0, 0)}

# Slots of `wiring`. Then, for each device: its channel mask, the count of its fans, and their GPIO bits.
_DEVICES = const(0)
_HAS_GROUP_B = const(1)
_FIRST_DEVICE = const(2)


@micropython.viper
def place_outputs(cell: int, channels: int, frames: ptr16, bleed: ptr8, fan: ptr8, wiring: ptr32) -> int:
    """Set the DCC and GPIO bits of every write, in which the nearest device's block is last.

    Returns _WORKING if any switch is closed, and _QUIET if none is, when the two are alike.
    """
    size = (wiring[_DEVICES] << 2) + 2
    entry = _FIRST_DEVICE
    module = 0
    any_closed = 0
    quiet = size
    while quiet - 2:
        closed = 0
        channels = wiring[entry]
        while channels:
            if bleed[cell]:
                closed = 0 - channels & channels | closed  # the lowest that is left
            channels &= channels - 1
            cell += 1
        any_closed |= closed

        released = 0x1FF
        fans = wiring[entry + 1]
        entry += 2
        while fans:
            if fan[module]:
                released ^= wiring[entry]
            entry += 1
            module += 1
            fans -= 1

        quiet -= 4
        working = quiet + size
        word = frames[quiet] & 0xFF07 | (released & 0x1F) << 3
        frames[quiet] = word
        frames[working] = word
        frames[working + 2] = frames[quiet + 2] | closed & 0x0FFF
        if wiring[_HAS_GROUP_B]:
            word = frames[working + size] >> 4 << 4 | released >> 5
            frames[working + size] = word
            frames[working + size + size] = word | closed >> 12 << 4
    return _WORKING if any_closed else _QUIET


@micropython.viper
def differing(read: int, written: int, frames: ptr16, words: ptr16, care: ptr16, devices: int) -> int:
    """The devices whose read-back is not what was written. The first two start as those frames' numbers."""
    size = (devices << 2) + 2
    written = written * size + 2
    first = read * size + 2
    read = first + size - 2
    found = 0
    while read ^ first:
        read -= 4
        found <<= 1
        if (
            (words[read] ^ frames[written]) & care[0]
            | (words[read + 1] ^ frames[written + 1]) & care[1]
            | (words[read + 2] ^ frames[written + 2]) & care[2]
        ):
            found += 1
        written += 4
    return found


class Configuration:
    def __init__(self, config: Config, chain: Chain) -> None:
        self.lost = 0  # devices found not to hold what was last written; whoever reports them resets it
        self.stuck = 0  # those that a new write did not mend, so that they may be bleeding
        self._chain = chain
        self._wiring = config.table("monitor.outputs")
        self._all_off = bytearray(len(chain.channels))
        care_b = _CARE_B.get(config["monitor.chip_channels"])
        self._care_a = array("H", _CARE_A)
        self._care_b = array("H", care_b) if care_b else None

        write_a = command(WRCFGA) + array("H", list(config.table("monitor.config_a")) * chain.devices)
        write_b = command(WRCFGB) + array("H", _ALL_OFF_B * chain.devices)
        self.frames = write_a + write_a + write_b + write_b if care_b else write_a + write_a
        self._every_frame = 0b1111 if care_b else 0b11
        check(0, 0, self.frames, chain.shares, self._every_frame, chain.devices, 1)
        self._held = self._wanted = _QUIET

        groups = 2 if care_b else 1
        clearing = Draft(chain).clear(AUX, AUX).clear(STATUS, STATUS).clear(CELLS, CELLS)
        self._clear = clearing.read(CONFIG, groups).script()
        self._work = self._write(Draft(chain), _WORKING).script()
        self._quieten = self._write(Draft(chain), _QUIET).read(CONFIG, groups).script()
        # REFON may not read as set until the reference is up.
        restart = Draft(chain).send(UNMUTE) if care_b else Draft(chain)
        self._restart = self._write(restart, _QUIET).wait(_REFERENCE_UP_US).read(CONFIG, groups).script()

    def reset(self) -> None:
        """Bring the chips, which outlive a reset of the MCU, from any state to all outputs off."""
        self._chain.wake()
        self.drive(self._all_off, self._all_off)
        self.stuck = self._differing(self._restart) and self._try_again()

    def drive(self, bleed: bytearray, fan: bytearray) -> None:
        """It writes even if nothing has changed, since no read-back shows that a fan's bit is wrong."""
        self._held = self._wanted = place_outputs(0, 0, self.frames, bleed, fan, self._wiring)
        check(0, 0, self.frames, self._chain.shares, self._every_frame, self._chain.devices, 1)
        self._chain.begin()
        self._chain.run(self._work)

    def prepare(self) -> None:
        """Make ready to measure: clear the results, check what the chips hold, open every bleed switch."""
        lost = self._differing(self._clear)
        if lost:
            self.lost |= lost
        elif self._held == _QUIET and not self._chain.silent:  # a device that cannot answer may still hear
            self.stuck = 0
            return
        self._held = _QUIET
        self.stuck = self._differing(self._restart if lost else self._quieten) and self._try_again()

    def pause(self) -> None:
        """Open every bleed switch until `resume`."""
        self._held = _QUIET
        self.stuck = self._differing(self._quieten) and self._try_again()

    def resume(self) -> None:
        if self._wanted == _WORKING:
            self._chain.run(self._work)
            self._held = _WORKING

    def _write(self, draft: Draft, setting: int) -> Draft:
        size = 2 + 4 * self._chain.devices
        for at in range(setting * size, len(self.frames), _TO_GROUP_B * size):
            draft.put(memoryview(self.frames)[at : at + size])
        return draft

    def _try_again(self) -> int:
        self._chain.errors += 1
        return self._differing(self._restart)

    def _differing(self, script: "Script") -> int:
        """Run a script that ends by reading the configuration back."""
        chain = self._chain
        chain.run(script)
        found = differing(CONFIG, self._held, self.frames, chain.words, self._care_a, chain.devices)
        if self._care_b is not None:
            found |= self._differing_b(self._care_b)
        return found and found & ~chain.silent

    def _differing_b(self, care: ptr16) -> int:
        chain = self._chain
        return differing(CONFIG + 1, self._held + _TO_GROUP_B, self.frames, chain.words, care, chain.devices)
