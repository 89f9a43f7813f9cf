"""The monitors' configuration registers: the bleed switches and fans, written and then proved by reading.

    A0  GPIO5-1 REFON DTEN ADCOPT     A1-A3  VUV and VOV     A4  DCC8-1     A5  DCTO DCC12-9
    B0  DCC16-13 GPIO9-6              B1  MUTE FDRF PS DTMEN DCC0 DCC18-17       (LTC6812 and 6813)

DCTO stays 0, so the chips' own watchdog ends all bleeding within 2.2 s of the MCU falling silent.
"""

from array import array

from ubms.config import Config
from ubms.drivers.ltc681x import CONFIG, UNMUTE, WRCFGA, WRCFGB, Chain, command
from ubms.viper import const, micropython, ptr8, ptr16, ptr32, zeros

_REFON = const(4)
_REFERENCE_UP_US = const(4500)
_WORDS = const(42)  # for each device: see ltc681x.WORDS

# The bits that read back as written. GPIO and DTEN bits give their pins, and DCTO the time left.
_CARE_A = bytearray(b"\x05\xff\xff\xff\xff\x0f")
_CARE_B = {15: bytearray(b"\x70\xfc\0\0\0\0"), 18: bytearray(b"\xf0\xff\0\0\0\0")}


def block_a(under_100uv: int, over_100uv: int, adcopt: int) -> bytes:
    """Group A with the reference on and every output off. The levels come in steps of 1.6 mV."""
    under, over = under_100uv // 16 - 1, over_100uv // 16
    return bytes((0xF8 | _REFON | adcopt, under & 0xFF, over << 4 & 0xF0 | under >> 8, over >> 4, 0, 0))


@micropython.viper
def gather(flags: ptr8, places: ptr16, count: int, masks: ptr32, devices: int) -> int:
    """Turn a flag for each output into a mask for each device, and return how many are on.

    A place is 32 times the device, plus the bit.
    """
    for device in range(devices):
        masks[device] = 0
    on = 0
    for k in range(count):
        if flags[k]:
            place = places[k]
            masks[place >> 5] = masks[place >> 5] | 1 << (place & 31)
            on += 1
    return on


@micropython.viper
def place_outputs(frame_a: ptr8, frame_b: ptr8, switches: ptr32, pull_downs: ptr32, devices: int) -> int:
    """Set the DCC and GPIO bits of both write frames, in which the nearest device's block is last.

    Returns 0 if no switch is closed.
    """
    at = 8 * devices - 4
    any_closed = 0
    for device in range(devices):
        closed = switches[device]
        released = pull_downs[device] ^ 0x1FF
        frame_a[at] = frame_a[at] & 7 | (released & 0x1F) << 3
        frame_a[at + 4] = closed & 0xFF
        frame_a[at + 5] = frame_a[at + 5] & 0xF0 | closed >> 8 & 0x0F
        frame_b[at] = closed >> 8 & 0xF0 | released >> 5
        frame_b[at + 1] = frame_b[at + 1] & 0xFC | closed >> 16
        any_closed |= closed
        at -= 8
    return any_closed


@micropython.viper
def differing(frame: ptr8, words: ptr16, slot: int, care: ptr8, devices: int) -> int:
    """The devices whose read-back, at `slot` of their words, is not what the frame wrote."""
    care_0 = care[0] | care[1] << 8
    care_1 = care[2] | care[3] << 8
    care_2 = care[4] | care[5] << 8
    at = 8 * devices - 4
    found = 0
    for device in range(devices):
        wrong = (words[slot] ^ (frame[at] | frame[at + 1] << 8)) & care_0
        wrong |= (words[slot + 1] ^ (frame[at + 2] | frame[at + 3] << 8)) & care_1
        wrong |= (words[slot + 2] ^ (frame[at + 4] | frame[at + 5] << 8)) & care_2
        if wrong:
            found |= 1 << device
        at -= 8
        slot += _WORDS
    return found


class Configuration:
    def __init__(self, config: Config, chain: Chain) -> None:
        self.lost = 0  # devices found not to hold what was last written; whoever reports them resets it
        self.stuck = 0  # those that a new write did not mend, so that they may be bleeding
        self.paused_us = 0  # the clock when the switches were last opened
        self._chain = chain
        masks = config.table("monitor.channels")
        channels = config["monitor.chip_channels"]
        self._cell_places = array(
            "H", (32 * k + bit for k, mask in enumerate(masks) for bit in range(channels) if mask >> bit & 1)
        )
        fans = zip(config.table("monitor.fan_device"), config.table("monitor.fan_gpio"))
        self._fan_places = array("H", (32 * device + gpio - 1 for device, gpio in fans))
        self._switches = zeros("i", chain.devices)
        self._pull_downs = zeros("i", chain.devices)
        self._none = zeros("i", chain.devices)
        self._closed = self._fans = 0  # how many are wanted on
        self._bleeding = 0  # unless the last write closed a switch

        block = block_a(config["monitor.under_100uv"], config["monitor.over_100uv"], config["monitor.adcopt"])
        self._frame_a = command(WRCFGA) + (block + b"\0\0") * chain.devices
        self._frame_b = command(WRCFGB) + bytes(8 * chain.devices)
        self._care_b = _CARE_B.get(channels)
        self._unmute = command(UNMUTE)

    def reset(self) -> None:
        """Bring the chips, which outlive a reset of the MCU, from any state to all outputs off."""
        chain = self._chain
        self._closed = self._fans = 0
        for device in range(chain.devices):
            self._switches[device] = self._pull_downs[device] = 0
        chain.wake()
        chain.begin()
        self._open_switches(True)

    @micropython.native
    def drive(self, bleed: bytearray, fan: bytearray) -> None:
        chain = self._chain
        fans_before = self._fans
        self._closed = gather(bleed, self._cell_places, len(self._cell_places), self._switches, chain.devices)
        self._fans = gather(fan, self._fan_places, len(self._fan_places), self._pull_downs, chain.devices)
        if self._closed or self._bleeding or self._fans or fans_before:
            chain.begin()
            self._write(self._switches)

    @micropython.native
    def pause(self) -> None:
        """Check what the chips hold, then open every bleed switch. Fans run on."""
        self.paused_us = self._chain.clock.ticks_us()
        lost = self._differing()
        self.lost |= lost
        self.stuck = 0
        # A device that cannot answer may still hear.
        if self._bleeding or lost or self._chain.silent:
            self._open_switches(lost > 0)

    def resume(self) -> None:
        if self._closed:
            self._write(self._switches)

    @micropython.native
    def _open_switches(self, restart: bool) -> None:
        chain = self._chain
        for _ in range(2):
            if restart and self._care_b:
                chain.send(self._unmute, 0)
            self._write(self._none)
            self.paused_us = chain.clock.ticks_us()
            if restart:
                chain.wait(_REFERENCE_UP_US)  # REFON may not read as set any sooner
            self.stuck = self._differing()
            if not self.stuck:
                return
            chain.errors += 1
            restart = True

    @micropython.native
    def _write(self, switches: ptr32) -> None:
        chain = self._chain
        self._bleeding = place_outputs(
            self._frame_a, self._frame_b, switches, self._pull_downs, chain.devices
        )
        chain.write(self._frame_a)
        if self._care_b:
            chain.write(self._frame_b)

    @micropython.native
    def _differing(self) -> int:
        chain = self._chain
        care_b = self._care_b
        chain.read(CONFIG, 2 if care_b else 1, chain.words)
        found = differing(self._frame_a, chain.words, 3 * CONFIG, _CARE_A, chain.devices)
        if care_b:
            found |= differing(self._frame_b, chain.words, 3 * CONFIG + 3, care_b, chain.devices)
        return found & ~chain.silent
