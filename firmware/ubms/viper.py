"""Viper's names on every runtime, so that one kernel source serves the board and the host.

A kernel is a leaf function under `@micropython.viper` that takes integers and typed pointers. On
CPython a pointer is the array itself: `ptr32` is an array("i"), `ptr16` an array("H") and `ptr8` a
bytearray. No value in a kernel may leave 32 signed bits, and none that it returns may leave 31.

The 64-bit unix port loads a negative word as a large positive one. A kernel that may load one starts
with `pad = int(PAD)` and reads `words[k] << pad >> pad`.
"""

import sys
from array import array

TYPE_CHECKING = False
ON_MICROPYTHON = sys.implementation.name == "micropython"
PAD = 32 if ON_MICROPYTHON and sys.maxsize >> 32 else 0

if TYPE_CHECKING:
    from typing import TypeVar

    Function = TypeVar("Function")
    ptr8 = bytearray
    ptr16 = array[int]
    ptr32 = array[int]
else:
    ptr8 = ptr16 = ptr32 = None


class micropython:
    """MicroPython's compiler acts on these decorators by name, so only CPython calls them."""

    @staticmethod
    def viper(function: "Function") -> "Function":
        return function

    @staticmethod
    def native(function: "Function") -> "Function":
        return function


def const(value: int) -> int:
    return value


def zeros(typecode: str, count: int) -> "array[int]":
    """Made from a range, as any other source would leave a hole of its own size in the heap."""
    values = array(typecode, range(count))
    for k in range(count):
        values[k] = 0
    return values
