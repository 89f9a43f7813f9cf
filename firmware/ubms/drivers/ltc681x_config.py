"""The monitors' configuration registers: the bleed switches and fans, written and then proved by reading.

    A0  GPIO5-1 REFON DTEN ADCOPT     A1-A3  VUV and VOV     A4  DCC8-1     A5  DCTO DCC12-9
    B0  DCC16-13 GPIO9-6              B1  MUTE FDRF PS DTMEN DCC0 DCC18-17       (LTC6812 and 6813)

DCTO stays 0, so the chips' own watchdog ends all bleeding within 2.2 s of the MCU falling silent.
"""

from array import array

from ubms.config import Config
from ubms.drivers.ltc681x import (
    CELLS,
    CLRAUX,
    CLRCELL,
    CLRSTAT,
    CONFIG,
    UNMUTE,
    WRCFGA,
    WRCFGB,
    Chain,
    Script,
    command,
)
from ubms.viper import const, micropython, ptr8, ptr16, ptr32, zeros

_SLOT_A = const(12 * 66 + 2)  # of the nearest device's read-back, as ltc681x.slot gives it
_SLOT_B = const(_SLOT_A + 66)
_REFERENCE_UP_US = const(4500)

# The bits of each word that read back as written. GPIO and DTEN bits give their pins, and DCTO the time left.
_CARE_A = (0xFF05, 0xFFFF, 0x0FFF)
_CARE_B = {15: (0xFC70, 0, 0), 18: (0xFFF0, 0, 0)}


@micropython.viper
def gather(flags: ptr8, bits: ptr8, ends: ptr16, masks: ptr32, devices: int) -> int:
    """Turn a flag for each output into a mask for each device. Returns 0 if no mask changed.

    `bits` has the number of each output's bit, and `ends` says where each device's outputs end.
    """
    output = 0
    changed = 0
    for device in range(devices):
        mask = 0
        left = ends[device] - output
        while left:
            if flags[output]:
                mask |= 1 << bits[output]
            output += 1
            left -= 1
        changed |= masks[device] ^ mask
        masks[device] = mask
    return changed


@micropython.viper
def place_outputs(frame_a: ptr16, frame_b: ptr16, switches: ptr32, pull_downs: ptr32, devices: int) -> int:
    """Set the DCC and GPIO bits of both write frames, in which the nearest device's block is last.

    Returns 0 if no switch is closed.
    """
    at = 4 * devices - 2
    any_closed = 0
    for device in range(devices):
        closed = switches[device]
        released = pull_downs[device] ^ 0x1FF
        frame_a[at] = frame_a[at] & 0xFF07 | (released & 0x1F) << 3
        frame_a[at + 2] = frame_a[at + 2] & 0xF000 | closed & 0x0FFF
        frame_b[at] = frame_b[at] & 0xFC00 | closed >> 12 << 4 | released >> 5
        any_closed |= closed
        at -= 4
    return any_closed


@micropython.viper
def differing(frame: ptr16, words: ptr16, first: int, care: ptr16, devices: int) -> int:
    """The devices whose read-back, from slot `first` on, is not what the frame wrote."""
    at = 4 * devices - 2
    found = 0
    for device in range(devices):
        wrong = (words[first] ^ frame[at]) & care[0]
        wrong |= (words[first + 1] ^ frame[at + 1]) & care[1]
        if wrong | (words[first + 2] ^ frame[at + 2]) & care[2]:
            found |= 1 << device
        at -= 4
        first += 4
    return found


class Setting:
    """One state of all the outputs, as frames that are ready to send."""

    def __init__(self, chain: Chain, block: "list[int]", has_group_b: bool) -> None:
        self.frame_a = command(WRCFGA) + array("H", block * chain.devices)
        self.frame_b = command(WRCFGB) + zeros("H", 4 * chain.devices)
        self.frames = [self.frame_a, self.frame_b][: 1 + has_group_b]
        self.bleeds = 0
        self._chain = chain

    def write(self, script: Script) -> Script:
        for frame in self.frames:
            script.send(frame)
        return script

    def compose(self, switches: ptr32, pull_downs: ptr32) -> None:
        chain = self._chain
        self.bleeds = place_outputs(self.frame_a, self.frame_b, switches, pull_downs, chain.devices)
        for frame in self.frames:
            chain.seal(frame)


class Configuration:
    def __init__(self, config: Config, chain: Chain) -> None:
        self.lost = 0  # devices found not to hold what was last written; whoever reports them resets it
        self.stuck = 0  # those that a new write did not mend, so that they may be bleeding
        self._chain = chain
        self._fan_bits = bytearray(list(config.table("monitor.fan_bits")))
        self._fan_ends = array("H", list(config.table("monitor.fan_ends")))
        self._pull_downs = zeros("i", chain.devices)
        self._switches = zeros("i", chain.devices)
        self._all_open = zeros("i", chain.devices)

        care_b = _CARE_B.get(config["monitor.chip_channels"])
        has_b = care_b is not None
        self._care_a = array("H", _CARE_A)
        self._care_b = array("H", care_b) if care_b else None
        block = list(config.table("monitor.config_a"))
        self._working = Setting(chain, block, has_b)
        self._held = self._quiet = Setting(chain, block, has_b)  # fans run on while the cells are read
        self._turn_all_off()

        groups = 1 + has_b
        self._work = self._working.write(Script(chain))
        # A conversion that is lost leaves the old results in place, with a good PEC. So whatever pauses the
        # bleeders finds the results cleared, and the first cells read back to prove it.
        self._read = Script(chain)
        for code in (CLRAUX, CLRSTAT, CLRCELL):
            self._read.send(command(code))
        self._read.read(CELLS, 1).read(CONFIG, groups)
        self._quieten = self._quiet.write(Script(chain)).read(CONFIG, groups)
        # REFON may not read as set until the reference is up.
        restart = Script(chain).send(command(UNMUTE)) if has_b else Script(chain)
        self._restart = self._quiet.write(restart).wait(_REFERENCE_UP_US).read(CONFIG, groups)

    def reset(self) -> None:
        """Bring the chips, which outlive a reset of the MCU, from any state to all outputs off."""
        self._turn_all_off()
        self._chain.wake()
        self._chain.begin()
        self._open_switches(self._restart)

    def drive(self, bleed: bytearray, fan: bytearray) -> None:
        chain = self._chain
        working = self._working
        changed = gather(fan, self._fan_bits, self._fan_ends, self._pull_downs, chain.devices)
        if changed:
            self._quiet.compose(self._all_open, self._pull_downs)
        if gather(bleed, chain.channels, chain.ends, self._switches, chain.devices) or changed:
            working.compose(self._switches, self._pull_downs)
        if changed or working.bleeds or self._held is working:
            chain.begin()
            chain.run(self._work)
            self._held = working if working.bleeds else self._quiet

    def pause(self) -> None:
        """Make ready to convert: clear the results, check what the chips hold, open every bleed switch."""
        chain = self._chain
        self.stuck = 0
        lost = self._differing(self._read)
        if lost:
            self.lost |= lost
            self._open_switches(self._restart)
        elif self._held.bleeds or chain.silent:  # a device that cannot answer may still hear
            self._open_switches(self._quieten)

    def resume(self) -> None:
        if self._working.bleeds:
            self._chain.run(self._work)
            self._held = self._working

    def _turn_all_off(self) -> None:
        for device in range(self._chain.devices):
            self._switches[device] = self._pull_downs[device] = 0
        self._quiet.compose(self._all_open, self._all_open)
        self._working.compose(self._all_open, self._all_open)

    def _open_switches(self, script: Script) -> None:
        self._held = self._quiet
        self.stuck = self._differing(script)
        if self.stuck:
            self._chain.errors += 1
            self.stuck = self._differing(self._restart)

    def _differing(self, script: Script) -> int:
        """Run a script that ends by reading the configuration back."""
        chain = self._chain
        chain.run(script)
        found = differing(self._held.frame_a, chain.words, _SLOT_A, self._care_a, chain.devices)
        if self._care_b:
            found |= differing(self._held.frame_b, chain.words, _SLOT_B, self._care_b, chain.devices)
        return found & ~chain.silent
