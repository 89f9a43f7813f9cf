"""Leaves in the entry module only what the loop needs, and gives every other file its own copy of the rest.

An overlay is a file that is imported inside a function, used, and freed by `unload`. The methods that only
it can reach are its too: it lends them to their classes for as long as it is loaded. So a module's globals
must be constants, and an overlay's generators must end before it is freed.
"""

import ast
from collections.abc import Collection, Mapping
from copy import deepcopy

from ubms_host.device.linker.classes import methods_of
from ubms_host.device.linker.reach import Reach, defined_by, names_in

_MAIN, _UNLOAD = "main", "unload"
_FRAME_BYTES = 2048

# MicroPython's `del` leaves the value in its slot, where the collector still finds it.
_RUNTIME = """
import sys
_lent = []
def _lend(owner, name, value):
    _lent.append((owner, name))
    setattr(owner, name, value)
def unload():
    while _lent:
        owner, name = _lent.pop()
        setattr(owner, name, None)
    for name in {overlays!r}:
        if name in sys.modules:
            sys.modules[name] = None
            del sys.modules[name]
            package, _, name = name.rpartition(".")
            setattr(sys.modules[package], name, None)
    sys.modules[{package!r}].frames = None
"""


def split(files: Mapping[str, ast.Module], entry: str, overlays: Collection[str]) -> None:
    program = files[entry]
    _name_bases(program)
    _add_runtime(files, entry, overlays)
    reach = Reach(files, overlays)
    resident = reach.follow([*reach.find([_MAIN, "_lend"]), *_always_needed(program), *reach.escaping()])
    for file, tree in files.items():
        if file == entry:
            continue
        wanted = _imported_from(file, files)
        own = [each for each, home in reach.file_of.items() if home == file]
        reached = reach.follow([*own, *reach.find(wanted)], file) if file in overlays else set()
        lent = [_lender(node, reached - resident) for node in program.body if isinstance(node, ast.ClassDef)]
        _complete(tree, entry, program, resident, [lender for lender in lent if lender.body], wanted)

    program.body = [node for node in program.body if node in resident or isinstance(node, ast.ClassDef)]
    for node in program.body:
        if isinstance(node, ast.ClassDef):
            cold = set(methods_of(node)) - resident
            node.body = [each for each in node.body if each not in cold] or [ast.Pass()]


def _name_bases(program: ast.Module) -> None:
    """`super()` works only in a method that is written inside its own class."""
    for owner in (node for node in program.body if isinstance(node, ast.ClassDef)):
        for node in ast.walk(owner):
            match node:
                case ast.Call(ast.Attribute(ast.Call(ast.Name("super"))) as method):
                    method.value = deepcopy(owner.bases[0])
                    node.args.insert(0, ast.Name("self", ast.Load()))


def _add_runtime(files: Mapping[str, ast.Module], entry: str, overlays: Collection[str]) -> None:
    """Until the first `unload`, the package holds a block, which then leaves a hole at the heap's bottom.

    A bytecode function of over 11 words takes its frame from the first hole that fits. In a full heap that
    search costs 13,000 cycles a call.
    """
    package, program = entry.partition(".")[0], files[entry]
    runtime = ast.parse(_RUNTIME.format(overlays=tuple(sorted(overlays)), package=package))
    program.body = runtime.body + [node for node in program.body if _UNLOAD not in defined_by(node)]
    files[package].body[:0] = ast.parse(f"frames = bytearray({_FRAME_BYTES})").body


def _always_needed(program: ast.Module) -> list[ast.stmt]:
    """What runs without being named: a statement that defines nothing, and a method such as `__getitem__`."""
    needed = [node for node in program.body if not defined_by(node)]
    for owner in (node for node in program.body if isinstance(node, ast.ClassDef)):
        methods = methods_of(owner)
        needed += [each for each in methods if each.name.startswith("__") and each.name != "__init__"]
        if len(methods) < len([each for each in owner.body if not isinstance(each, ast.Pass)]):
            raise ValueError(f"the linker needs the body of {owner.name} to hold only methods")
    return needed


def _imported_from(file: str, files: Mapping[str, ast.Module]) -> set[str]:
    nodes = (node for tree in files.values() for node in ast.walk(tree) if isinstance(node, ast.ImportFrom))
    return {alias.name for node in nodes if node.module == file for alias in node.names}


def _lender(owner: ast.ClassDef, methods: Collection[ast.stmt]) -> ast.ClassDef:
    """A class of its own keeps the methods' names apart from the globals."""
    body: list[ast.stmt] = []
    for method in methods_of(owner):
        if method in methods:
            lending = f"_lend({owner.name}, {method.name!r}, {method.name})"
            body += [deepcopy(method), *ast.parse(lending).body]
    lender = ast.parse("class _Lender: pass").body[0]
    assert isinstance(lender, ast.ClassDef)
    lender.body = body
    return lender


def _complete(
    tree: ast.Module,
    entry: str,
    program: ast.Module,
    resident: Collection[ast.stmt],
    lenders: list[ast.ClassDef],
    wanted: set[str],
) -> None:
    """Import each global that the file uses from the entry module if that keeps it, and else copy it."""
    own: list[ast.stmt] = []
    for node in tree.body:
        if isinstance(node, ast.ImportFrom) and node.module == entry:
            wanted = wanted | defined_by(node)
        else:
            own.append(node)
    has = {name for node in own for name in defined_by(node)}
    wanted = wanted.union(*map(names_in, lenders))
    imported: set[str] = set()
    copied: set[ast.stmt] = set()
    while found := [node for node in program.body if defined_by(node) & wanted - has]:
        for node in found:
            if node in resident or isinstance(node, ast.ClassDef):
                imported |= defined_by(node) - has
            else:
                copied.add(node)
                wanted |= names_in(node)
            has |= defined_by(node)
    head = ast.parse(f"from {entry} import {', '.join(sorted(imported))}").body if imported else []
    imports = [node for node in own if isinstance(node, ast.Import | ast.ImportFrom)]
    copies = [deepcopy(node) for node in program.body if node in copied]
    # A table that is copied may be of objects, so their constructors are lent first.
    tree.body = [*head, *imports, *lenders, *copies, *(node for node in own if node not in imports)]
