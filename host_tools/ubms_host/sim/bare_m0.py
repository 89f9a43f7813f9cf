"""Kernels as real ARM code, on an emulated Cortex-M0+ with no MicroPython image.

mpy-cross compiles a source file for the RP2040, and a kernel's machine code runs on rp2040py's core.
The few things that viper asks of MicroPython's runtime are served from here and take no cycles.
"""

import ast
import functools
import struct
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import mpy_cross
from rp2040py.rp2040 import RP2040

from ubms_host.errors import UbmsError

POINTER_BYTES = {"ptr8": 1, "ptr16": 2, "ptr32": 4}
MAX_CYCLES = 30_000_000

# The core's memory. Nothing is stored at _SERVICES or _RETURN: a jump there hands control back.
_RAM = _CODE = 0x2000_0000
_FUNCTION = 0x2000_8000
_CONTEXT = 0x2000_8020
_ARGUMENTS = 0x2000_8040
_SERVICE_TABLE = 0x2000_8200
_OBJECT_TABLE = 0x2000_8400
_NAME_TABLE = 0x2000_9000
_BUFFERS = 0x2000_B000
_BUFFERS_END = 0x2003_F000
_STACK_TOP = 0x2004_1000
_SERVICES = 0x2004_1000
_RETURN = 0x2004_1400

# Places in MicroPython's mp_fun_table (py/nativeglue.h), which version 6 of the .mpy format fixes
_SERVICE_COUNT = 96
_FROM_OBJECT, _TO_OBJECT, _SWAP_GLOBALS, _LOAD_GLOBAL, _FLOOR_DIVIDE, _MODULO = 3, 4, 5, 7, 46, 47

_SP, _LR, _PC = 13, 14, 15
_THUMB = 1
_WORD = 0xFFFF_FFFF


class KernelError(UbmsError):
    """A kernel does not compile, or does what would fault or allocate on the board."""


class Pointer(NamedTuple):
    buffer: int  # a place in the call's list of buffers, so that two pointers can share memory
    offset: int = 0  # bytes


class Outcome(NamedTuple):
    result: int
    buffers: list[bytes]
    cycles: int
    divisions: int  # each is a call into the runtime, which `cycles` leaves out


def find_kernels(source: str) -> dict[str, ast.FunctionDef]:
    """A module's viper functions, in the order of the source."""
    return {
        node.name: node
        for node in ast.parse(source).body
        if isinstance(node, ast.FunctionDef) and "micropython.viper" in map(ast.unparse, node.decorator_list)
    }


def argument_types(kernel: ast.FunctionDef) -> list[str]:
    return [ast.unparse(each.annotation) if each.annotation else "object" for each in kernel.args.args]


def cross_compile(path: Path, architecture: str) -> bytes:
    mpy_cross.fix_perms()
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder, "module.mpy")
        command = [mpy_cross.mpy_cross, f"-march={architecture}", "-o", target, path]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            raise KernelError(f"{path} does not compile for {architecture}:\n{done.stderr or done.stdout}")
        return target.read_bytes()


class _MpyFile:
    """The names, constants and viper code in an .mpy file, laid out as py/persistentcode.c saves them."""

    _SERVICE_TABLE, _STR, _BYTES, _TUPLE = 0, 5, 6, 10  # kinds of constant
    _NATIVE, _VIPER = 1, 2  # kinds of code

    def __init__(self, content: bytes) -> None:
        if content[:2] != b"M\x06":
            raise KernelError("mpy-cross wrote a format other than version 6")
        self._content = content
        self._at = 4
        name_count, constant_count = self._number(), self._number()
        self.names = [self._name() for _ in range(name_count)]
        self.is_service_table = [self._constant() == self._SERVICE_TABLE for _ in range(constant_count)]
        self.viper_code: list[bytes] = []
        self._function()

    def _take(self, count: int) -> bytes:
        self._at += count
        return self._content[self._at - count : self._at]

    def _number(self) -> int:
        value = 0
        while (byte := self._take(1)[0]) & 0x80:
            value = (value | byte & 0x7F) << 7
        return value | byte

    def _name(self) -> str:
        length, built_in = divmod(self._number(), 2)
        return "a built-in name" if built_in else self._take(length + 1)[:-1].decode()

    def _constant(self) -> int:
        kind = self._take(1)[0]
        if kind == self._TUPLE:
            for _ in range(self._number()):
                self._constant()
        elif kind >= self._STR:
            self._take(self._number() + (kind in (self._STR, self._BYTES)))
        return kind

    def _function(self) -> None:
        header = self._number()
        kind, has_children, code = header & 3, header & 4, self._take(header >> 3)
        if kind in (self._NATIVE, self._VIPER):
            self._number()  # where the prelude is, or the scope's flags
        if kind == self._VIPER:
            self.viper_code.append(code)
        for _ in range(self._number() if has_children else 0):
            self._function()


class _Faults:
    """Stands in for the emulator's log, which only warns of what a real core would fault on."""

    def warning(self, _component: str, message: str) -> None:
        raise KernelError(message)

    error = warning


@functools.cache
def _chip() -> Any:
    chip = RP2040()
    chip.logger = _Faults()
    return chip


def _signed(word: int) -> int:
    return word - (word >> 31 << 32)


def _words(values: list[int]) -> bytes:
    return struct.pack(f"<{len(values)}I", *(value & _WORD for value in values))


@dataclass(frozen=True)
class Kernel:
    name: str
    types: list[str]
    code: bytes
    module: _MpyFile

    def run(self, arguments: list[int | Pointer], buffers: list[bytes]) -> Outcome:
        chip = _chip()
        addresses = [_BUFFERS]
        for buffer in buffers:
            addresses.append(addresses[-1] + len(buffer) + 7 & ~3)
        if addresses[-1] > _BUFFERS_END:
            raise KernelError(f"{self.name}: its buffers do not fit the RP2040's memory")
        placed = dict(zip(addresses, buffers, strict=False))
        for address, content in (self._memory(arguments, addresses) | placed).items():
            chip.sram[address - _RAM : address - _RAM + len(content)] = content

        registers = chip.core.registers
        for index, value in enumerate((_FUNCTION, len(arguments), 0, _ARGUMENTS)):
            registers[index] = value
        registers[_SP], registers[_LR], registers[_PC] = _STACK_TOP, _RETURN | _THUMB, _CODE
        execute = chip.core.execute_instruction
        cycles = divisions = 0
        while True:
            while registers[_PC] < _SERVICES and cycles < MAX_CYCLES:
                cycles += execute()
            if cycles >= MAX_CYCLES:
                raise KernelError(f"{self.name} has not returned after {MAX_CYCLES} cycles")
            if registers[_PC] == _RETURN:
                break
            service = (registers[_PC] - _SERVICES) // 4
            divisions += service in (_FLOOR_DIVIDE, _MODULO)
            registers[0] = self._serve(service, _signed(registers[0]), _signed(registers[1])) & _WORD
            registers[_PC] = registers[_LR] & ~_THUMB
        after = [bytes(chip.sram[at - _RAM : at - _RAM + len(before)]) for at, before in placed.items()]
        return Outcome(_signed(registers[0]), after, cycles, divisions)

    def _memory(self, arguments: list[int | Pointer], addresses: list[int]) -> dict[int, bytes]:
        """The code and its arguments, and as much of a function object and its module as viper reads."""
        values = []
        for argument, kind in zip(arguments, self.types, strict=True):
            if isinstance(argument, Pointer):
                # Kernels cast nothing, so an aligned argument means that every access is aligned.
                if argument.offset % POINTER_BYTES[kind]:
                    raise KernelError(f"{self.name}: an unaligned {kind} faults on a Cortex-M0+")
                argument = addresses[argument.buffer] + argument.offset
            values.append(argument)
        name_count = len(self.module.names)
        return {
            _CODE: self.code,
            _ARGUMENTS: _words(values),
            _FUNCTION: _words([0, _CONTEXT]),
            _CONTEXT: _words([0, 0, _NAME_TABLE, _OBJECT_TABLE]),
            _NAME_TABLE: struct.pack(f"<{name_count}H", *range(name_count)),
            _OBJECT_TABLE: _words([_SERVICE_TABLE * each for each in self.module.is_service_table]),
            _SERVICE_TABLE: _words([_SERVICES + 4 * index + _THUMB for index in range(_SERVICE_COUNT)]),
        }

    def _serve(self, service: int, first: int, second: int) -> int:
        if service in (_FROM_OBJECT, _TO_OBJECT):
            return first  # here an object is its own value
        if service == _SWAP_GLOBALS:
            return 0  # the caller's globals are the kernel's, so there are none to restore
        if service == _LOAD_GLOBAL:
            if self.module.names[first] != "PAD":
                raise KernelError(f"{self.name} looks up the global {self.module.names[first]}")
            return 0
        if service in (_FLOOR_DIVIDE, _MODULO):
            if second == 0:
                raise KernelError(f"{self.name} divides by zero")
            return first // second if service == _FLOOR_DIVIDE else first % second
        raise KernelError(f"{self.name} handles a Python object (entry {service} of mp_fun_table)")


@functools.cache
def load_kernels(path: Path) -> dict[str, Kernel]:
    """Compile a source file for the RP2040, and give its kernels by name."""
    found = find_kernels(path.read_text(encoding="utf-8"))
    module = _MpyFile(cross_compile(path, "armv6m"))
    if len(found) != len(module.viper_code):
        raise KernelError(f"{path} has a viper function that is not at the module's top level")
    return {
        name: Kernel(f"{path.stem}.{name}", argument_types(node), code, module)
        for (name, node), code in zip(found.items(), module.viper_code, strict=True)
    }
