"""Adds the configuration's keys to a compiled module's table of names.

The compiler makes an object of each string over ten characters, and `json` makes another of each key that
it reads. Both take an existing name if there is one, and that is a third of the size of the two.
"""

import ast
import re

_KEY = re.compile(r"(?=.{11,60}$)[a-z_]+\.[a-z0-9_.]+")
_HEAD_BYTES = 4  # of an .mpy file. Then come the counts of names and of objects, and the names.


def intern_keys(compiled: bytes, source: bytes) -> bytes:
    strings = {node.value for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Constant)}
    keys = sorted(text.encode() for text in strings if isinstance(text, str) and _KEY.fullmatch(text))
    names, objects_at = _read_number(compiled, _HEAD_BYTES)
    _, end = _read_number(compiled, objects_at)
    for _ in range(names):
        tag, end = _read_number(compiled, end)
        if not tag & 1:  # or else it is the number of a name that is built in
            end += (tag >> 1) + 1
    added = b"".join(_number(len(key) << 1) + key + b"\0" for key in keys)
    return (
        compiled[:_HEAD_BYTES]
        + _number(names + len(keys))
        + compiled[objects_at:end]
        + added
        + compiled[end:]
    )


def _read_number(data: bytes, at: int) -> tuple[int, int]:
    """Seven bits a byte, highest first; the top bit says that more follow. Returns it and where it ends."""
    value = data[at] & 0x7F
    while data[at] & 0x80:
        at += 1
        value = value << 7 | data[at] & 0x7F
    return value, at + 1


def _number(value: int, more: int = 0) -> bytes:
    return (_number(value >> 7, 0x80) if value >> 7 else b"") + bytes([value & 0x7F | more])
