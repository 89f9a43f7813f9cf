"""Recording kernel calls on CPython, and holding the other two runtimes to them."""

import ctypes
import functools
import sys
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from tests.runtimes import unix_port
from tests.runtimes.checked import ITEMS, CheckedKernel, ProofError
from ubms.viper import micropython
from ubms_host.sim.bare_m0 import POINTER_BYTES, KernelError, Pointer, find_kernels, load_kernels

PROVED = set()  # the full names of the kernels that have passed in this process


class Call(NamedTuple):
    path: Path
    function: str
    kernel: CheckedKernel
    arguments: list[int | Pointer]
    before: list[bytes]
    result: int
    after: list[bytes]


def full_name(path, function):
    return f"{path.parent.name}/{path.stem}.{function}"


@functools.cache
def _definitions(path):
    return find_kernels(path.read_text(encoding="utf-8"))


def _address(view):
    return ctypes.addressof(ctypes.c_char.from_buffer(view))


def _flatten(arguments):
    """Turn buffers into pointers, such that views of one array still share their memory."""
    flat, owners = [], []
    for argument in arguments:
        try:
            view = memoryview(argument)
        except TypeError:
            flat.append(int(argument) if isinstance(argument, int) else argument)
            continue
        owner = view.obj if view.nbytes and not view.readonly else argument
        if not any(owner is each for each in owners):
            owners.append(owner)
        place = next(index for index, each in enumerate(owners) if each is owner)
        flat.append(Pointer(place, 0 if owner is argument else _address(view) - _address(owner)))
    return flat, owners


def _forward(*arguments):
    target = "replaced by a callable"
    return target(arguments)


class Proof:
    def __init__(self):
        self.calls = []
        self.cycles = defaultdict(list)  # by "module.kernel": each call's own instructions on the M0+
        self.divisions = defaultdict(list)  # likewise; their cycles are not in `cycles`
        self._checked = {}
        self._original_code = {}
        self._failure = None

    @contextmanager
    def recording(self):
        """Catch every kernel call, also of modules that are first imported meanwhile."""
        try:
            for module in list(sys.modules.values()):
                names = getattr(module, "__dict__", {})
                if names.get("micropython") is micropython:
                    for name in _definitions(Path(names["__file__"])).keys() & names.keys():
                        self._intercept(names[name])
            with mock.patch.object(micropython, "viper", self._intercept):
                yield self
        finally:
            for function, code in self._original_code.items():
                function.__code__ = code
        if self._failure:  # the firmware's own handlers may have swallowed it
            raise self._failure

    def _intercept(self, function):
        """Swap the function's code and not its name, as callers may hold it under any name."""
        if "." in function.__qualname__:  # a method handles objects, and so is no kernel
            return function
        code = self._original_code.setdefault(function, function.__code__)
        record = functools.partial(self._record, function, Path(code.co_filename))
        constants = tuple(record if isinstance(each, str) else each for each in _forward.__code__.co_consts)
        function.__code__ = _forward.__code__.replace(co_consts=constants, co_name=code.co_name)
        return function

    def _record(self, function, path, arguments):
        flat, owners = _flatten(arguments)
        before = list(map(bytes, owners))
        try:
            if function not in self._checked:
                definition = _definitions(path)[function.__name__]
                self._checked[function] = CheckedKernel(path, definition, function.__globals__)
            kernel = self._checked[function]
            result = kernel(arguments)
        except ProofError as error:
            self._failure = self._failure or error
            raise
        after = list(map(bytes, owners))
        self.calls.append(Call(path, function.__name__, kernel, flat, before, result, after))
        return result

    def replay_on_cortex_m0(self):
        for call in self.calls:
            try:
                outcome = load_kernels(call.path)[call.function].run(call.arguments, call.before)
            except KernelError as error:
                raise ProofError(str(error)) from None
            _compare(call, "the Cortex-M0+", outcome.result, outcome.buffers)
            self.cycles[call.kernel.name].append(outcome.cycles)
            self.divisions[call.kernel.name].append(outcome.divisions)
        # From here on, a misspelt name is an error and not an empty list.
        self.cycles, self.divisions = dict(self.cycles), dict(self.divisions)

    def replay_on_unix_port(self):
        outcomes, last_words = unix_port.replay(self.calls)
        for call, (result, buffers) in zip(self.calls, outcomes, strict=False):
            _compare(call, "the unix port (is a negative word loaded without `pad`?)", result, buffers)
        if len(outcomes) < len(self.calls):
            raise ProofError(f"{self.calls[len(outcomes)].kernel.name} stopped the unix port: {last_words}")


def _compare(call, runtime, result, buffers):
    if result == call.result and buffers == call.after:
        return
    kernel = call.kernel
    described = list(zip(kernel.parameters, kernel.types, call.arguments, strict=True))
    integers = {name: value for name, kind, value in described if kind == "int"}
    differences = [("the result", call.result, result)]
    for name, kind, pointer in described:
        if kind != "int":
            size = POINTER_BYTES[kind]
            expected, found = (
                memoryview(tail[: len(tail) // size * size]).cast(ITEMS[kind][0])
                for tail in (each[pointer.buffer][pointer.offset :] for each in (call.after, buffers))
            )
            differences += [(f"{name}[{k}]", expected[k], found[k]) for k in range(len(expected))]
    what, expected, found = next(each for each in differences if each[1] != each[2])
    raise ProofError(f"{kernel.name}, with {integers}: {what} is {expected} on CPython, {found} on {runtime}")


@contextmanager
def same_everywhere():
    """Check each kernel call made in the block, and on leaving it, repeat them on the other runtimes."""
    with Proof().recording() as proof:
        yield proof
    if not proof.calls:
        raise ProofError("no kernel was called, so nothing was proved")
    proof.replay_on_cortex_m0()
    proof.replay_on_unix_port()
    PROVED.update(full_name(call.path, call.function) for call in proof.calls)
