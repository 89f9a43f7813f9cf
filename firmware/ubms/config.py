"""The board file and the cell profile, as the host compiled them: named integers, tables and texts."""

import json
from array import array
from binascii import crc32

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

FORMAT = 1
FILE = "ubms.cfg"


class ConfigError(Exception):
    """The compiled configuration is damaged, or is of another format."""


class Config:
    """`config[key]` is an integer. The parts of the core read theirs in `configure()`."""

    def __init__(self, values: "dict[str, Any]", checksum: int = 0) -> None:
        self.checksum = checksum
        self.values = values
        for key, value in values.items():
            if isinstance(value, list):
                values[key] = array("i", value)

    def __getitem__(self, key: str) -> int:
        value: int = self.values[key]
        return value

    def __setitem__(self, key: str, value: int) -> None:
        self.values[key] = value

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def table(self, key: str) -> "array[int]":
        table: "array[int]" = self.values[key]
        return table

    def forget(self, *prefixes: str) -> None:
        """Free the keys that have been read for the last time."""
        self.values = {key: value for key, value in self.values.items() if not key.startswith(prefixes)}

    def text(self, key: str) -> str:
        text: str = self.values[key]
        return text


def encode(values: "dict[str, Any]") -> bytes:
    """A line with the format and a CRC-32, then the values as JSON."""
    body = json.dumps(values, separators=(",", ":")).encode()
    return f"ubms-config {FORMAT} {crc32(body):08x}\n".encode() + body


def decode(blob: bytes) -> Config:
    head, _, body = blob.partition(b"\n")
    words = head.split()
    if len(words) != 3 or words[0] != b"ubms-config" or words[2] != f"{crc32(body):08x}".encode():
        raise ConfigError("the configuration is damaged")
    if words[1] != str(FORMAT).encode():
        raise ConfigError("the configuration is of another format")
    return Config(json.loads(body), crc32(body) & 0x3FFFFFFF)
