"""What a board keeps without power, and the power cut that may come at any write."""

import errno
import io
import posixpath
from collections.abc import Callable, Iterator
from math import ceil
from typing import Any, Self

_BLOCK_BYTES = 4096
_ERASE_S = 0.045
_PROGRAM_S = 0.001
_PAGE_BYTES = 256
_FOLDER, _FILE = 0x4000, 0x8000
BACKUP_BYTES = 4096


class Storage:
    def __init__(self, files: dict[str, bytes]) -> None:
        self.files = files
        self.backup = bytearray(BACKUP_BYTES)  # an STM32's battery-backed RAM
        self.writes = 0  # steps that changed the flash or the backup RAM
        self.erases = 0  # of flash blocks
        self.cut_at_write: int | None = None  # the power fails when `writes` would pass this
        self.failure: int | None = None  # an errno that every write to a file raises


class Filesystem:
    """`open` and `os`. On littlefs a file changes all at once, when it is closed. On FAT it tears."""

    def __init__(
        self, storage: Storage, atomic: bool, spend: Callable[[float], None], write: Callable[[], None]
    ) -> None:
        self._storage, self._atomic, self._spend, self._count_write = storage, atomic, spend, write
        self._root = "/" if atomic else "/flash/"

    def _name(self, path: str) -> str:
        self._spend(0)
        return (posixpath.normpath(posixpath.join(self._root, path)) + "/").removeprefix(self._root)[:-1]

    def _existing(self, path: str) -> str:
        name = self._name(path)
        if name not in self._storage.files:
            raise OSError(errno.ENOENT, "ENOENT")
        return name

    def _step(self, seconds: float = _PROGRAM_S) -> None:
        if self._storage.failure:
            raise OSError(self._storage.failure, errno.errorcode[self._storage.failure])
        self._count_write()
        self._spend(seconds)

    def open(self, path: str, mode: str = "r") -> Any:
        files = self._storage.files
        name = self._existing(path) if "r" in mode else self._name(path)
        if "r" in mode and "+" not in mode:
            return io.BytesIO(files[name]) if "b" in mode else io.StringIO(files[name].decode())
        if name not in files or ("w" in mode and not self._atomic):
            self._step()
            files[name] = b""
        file = _Writing(self, name, b"" if "w" in mode else files[name])
        file.seek(0, io.SEEK_END if "a" in mode else io.SEEK_SET)
        return file

    def _program(self, name: str, content: bytes, added: int) -> None:
        for page in range(len(content) - added, len(content), _PAGE_BYTES):
            self._step()
            if not self._atomic:
                self._storage.files[name] = content[: page + _PAGE_BYTES]

    def _commit(self, name: str, content: bytes) -> None:
        blocks = ceil(len(content) / _BLOCK_BYTES)
        self._storage.erases += blocks
        self._step(_PROGRAM_S + blocks * _ERASE_S)
        self._storage.files[name] = content

    def rename(self, old: str, new: str) -> None:
        files, source, target = self._storage.files, self._existing(old), self._name(new)
        if not self._atomic and target in files:
            self.remove(new)
        self._step()
        files[target] = files.pop(source)

    def remove(self, path: str) -> None:
        name = self._existing(path)
        self._step()
        del self._storage.files[name]

    def ilistdir(self, path: str = "") -> Iterator[tuple[str, int, int]]:
        prefix = (self._name(path) + "/").lstrip("/")
        inside = (
            name[len(prefix) :].partition("/") for name in self._storage.files if name.startswith(prefix)
        )
        return iter(sorted({(name, _FOLDER if slash else _FILE, 0) for name, slash, _ in inside}))

    def listdir(self, path: str = "") -> list[str]:
        return [entry[0] for entry in self.ilistdir(path)]

    def stat(self, path: str) -> tuple[int, ...]:
        if self.listdir(path):
            return (_FOLDER, *[0] * 9)
        return (_FILE, 0, 0, 0, 0, 0, len(self._storage.files[self._existing(path)]), 0, 0, 0)

    def getcwd(self) -> str:
        return self._root.rstrip("/") or "/"

    def sync(self) -> None:
        self._spend(0)


class _Writing:
    """A file that is never closed is never written, since MicroPython counts no references."""

    def __init__(self, filesystem: Filesystem, name: str, content: bytes) -> None:
        self._filesystem, self._name = filesystem, name
        self._content = io.BytesIO(content)
        self._changed = True
        self.seek, self.tell = self._content.seek, self._content.tell
        self.read, self.readinto = self._content.read, self._content.readinto

    def write(self, data: Any) -> int:
        added = self._content.write(data.encode() if isinstance(data, str) else data)
        self._changed = True
        self._filesystem._program(self._name, self._content.getvalue(), added)
        return added

    def flush(self) -> None:
        if self._changed:
            self._changed = False
            self._filesystem._commit(self._name, self._content.getvalue())

    close = flush

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
