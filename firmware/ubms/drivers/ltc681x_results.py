"""From a chain's result registers to cell voltages, with a verdict on each device that gave them."""

from array import array

from ubms.config import Config
from ubms.drivers.ltc681x import CELLS, Chain
from ubms.viper import const, micropython, ptr16, ptr32, zeros

# As in ltc681x: a kernel needs its constants in its own module.
_STATUS = const(2)  # group A has the sum of cells, the die and the analogue supply, and B the digital
_AUX = const(4)  # group B ends with the reference

_NO_RESULT = const(0xFFFF)
_NOT_A_READING = const(0xF000)  # readings end at 5.8 V. 0xFF0x means that a redundant filter disagreed.
_JUMP_BITS = const(11)  # 205 mV
OFFSET_BIAS = const(1024)  # keeps offsets unsigned
_SUM_SLACK_100UV = const(500)

# Slots of `verdicts`. The first six are sets of devices.
MISSING = const(0)  # a result was never converted, or never arrived
MISCOUNTED = const(1)
JUMPED = const(2)  # one cell moved apart from the others, as with an open wire; whoever checks resets it
BAD_SUPPLY = const(3)
BAD_SUM = const(4)
HOT = const(5)
DIE = const(6)  # the hottest, in the chip's counts
_SUMS = const(7)  # of each device's cells

# Slots of `limits`
_SUM_COUNT_100UV = const(0)
_SUM_TOLERANCE_Q10 = const(1)
_DIE_HOT = const(2)  # in the chip's counts, as the next
_DIE_COOLED = const(3)
_REFERENCE_100UV = const(4)  # each range is its lowest, then its highest
_ANALOGUE_100UV = const(6)
_DIGITAL_100UV = const(8)


@micropython.viper
def unpack_cells(
    cell: int, code: int, words: ptr16, slots: ptr16, cells: ptr16, last: ptr16, ends: ptr16, verdicts: ptr32
) -> int:
    """Copy each used channel to its cell, and add up each device's for `judge`. Returns the cell count.

    The inner loop has no branch. It ORs together numbers that outgrow a known width only when a code is
    no reading, or when a cell's change since the last tick is far from that of the device's first.
    """
    verdicts[MISSING] = 0
    verdicts[MISCOUNTED] = 0
    headroom = 0x10000 - _NOT_A_READING
    device = 0
    while ends[device]:
        first = cell
        end = ends[device]
        centre = (1 << _JUMP_BITS) + last[first] - words[slots[first]]
        total = 0
        codes = 0
        changes = 0
        while cell ^ end:
            code = slots[cell]
            code = words[code]  # in two steps, the slot stays in a register
            total = code + total
            codes = code + headroom | codes
            changes = code - last[cell] + centre | changes
            last[cell] = code
            cells[cell] = code
            cell += 1
        verdicts[_SUMS + device] = total
        if codes >> 16:
            while end - first:
                code = cells[first]
                if code + headroom >> 16:
                    verdict = MISSING if code + 1 >> 16 else MISCOUNTED
                    verdicts[verdict] = verdicts[verdict] | 1 << device
                first += 1
        elif changes >> _JUMP_BITS + 1:
            verdicts[JUMPED] = verdicts[JUMPED] | 1 << device
        device += 1
    return cell


@micropython.viper
def judge(at: int, limits: ptr32, words: ptr16, verdicts: ptr32, devices: int) -> int:
    """Check each device's reference, supplies, sum of cells and die. Returns those with any bad verdict.

    A device with a missing result keeps its last verdicts. A value is within a range when its distances
    from both ends OR to a positive number. A sum is under 18 * 2^16, and its tolerance under 2^7.
    """
    missing = verdicts[MISSING]
    bad_supply = 0
    bad_sum = 0
    hot = verdicts[HOT]
    hottest = 0
    size = (devices << 2) + 2
    to_reference = (_AUX + 1 - _STATUS) * size + 2
    at = (_STATUS + 1) * size
    device = devices
    while device:
        device -= 1
        at -= 4
        bit = 1 << device
        analogue = words[at + 2]
        digital = words[at + size]
        reference = words[at + to_reference]
        if (reference + 1 | analogue + 1 | digital + 1) >> 16:
            missing |= bit
        if missing & bit:
            continue

        inside = reference - limits[_REFERENCE_100UV] | limits[_REFERENCE_100UV + 1] - reference
        inside |= analogue - limits[_ANALOGUE_100UV] | limits[_ANALOGUE_100UV + 1] - analogue
        if inside | digital - limits[_DIGITAL_100UV] | limits[_DIGITAL_100UV + 1] - digital < 0:
            bad_supply |= bit

        total = verdicts[_SUMS + device]
        error = words[at] * limits[_SUM_COUNT_100UV] - total
        allowed = (total * limits[_SUM_TOLERANCE_Q10] >> 10) + _SUM_SLACK_100UV
        if allowed - error | allowed + error < 0:
            bad_sum |= bit

        die = words[at + 1]
        if die > hottest:
            hottest = die
        if die > limits[_DIE_HOT]:
            hot |= bit
        elif hot & bit and die < limits[_DIE_COOLED]:
            hot ^= bit

    bad_supply |= verdicts[BAD_SUPPLY] & missing
    bad_sum = bad_sum ^ bad_sum & verdicts[MISCOUNTED] | verdicts[BAD_SUM] & missing
    verdicts[MISSING] = missing
    verdicts[BAD_SUPPLY] = bad_supply
    verdicts[BAD_SUM] = bad_sum
    verdicts[HOT] = hot
    verdicts[DIE] = hottest
    return missing | bad_supply | bad_sum | hot | verdicts[MISCOUNTED] | verdicts[JUMPED]


@micropython.viper
def add_offsets(cells: ptr16, offsets: ptr16, count: int) -> int:
    """Offsets are under 0.1 V, and no reading goes below zero. Returns the cell count."""
    bias = OFFSET_BIAS
    cell = count
    while cell:
        cell -= 1
        code = cells[cell] + offsets[cell] - bias
        if code >> 16:
            code = 0 if code < 0 else _NO_RESULT
        cells[cell] = code
    return count


class Results:
    def __init__(self, config: Config, chain: Chain) -> None:
        self.verdicts = zeros("i", _SUMS + chain.devices)
        self.slots = zeros("H", len(chain.channels))  # each cell's
        device = 0
        for cell in range(len(chain.channels)):
            device += cell == chain.ends[device]
            self.slots[cell] = chain.slot(device, CELLS, chain.channels[cell])
        self._ends = chain.ends
        self._words = chain.words
        self._devices = chain.devices
        self._last = zeros("H", len(self.slots))
        self._offsets = array("H", iter(config.table("monitor.biased_offsets"))) or None
        self._limits = config.table("monitor.limits")

    def unpack(self, cell_100uv: ptr16) -> int:
        """Returns the devices with any bad verdict."""
        unpack_cells(0, 0, self._words, self.slots, cell_100uv, self._last, self._ends, self.verdicts)
        if self._offsets is not None:
            add_offsets(cell_100uv, self._offsets, self._ends[-2])
        return judge(0, self._limits, self._words, self.verdicts, self._devices)

    def withhold(self, cell_100uv: ptr16, distrusted: int) -> None:
        """Mark every cell of these devices as having no reading."""
        first = 0
        for end in self._ends:
            for cell in range(first, end if distrusted & 1 else 0):
                cell_100uv[cell] = _NO_RESULT
            first = end
            distrusted >>= 1
