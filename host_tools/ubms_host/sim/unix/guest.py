# mypy: disable-error-code="arg-type, attr-defined, assignment"
"""Runs on MicroPython. Makes the host's hardware modules importable, then runs the scripts it is sent.

A message is a line of JSON. What JSON cannot carry is a pair: a tag, and the content.
"""

import builtins
import json
import sys
from io import BytesIO, StringIO

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_hear, _say = sys.stdin.buffer, sys.stdout.buffer
_ERRORS = {error.__name__: error for error in (OSError, ValueError, OverflowError, KeyboardInterrupt)}


def send(*message: object) -> None:
    _say.write(json.dumps(message).encode() + b"\n")


def receive() -> "Any":
    return json.loads(_hear.read(int(_hear.read(8))))


def pack(value: "Any") -> "Any":
    if value is None or isinstance(value, (int, bool, float, str)):
        return value
    if isinstance(value, Remote):
        return "remote", value.handle
    if isinstance(value, (list, tuple)):
        return "list", [pack(item) for item in value]
    return "bytes", bytes(value).hex()


def unpack(value: "Any") -> "Any":
    if not isinstance(value, list):
        return value
    tag, content = value
    if tag == "bytes":
        return bytes.fromhex(content)
    if tag == "remote":
        return Remote(content)
    items = [unpack(item) for item in content]
    return iter(items) if tag == "iterator" else items


def ask(handle: int, name: str, arguments: "Any" = None, options: "Any" = None) -> "Any":
    """Get an attribute of the host's object or, given arguments, call it."""
    packed = None if arguments is None else [pack(value) for value in arguments]
    send("ask", handle, name, packed, {key: pack(value) for key, value in (options or {}).items()})
    error, result, changed = receive()
    if error:
        raise _ERRORS.get(error, RuntimeError)(*result)
    for index, value in changed:
        if value[0] == "list":
            arguments[index][:] = unpack(value)
        else:
            BytesIO(unpack(value)).readinto(arguments[index])
    return unpack(result)


class Remote:
    def __init__(self, handle: int) -> None:
        self.handle = handle

    def __getattr__(self, name: str) -> "Any":
        if name.startswith("__"):
            raise AttributeError(name)
        value = ask(self.handle, name)
        setattr(self, name, value)
        return value

    def __call__(self, *arguments: object, **options: object) -> "Any":
        return ask(self.handle, "__call__", arguments, options)

    def __getitem__(self, key: int) -> "Any":
        return ask(self.handle, "__getitem__", (key,))

    def __setitem__(self, key: int, value: int) -> None:
        ask(self.handle, "__setitem__", (key, value))

    def __enter__(self) -> "Remote":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def serve() -> None:
    modules, open_file, folder = receive()
    sys.path[:] = [folder]
    for name, module in modules.items():
        sys.modules[name] = unpack(module)
    remote_sys = sys.modules["sys"]
    remote_sys.implementation, remote_sys.maxsize = sys.implementation, sys.maxsize
    builtins.open = unpack(open_file)
    builtins.print = lambda *values, end="\n": remote_sys.stdout.write(" ".join(map(str, values)) + end)
    names = {"__name__": "__main__"}
    while True:
        path, source = receive()
        try:
            exec(compile(source, path, "exec"), names)
            send("ended", None)
        except BaseException as error:
            told = StringIO()
            sys.print_exception(error, told)
            send("ended", told.getvalue())


serve()
