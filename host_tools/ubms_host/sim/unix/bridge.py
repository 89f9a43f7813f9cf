"""The host's end of `guest.py`: every call that the firmware makes to its hardware is answered here."""

import importlib.util
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ubms_host.errors import MissingExtra
from ubms_host.sim.virtual import VirtualBoard
from ubms_host.sim.virtual.mcu import Mcu

_GUEST = Path(__file__).with_name("guest.py")


def has_unix_port() -> bool:
    return importlib.util.find_spec("micropython_unix") is not None


class GuestError(Exception):
    """An exception ended a script. The message is MicroPython's traceback."""


class Bridge:
    """A MicroPython process, which lasts from one reset to the next."""

    def __init__(self, mcu: Mcu) -> None:
        if not has_unix_port():
            raise MissingExtra("MicroPython's unix port", "emulator")
        self.modules = mcu.modules()
        self._files = mcu.storage.files
        self._objects: dict[int, object] = {}
        self._folder = tempfile.TemporaryDirectory()
        for name, content in self._files.items():
            if name.endswith(".py"):
                Path(self._folder.name, name).parent.mkdir(parents=True, exist_ok=True)
                Path(self._folder.name, name).write_bytes(content)
        command = [sys.executable, "-m", "micropython_unix", "-X", "heapsize=16M", str(_GUEST)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self._process.stdin and self._process.stdout
        self._say, self._hear = self._process.stdin, self._process.stdout
        modules = {name: self._pack(module) for name, module in self.modules.items()}
        self._send(modules, self._pack(mcu.filesystem.open), self._folder.name)

    def run(self, path: str) -> None:
        self._send(path, self._files[path].decode())
        while True:
            line = self._hear.readline()
            if not line.startswith(b"["):
                self._say.close()
                said = line + self._hear.read()
                raise GuestError(f"MicroPython stopped: {said.decode(errors='replace')}")
            kind, *message = json.loads(line)
            if kind == "ask":
                self._answer(*message)
            elif message[0]:
                raise GuestError(message[0])
            else:
                return

    def close(self) -> None:
        self._process.kill()
        with suppress(OSError), self._process:
            pass
        self._folder.cleanup()

    def _send(self, *message: object) -> None:
        text = json.dumps(message).encode()
        self._say.write(b"%08d%s" % (len(text), text))
        self._say.flush()

    def _answer(self, handle: int, name: str, packed: list[Any] | None, options: dict[str, Any]) -> None:
        arguments = [self._unpack(value) for value in packed or ()]
        try:
            result = getattr(self._objects[handle], name)
            if packed is not None:
                result = result(*arguments, **{key: self._unpack(value) for key, value in options.items()})
        except (Exception, KeyboardInterrupt) as error:
            kind = "OSError" if isinstance(error, OSError) else type(error).__name__
            self._send(kind, [item if isinstance(item, int) else str(item) for item in error.args], ())
            return
        after = enumerate(map(self._pack, arguments))
        changed = [(index, value) for index, value in after if packed and value != packed[index]]
        self._send(None, self._pack(result), changed)

    def _pack(self, value: object) -> Any:
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, bytes | bytearray):
            return ["bytes", value.hex()]
        if isinstance(value, list | tuple):
            return ["list", [self._pack(item) for item in value]]
        if isinstance(value, Iterator) and not hasattr(value, "read"):
            return ["iterator", [self._pack(item) for item in value]]
        self._objects[id(value)] = value
        return ["remote", id(value)]

    def _unpack(self, value: Any) -> Any:
        if not isinstance(value, list):
            return value
        tag, content = value
        if tag == "bytes":
            return bytearray.fromhex(content)
        return self._objects[content] if tag == "remote" else [self._unpack(item) for item in content]


class UnixBoard(VirtualBoard):
    """`app` and `module` show nothing here, since the firmware's objects are in the other process."""

    def _new_interpreter(self) -> Bridge:
        return Bridge(self.mcu)
