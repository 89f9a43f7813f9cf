"""From a chain's result registers to cell voltages, with a verdict on each device that gave them."""

from array import array

from ubms.config import Config
from ubms.viper import const, micropython, ptr16, ptr32, zeros

# Slots among a device's words: see ltc681x.WORDS
_WORDS = const(42)
_REFERENCE = const(23)
_SUM = const(30)
_DIE = const(31)
_ANALOGUE = const(32)
_DIGITAL = const(33)

_NO_RESULT = const(0xFFFF)
_FAULT_CODES = const(0xFF00)  # from here up, the chip's redundant filter disagreed. Readings end at 5.8 V.
_OFFSET_BIAS = const(1024)  # keeps the table of offsets unsigned
_JUMP_100UV = const(2000)
_SUM_SLACK_100UV = const(500)
_DIE_RELEASE_DK = const(50)
_ANALOGUE_MIN_100UV = const(45_000)
_ANALOGUE_MAX_100UV = const(55_000)
_DIGITAL_MIN_100UV = const(27_000)
_DIGITAL_MAX_100UV = const(36_000)

# Slots of `verdicts`, each a set of devices
MISSING = const(0)  # a result was never converted, or never arrived
MISCOUNTED = const(1)
BAD_SUPPLY = const(2)
BAD_SUM = const(3)
HOT = const(4)

# Slots of `limits`
_REFERENCE_MIN_100UV = const(0)
_REFERENCE_MAX_100UV = const(1)
_SUM_COUNT_100UV = const(2)
_SUM_TOLERANCE_Q10 = const(3)
_DIE_COUNTS_PER_K = const(4)
_DIE_OFFSET_BIASED_DK = const(5)
_DIE_MAX_DK = const(6)


@micropython.viper
def unpack_cells(
    words: ptr16,
    cells: ptr16,
    last: ptr16,
    offsets: ptr16,
    masks: ptr32,
    sums: ptr32,
    verdicts: ptr32,
    devices: int,
) -> int:
    """Copy each used channel to its cell, with its offset, and add up each device's for `judge`.

    Returns the devices on which one cell moved far from the others since the last reading.
    """
    cell = 0
    missing = 0
    miscounted = 0
    jumped = 0
    for device in range(devices):
        slot = device * _WORDS
        mask = masks[device]
        total = 0
        least = _NO_RESULT
        most = 0 - _NO_RESULT
        while mask:
            if mask & 1:
                code = words[slot]
                if code < _FAULT_CODES:
                    total += code
                    if last[cell] != _NO_RESULT:
                        change = code - last[cell]
                        if change < least:
                            least = change
                        if change > most:
                            most = change
                    last[cell] = code
                    code += offsets[cell] - _OFFSET_BIAS
                    if code < 0:
                        code = 0
                    elif code > _FAULT_CODES:
                        code = _FAULT_CODES
                elif code == _NO_RESULT:
                    missing |= 1 << device
                else:
                    miscounted |= 1 << device
                cells[cell] = code
                cell += 1
            slot += 1
            mask >>= 1
        sums[device] = total
        if most - least > _JUMP_100UV:
            jumped |= 1 << device
    verdicts[MISSING] = missing
    verdicts[MISCOUNTED] = miscounted
    return jumped


@micropython.viper
def judge(words: ptr16, sums: ptr32, limits: ptr32, verdicts: ptr32, devices: int) -> int:
    """Check each device's reference, supplies, sum of cells and die, and return the hottest die in dK.

    A device with a missing result keeps its last verdicts. A sum is under 18 * 2^16 and its tolerance
    under 2^7.
    """
    hottest_dk = 0
    for device in range(devices):
        base = device * _WORDS
        bit = 1 << device
        reference = words[base + _REFERENCE]
        analogue = words[base + _ANALOGUE]
        digital = words[base + _DIGITAL]
        if reference == _NO_RESULT or analogue == _NO_RESULT or digital == _NO_RESULT:
            verdicts[MISSING] = verdicts[MISSING] | bit
        if verdicts[MISSING] & bit:
            continue

        supply = verdicts[BAD_SUPPLY] | bit
        if (
            reference >= limits[_REFERENCE_MIN_100UV]
            and reference <= limits[_REFERENCE_MAX_100UV]
            and analogue >= _ANALOGUE_MIN_100UV
            and analogue <= _ANALOGUE_MAX_100UV
            and digital >= _DIGITAL_MIN_100UV
            and digital <= _DIGITAL_MAX_100UV
        ):
            supply ^= bit
        verdicts[BAD_SUPPLY] = supply

        error = words[base + _SUM] * limits[_SUM_COUNT_100UV] - sums[device]
        allowed = (sums[device] * limits[_SUM_TOLERANCE_Q10] >> 10) + _SUM_SLACK_100UV
        summed = verdicts[BAD_SUM] | bit
        if (error <= allowed and error + allowed >= 0) or verdicts[MISCOUNTED] & bit:
            summed ^= bit
        verdicts[BAD_SUM] = summed

        die_dk = words[base + _DIE] * 10 // limits[_DIE_COUNTS_PER_K]
        die_dk += limits[_DIE_OFFSET_BIASED_DK] - _OFFSET_BIAS
        if die_dk > hottest_dk:
            hottest_dk = die_dk
        if die_dk > limits[_DIE_MAX_DK]:
            verdicts[HOT] = verdicts[HOT] | bit
        elif die_dk < limits[_DIE_MAX_DK] - _DIE_RELEASE_DK:
            verdicts[HOT] = (verdicts[HOT] | bit) ^ bit
    return hottest_dk


@micropython.viper
def uncleared(words: ptr16, devices: int) -> int:
    """The devices whose first cell still holds a result."""
    found = 0
    for device in range(devices):
        if words[device * _WORDS] != _NO_RESULT:
            found |= 1 << device
    return found


@micropython.viper
def withhold(cells: ptr16, masks: ptr32, distrusted: int, devices: int) -> int:
    """Mark every cell of these devices as having no reading. Returns the number of cells in the chain."""
    cell = 0
    for device in range(devices):
        mask = masks[device]
        while mask:
            if distrusted >> device & 1:
                cells[cell] = _NO_RESULT
            cell += 1
            mask &= mask - 1
    return cell


class Results:
    def __init__(self, config: Config) -> None:
        self.verdicts = zeros("i", 5)
        self.die_dk = 0
        self.jumped = 0  # devices whose cells moved as an open wire moves them; whoever checks resets it
        self._masks = config.table("monitor.channels")
        self._sums = zeros("i", len(self._masks))
        cells = sum(bin(mask).count("1") for mask in self._masks)
        offsets = config.table("monitor.offsets_100uv") or zeros("i", cells)
        self._offsets = array("H", (offset + _OFFSET_BIAS for offset in offsets))
        self._last = array("H", (_NO_RESULT for _ in range(cells)))
        reference = config.table("monitor.reference_100uv")
        self._limits = array(
            "i",
            (
                reference[0],
                reference[1],
                config["monitor.sum_100uv"],
                config["monitor.sum_tolerance_q10"],
                config["monitor.die_counts_per_k"],
                config["monitor.die_offset_dk"] + _OFFSET_BIAS,
                config["monitor.die_max_dk"],
            ),
        )

    @micropython.native
    def unpack(self, words: ptr16, cell_100uv: ptr16) -> None:
        masks, sums, verdicts = self._masks, self._sums, self.verdicts
        self.jumped |= unpack_cells(
            words, cell_100uv, self._last, self._offsets, masks, sums, verdicts, len(masks)
        )
        self.die_dk = judge(words, sums, self._limits, verdicts, len(masks))

    def withhold(self, cell_100uv: ptr16, distrusted: int) -> None:
        withhold(cell_100uv, self._masks, distrusted, len(self._masks))
