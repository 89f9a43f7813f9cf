"""Runs a board's Python files on CPython, with modules of their own that no other board or host code sees."""

import __future__

import builtins
from functools import cache
from importlib import import_module
from types import CodeType, ModuleType
from typing import Any

from ubms_host.shipped import FIRMWARE_SCRIPTS
from ubms_host.sim.virtual.mcu import Mcu

_SAME_ON_BOTH = {"array", "binascii", "collections", "errno", "hashlib", "io", "json", "math", "re", "struct"}


@cache
def _compiled(path: str, source: bytes) -> CodeType:
    """MicroPython never evaluates an annotation."""
    flags = __future__.annotations.compiler_flag
    code: CodeType = compile(source, str(FIRMWARE_SCRIPTS / path), "exec", flags, dont_inherit=True)
    return code


class Interpreter:
    """It lasts from one soft reset to the next."""

    def __init__(self, mcu: Mcu) -> None:
        self.modules = mcu.modules()
        self._files = mcu.storage.files
        stdout = self.modules["sys"].stdout
        self._builtins = vars(builtins) | {
            "__import__": self._import,
            "micropython": self.modules["micropython"],  # the compiler knows its decorators without an import
            "open": mcu.filesystem.open,
            "print": lambda *values, sep=" ", end="\n": stdout.write(sep.join(map(str, values)) + end),
        }
        self._main = self._new_module("__main__")

    def run(self, path: str) -> None:
        exec(_compiled(path, self._files[path]), vars(self._main))

    def close(self) -> None:
        """There is nothing to free."""

    def _new_module(self, name: str) -> ModuleType:
        module = ModuleType(name)
        vars(module)["__builtins__"] = self._builtins
        return module

    def _import(self, name: str, _: Any = None, __: Any = None, names: Any = (), level: int = 0) -> Any:
        module = self._load(name)
        for inner in names or ():
            if not hasattr(module, inner) and self._path(f"{name}.{inner}"):
                self._load(f"{name}.{inner}")
        return module if names else self._load(name.partition(".")[0])

    def _path(self, name: str) -> str | None:
        stem = name.replace(".", "/")
        return next((path for path in (f"{stem}/__init__.py", f"{stem}.py") if path in self._files), None)

    def _load(self, name: str) -> Any:
        if name in _SAME_ON_BOTH:
            return import_module(name)
        package, _, last = name.rpartition(".")
        parent = self._load(package) if package else None
        if name not in self.modules:
            path = self._path(name)
            if path is None:
                raise ImportError(f"no module named '{name}'")
            self.modules[name] = module = self._new_module(name)
            exec(_compiled(path, self._files[path]), vars(module))
            if parent:
                setattr(parent, last, module)
        return self.modules[name]
