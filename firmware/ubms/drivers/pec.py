"""The LTC681x's packet error code, and the kernel that seals or checks a whole chain's blocks.

The code is a 15-bit CRC, shifted left once and sent high byte first. A frame is two words of command
and then a block for each device: three words of data and one of code. Words are little-endian, as the
chips' results and the MCUs are, so within a word the code's bytes are swapped.
"""

from ubms.viper import const, micropython, ptr8, ptr16, ptr32, zeros

_POLYNOMIAL = const(0x8B32)  # 0x4599 and the seed 0x10, both shifted as the result is
_SEED = const(0x20)
_NO_RESULT = const(0xFFFF)
_GROUP = const(66)  # words from one register group to the next: see ltc681x.slot


def pec(data: "bytes | bytearray", remainder: int = _SEED) -> int:
    """The code as a word, worked out a bit at a time."""
    for byte in data:
        remainder ^= byte << 8
        for _ in range(8):
            remainder = (remainder << 1 & 0xFFFF) ^ (remainder >> 15) * _POLYNOMIAL
    return remainder >> 8 | (remainder & 0xFF) << 8


def make_shares() -> ptr16:
    """What each value of a word's low byte, and then of its high byte, adds to the code.

    A CRC is linear, so two look-ups advance it by a whole word.
    """
    shares = zeros("H", 2 * 256)
    for place in range(2):
        first = 256 * place
        tail = bytearray(2 - place)
        for bit in range(8):
            tail[0] = value = 1 << bit
            share = pec(tail, 0)
            for lower in range(first, first + value):
                shares[lower + value] = shares[lower] ^ share
    return shares


@micropython.viper
def check(
    words: ptr16, shares: ptr16, groups: ptr8, count: int, refused: ptr32, devices: int, sealing: int
) -> int:
    """Check the replies that lie in these groups, and return the devices with a wrong code in any.

    `refused` gets those of each group. A wrong block is overwritten to look like a cleared register.
    For a frame that is to be sent, `sealing` mends the code instead.
    """
    high = 256  # a Cortex-M0+ loads a local faster than a large constant
    seed = _SEED << 8
    in_any = 0
    for k in range(count):
        first = groups[k] * _GROUP + 2
        end = first + 4 * devices
        at = first
        wrong = 0
        while at < end:
            word = words[at] ^ seed
            word = shares[word & 0xFF] ^ shares[(word >> 8) + high] ^ words[at + 1]
            word = shares[word & 0xFF] ^ shares[(word >> 8) + high] ^ words[at + 2]
            code = shares[word & 0xFF] ^ shares[(word >> 8) + high]
            if code ^ words[at + 3]:
                if sealing:
                    words[at + 3] = code
                else:
                    word = _NO_RESULT
                    words[at] = word
                    words[at + 1] = word
                    words[at + 2] = word
                    wrong |= 1 << (at - first >> 2)
            at += 4
        refused[groups[k]] = wrong
        in_any |= wrong
    return in_any
