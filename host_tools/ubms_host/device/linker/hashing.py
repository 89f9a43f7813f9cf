"""Short names that land in a chosen slot of a MicroPython dictionary.

Objects and modules are hash tables that MicroPython lets fill up, and each collision costs a division.
"""

from functools import cache
from itertools import product
from string import ascii_letters, ascii_uppercase

_SEED, _MASK = 5381, 0xFFFF  # `qstr_compute_hash` in py/qstr.c
_MOST_SLOTS = 1024
_TABLE_SIZES = (2, 4, 6, 8, 10, 12, 17, 23, 29, 37, 47, 59, 73, 97, 127, 167, 223, 293, 389, 521, 691, 919)


def hash_of(name: str) -> int:
    value = _SEED
    for byte in name.encode():
        value = (value * 33 ^ byte) & _MASK
    return value


def table_size(names: int) -> int:
    """As `hash_allocation_sizes` in py/map.c."""
    return next(size for size in _TABLE_SIZES if size >= names)


def name_hashing_to(slot: int) -> str:
    """Slots count from 1, since MicroPython takes a hash of 0 for 1."""
    return _names()[slot]


@cache
def _names() -> dict[int, str]:
    names: dict[int, str] = {}
    for first, second in product(ascii_uppercase, ascii_letters):
        begun = hash_of(first + second) * 33
        for third in ascii_letters:
            if (begun ^ ord(third)) * 33 & _MASK < _MOST_SLOTS:
                for name in (first + second + third + last for last in ascii_letters):
                    names.setdefault(hash_of(name), name)
    return names
