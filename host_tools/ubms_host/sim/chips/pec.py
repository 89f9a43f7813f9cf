"""The LTC681x packet error code: a 15-bit CRC, shifted left once and sent high byte first."""

_POLYNOMIAL = 0x4599
_SEED = 0x0010


def pec(data: bytes) -> bytes:
    """One bit at a time, as the data sheet draws the shift register."""
    register = _SEED
    for byte in data:
        for bit in range(7, -1, -1):
            feedback = (byte >> bit ^ register >> 14) & 1
            register = register << 1 & 0x7FFF ^ _POLYNOMIAL * feedback
    return (register << 1).to_bytes(2, "big")


# A CRC is linear, so a block's is that of six zeros XOR what each byte adds in its place.
_OF_ZEROS = int.from_bytes(pec(bytes(6)), "big")


def _shares(place: int) -> list[int]:
    shares = [0]
    for bit in range(8):
        alone = bytes(place) + bytes([1 << bit]) + bytes(5 - place)
        share = int.from_bytes(pec(alone), "big") ^ _OF_ZEROS
        shares += [lower ^ share for lower in shares]
    return shares


_A, _B, _C, _D, _E, _F = (_shares(place) for place in range(6))


def sealed(block: bytes) -> bytes:
    """A register group's six bytes with their PEC behind them."""
    a, b, c, d, e, f = block
    return block + (_OF_ZEROS ^ _A[a] ^ _B[b] ^ _C[c] ^ _D[d] ^ _E[e] ^ _F[f]).to_bytes(2, "big")
