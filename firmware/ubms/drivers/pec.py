"""The LTC681x's packet error code, and the kernel that seals or checks a whole chain's blocks.

The code is a 15-bit CRC, shifted left once and sent high byte first. A frame is two words of command
and then a block for each device: three words of data and one of code. Words are little-endian, as the
chips' results and the MCUs are, so within a word the code's bytes are swapped.
"""

from ubms.viper import const, micropython, ptr16, zeros

_POLYNOMIAL = const(0x8B32)  # 0x4599 and the seed 0x10, both shifted as the result is
_SEED = const(0x20)
_NO_RESULT = const(0xFFFF)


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
def check(at: int, word: int, words: ptr16, shares: ptr16, frames: int, devices: int, sealing: int) -> int:
    """Of the frames that lie end to end in `words`, check those whose bit is set in `frames`.

    Returns the devices with a wrong code in any. Such a block becomes all ones, as if nothing had answered:
    it then holds no result, and still has a wrong code. `sealing` mends the code instead.
    """
    refused = 0
    end = 0
    while frames:
        at = end + 2
        end = (devices << 2) + at
        if frames & 1:
            while at ^ end:
                word = words[at] ^ _SEED << 8
                word = shares[word & 0xFF] ^ shares[(word >> 8) + 256] ^ words[at + 1]
                word = shares[word & 0xFF] ^ shares[(word >> 8) + 256] ^ words[at + 2]
                word = shares[word & 0xFF] ^ shares[(word >> 8) + 256]
                if word ^ words[at + 3]:
                    if not sealing:
                        refused |= 1 << devices - (end - at >> 2)
                        word = _NO_RESULT
                        words[at] = word
                        words[at + 1] = word
                        words[at + 2] = word
                    words[at + 3] = word
                at += 4
        frames >>= 1
    return refused
