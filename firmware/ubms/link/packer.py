"""Copies fields with no allocation, the integers as words and then the arrays, and reads as a file."""

from array import array
from io import BytesIO

from ubms.viper import const, micropython, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.core.snapshot import Fields
    from ubms.interfaces import Source

_PIECE_BYTES = const(3072)  # the copy is held in pieces, since the heap may have no large block free


class Packer:
    def __init__(self, fields: "Fields") -> None:
        keys: "list[list[str]]" = []
        parts: "list[object]" = []
        arrays = []
        for _, part, key in fields:
            value = getattr(part, key)
            if isinstance(value, (array, bytearray)):
                arrays.append(value)
            elif parts and parts[-1] is part:
                keys[-1].append(key)
            else:
                parts.append(part)
                keys.append([key])
        self._integers = tuple(zip(parts, map(tuple, keys)))
        self._words = zeros("i", sum(map(len, keys)))

        pieces: "list[list[array[int] | bytearray]]" = []
        self._sizes: "list[int]" = []
        for values in [self._words] + arrays:
            size = len(values) * len(bytes(values[:1]))
            if not pieces or self._sizes[-1] + size > _PIECE_BYTES:
                pieces.append([])
                self._sizes.append(0)
            pieces[-1].append(values)
            self._sizes[-1] += size
        self._reading = 0
        self.size = sum(self._sizes)
        self._pieces = tuple(BytesIO() for _ in pieces)
        self._arrays = tuple((file, file.write, tuple(piece)) for file, piece in zip(self._pieces, pieces))
        self._source: "Source" = self if len(pieces) > 1 else self._pieces[0]

    def reserve(self) -> None:
        """Take the room for the copy now, so that `pack` never allocates."""
        for piece, size in zip(self._pieces, self._sizes):
            piece.seek(size - 1)
            piece.write(b"\0")

    def pack(self) -> "Source":
        """Returns the copy as a file: its one piece if that is all, since that is the quicker to read."""
        self._copy(self._words)
        return self._source

    @micropython.viper
    def _copy(self, words: ptr32) -> int:
        get = getattr
        count = 0
        for part, keys in self._integers:
            for key in keys:
                words[count] = int(get(part, key))
                count += 1
        for piece, write, arrays in self._arrays:
            piece.seek(0)
            for values in arrays:
                write(values)
        return count

    def seek(self, offset: int, whence: int = 0) -> int:
        """To the start, or to the end to learn the size."""
        self._reading = 0
        self._pieces[0].seek(0)
        return self.size if whence else 0

    def readinto(self, buffer: memoryview) -> int:
        while not (count := self._pieces[self._reading].readinto(buffer)):
            self._reading += 1
            self._pieces[self._reading].seek(0)
        return count
