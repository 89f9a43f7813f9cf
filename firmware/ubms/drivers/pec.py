"""The LTC681x's packet error code, and the kernels that seal and open a whole chain's blocks.

The code is a 15-bit CRC, shifted left once and sent high byte first. A frame is four bytes of command
and then a block for each device: six bytes of data and their code.
"""

from ubms.viper import const, micropython, ptr8, ptr16, zeros

_POLYNOMIAL = const(0x8B32)  # 0x4599 and the seed 0x10, both shifted as the result is
_SEED = const(0x20)
_OF_SIX_ZEROS = const(0xC212)
_NO_RESULT = const(0xFFFF)
_WORDS = const(42)  # for each device: see ltc681x.WORDS


@micropython.viper
def pec(data: ptr8, count: int) -> int:
    remainder = _SEED
    for k in range(count):
        remainder ^= data[k] << 8
        for _ in range(8):
            remainder = (remainder << 1 & 0xFFFF) ^ (remainder >> 15) * _POLYNOMIAL
    return remainder


def make_shares() -> ptr16:
    """What each value of each of a block's six bytes adds to its code.

    A CRC is linear, so six look-ups give the code, in half the time of the usual chained table.
    """
    shares = zeros("H", 6 * 256)
    for place in range(6):
        block = bytearray(6)
        first = 256 * place
        for bit in range(8):
            block[place] = value = 1 << bit
            share = pec(block, 6) ^ _OF_SIX_ZEROS
            for lower in range(first, first + value):
                shares[lower + value] = shares[lower] ^ share
    return shares


@micropython.viper
def seal(frame: ptr8, shares: ptr16, devices: int) -> int:
    """Put its code behind each block, and return the frame's length."""
    at = 4
    for _ in range(devices):
        code = _OF_SIX_ZEROS ^ shares[frame[at]] ^ shares[256 + frame[at + 1]] ^ shares[512 + frame[at + 2]]
        code ^= shares[768 + frame[at + 3]] ^ shares[1024 + frame[at + 4]] ^ shares[1280 + frame[at + 5]]
        frame[at + 6] = code >> 8
        frame[at + 7] = code & 0xFF
        at += 8
    return at


@micropython.viper
def unseal(reply: ptr8, shares: ptr16, words: ptr16, slot: int, wanted: int) -> int:
    """Store the three words of each wanted device from `slot` on, and return those whose code was wrong.

    Devices are bits, the nearest lowest. A wrong block is stored as 0xFFFF, like a cleared register.
    """
    at = 4
    refused = 0
    device = 1
    while device <= wanted:
        if wanted & device:
            code = _OF_SIX_ZEROS ^ shares[reply[at]] ^ shares[256 + reply[at + 1]]
            code ^= shares[512 + reply[at + 2]] ^ shares[768 + reply[at + 3]]
            code ^= shares[1024 + reply[at + 4]] ^ shares[1280 + reply[at + 5]]
            if code == reply[at + 6] << 8 | reply[at + 7]:
                words[slot] = reply[at] | reply[at + 1] << 8
                words[slot + 1] = reply[at + 2] | reply[at + 3] << 8
                words[slot + 2] = reply[at + 4] | reply[at + 5] << 8
            else:
                words[slot] = _NO_RESULT
                words[slot + 1] = _NO_RESULT
                words[slot + 2] = _NO_RESULT
                refused |= device
        at += 8
        slot += _WORDS
        device <<= 1
    return refused
