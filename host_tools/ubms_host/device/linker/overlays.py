"""Leaves in the entry module only what the loop needs, and gives every other file its own copy of the rest.

An overlay is a file that is imported inside a function, used, and freed by `unload`. The methods that only
it can reach are its too: it lends them to their classes for as long as it is loaded. So a module's globals
must be constants, and an overlay's generators must end before it is freed.
"""

import ast
from collections.abc import Collection, Mapping
from copy import deepcopy

from ubms_host.device.linker.flattening import binding_of
from ubms_host.device.linker.reach import Reach
from ubms_host.device.linker.symbols import binds_builtin, defined_by, imported_from, names_in

_MAIN, _UNLOAD = "main", "unload"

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
    for name in [each for each in sys.modules for overlay in {overlays!r} if each.startswith(overlay)]:
        sys.modules[name] = None
        del sys.modules[name]
        package, _, name = name.rpartition(".")
        setattr(sys.modules[package], name, None)
"""


def split(files: Mapping[str, ast.Module], entry: str, overlays: Collection[str]) -> None:
    program = files[entry]
    reach = Reach(files, overlays)
    unnamed = filter(_runs_unnamed, program.body)
    resident = reach.follow([*reach.find([_MAIN, "_lend"]), *unnamed, *reach.escaping()])
    resident.update(node for node in program.body if isinstance(node, ast.ClassDef))
    exported = {file: imported_from(file, files.values()) for file in overlays}
    for file, tree in files.items():
        if file != entry:
            wanted = exported.get(file, set())
            own = [each for each, home in reach.file_of.items() if home == file]
            reached = reach.follow([*own, *reach.find(wanted)], file) if file in overlays else set()
            _complete(tree, entry, program, resident, set(filter(binding_of, reached - resident)), wanted)
    program.body = [node for node in program.body if node in resident]


def add_runtime(program: ast.Module, overlays: Collection[str]) -> None:
    runtime = ast.parse(_RUNTIME.format(overlays=tuple(sorted(overlays))))
    program.body = runtime.body + [node for node in program.body if _UNLOAD not in defined_by(node)]


def _runs_unnamed(statement: ast.stmt) -> bool:
    """A method such as `__getitem__`, or a statement that defines nothing."""
    if binding := binding_of(statement):
        return binding[1].startswith("__") and binding[1] != "__init__"
    return not defined_by(statement)


def _complete(
    tree: ast.Module,
    entry: str,
    program: ast.Module,
    resident: Collection[ast.stmt],
    lent: set[ast.stmt],
    wanted: set[str],
) -> None:
    """Import each global that the file uses from the entry module if that keeps it, and else copy it."""
    from_entry = [node for node in tree.body if isinstance(node, ast.ImportFrom) and node.module == entry]
    own = [node for node in tree.body if node not in from_entry]
    has = {name for node in own for name in defined_by(node)}
    wanted = wanted.union(*map(defined_by, from_entry), *map(names_in, lent), ["_lend"] if lent else [])
    imported: set[str] = set()
    copied = set(lent)
    defines = {node: defined_by(node) for node in program.body}
    while found := [node for node, names in defines.items() if names & wanted - has]:
        for node in found:
            if node in resident:
                imported |= defined_by(node) - has
            else:
                copied.add(node)
                wanted |= names_in(node)
            has |= defined_by(node)
    head = ast.parse(f"from {entry} import {', '.join(sorted(imported))}").body if imported else []
    imports = [node for node in own if isinstance(node, ast.Import | ast.ImportFrom) or binds_builtin(node)]
    copies = [_copy(node) for node in program.body if node in copied]
    tree.body = [*head, *imports, *copies, *(node for node in own if node not in imports)]


def _copy(statement: ast.stmt) -> ast.stmt:
    if binding := binding_of(statement):
        return ast.parse("_lend({}, {!r}, {})".format(*binding)).body[0]
    return deepcopy(statement)
