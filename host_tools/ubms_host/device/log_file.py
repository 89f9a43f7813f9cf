"""A recording on disk, written as it arrives, so that a crash costs no whole frame."""

import os
import time
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Self

from ubms_host.errors import UbmsError
from ubms_host.output_files import check_new
from ubms_host.replay.frames import NOTE, Frame, note
from ubms_host.replay.recording import Session

SYNC_S = 5.0  # the most that a power cut on the host loses


class LogFile:
    """A recording holds one pack. If the board comes back with another, a numbered file is begun."""

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        check_new(path, overwrite)
        self._created = not path.exists()
        # Opened now so that it fails early, but emptied only when there is something to put in it.
        self._file = path.open("xb" if self._created else "ab", buffering=0)
        self.paths = [path]
        self.size = 0
        self._shape: tuple[int, int] | None = None
        self._synced_at = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()
        if self._created and not self.size:
            self.paths[0].unlink(missing_ok=True)

    def write(self, frames: list[Frame], session: Session) -> None:
        shape = (session.config["cells"], session.config["sensors"])
        try:
            if shape != self._shape:
                self._begin()
                self._shape = shape
                frames = [frame for frame in frames if frame.kind != NOTE]
            self._put(b"".join(frame.encode() for frame in frames))
        except OSError as error:
            raise UbmsError(
                f"{self.paths[-1]}: {error.strerror}. The recording is kept up to that point."
            ) from error
        if time.monotonic() - self._synced_at > SYNC_S:
            self._sync()

    def _begin(self) -> None:
        first = self.paths[0]
        if self._shape is not None:
            self._close()
            names = (first.with_stem(f"{first.stem}-{number}") for number in count(2))
            self.paths.append(next(name for name in names if not name.exists()))
            self._file = self.paths[-1].open("xb", buffering=0)
        elif first.is_file():
            self._file.truncate(0)
        self._put(note(wall_time=time.time()))

    def _put(self, data: bytes) -> None:
        while data:
            written = self._file.write(data)
            self.size += written
            data = data[written:]

    def _sync(self) -> None:
        self._synced_at = time.monotonic()
        with suppress(OSError, ValueError):  # a pipe cannot be synced
            os.fsync(self._file.fileno())

    def _close(self) -> None:
        self._sync()
        self._file.close()
