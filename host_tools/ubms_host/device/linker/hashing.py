"""Short names that land in a chosen slot of a MicroPython dictionary.

Objects and modules are hash tables that MicroPython lets fill up, and each collision costs a division.
"""

from collections import defaultdict
from functools import cache
from itertools import product
from string import ascii_letters, ascii_uppercase, digits

HIGHEST_HASH = 255  # the boards keep one byte of it. They take 0 for 1.

_TABLE_SIZES = (2, 4, 6, 8, 10, 12, 17, 23, 29, 37, 47, 59, 73, 97, 127, 167, 223, 293, 389, 521, 691, 919)


def hash_of(name: str) -> int:
    """As `qstr_compute_hash` in py/qstr.c."""
    value = 5381
    for byte in name.encode():
        value = (value * 33 ^ byte) & HIGHEST_HASH
    return value or 1


def table_size(names: int) -> int:
    """As `hash_allocation_sizes` in py/map.c."""
    return next(size for size in _TABLE_SIZES if size >= names)


def names_hashing_to(slot: int) -> list[str]:
    return _names()[slot]


@cache
def _names() -> dict[int, list[str]]:
    names = defaultdict(list)
    for name in map("".join, product(ascii_uppercase, digits, ascii_letters + digits)):
        names[hash_of(name)].append(name)
    return names
