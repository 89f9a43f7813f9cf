"""Gives the data attributes a few short names to share, chosen so that each is found at the first try.

The name for slot n hashes to n, so the attributes of one object do not collide. A name also takes about
20 bytes of heap.
"""

import ast
from collections import defaultdict
from collections.abc import Collection, Mapping
from itertools import count

from ubms_host.device.linker.classes import Classes, methods_of
from ubms_host.device.linker.hashing import names_hashing_to
from ubms_host.device.linker.inference import owner_of
from ubms_host.device.linker.pruning import is_name
from ubms_host.device.linker.symbols import imported_modules

_KIND = "_kind_number"
_FINDER = "attributes"  # in core/snapshot.py: the one function through which the firmware reflects

# With a part's own interned string, `getattr` need not search all of MicroPython's names for it.
_FINDING = """
held = {{_: _ for _ in {part}.__dict__}}
words = {tables!r}[{part}.{kind}].split()
return {{words[_]: held[words[_ + 1]] for _ in range(0, len(words), 2) if words[_ + 1] in held}}
"""

# An attribute's name, behind its family of classes if every use is known to be of one
_Key = tuple[str, str]


def shorten_attributes(files: Mapping[str, ast.Module], apart: Collection[str]) -> None:
    """Other programs use the files that are `apart`, so those keep their public names."""
    classes = Classes(files)
    _number_kinds(classes)
    nodes = (node for tree in files.values() for node in ast.walk(tree))
    uses = [(owner_of(node), node) for node in nodes if isinstance(node, ast.Attribute)]
    kept, shared = _kept(files, classes), {node.attr for family, node in uses if not family}
    exposed = [node for file in apart for node in files[file].body if isinstance(node, ast.ClassDef)]
    kept.update(name for name in _stored(exposed) if name[0] != "_")
    stored = {name: _stored(classes.lineage(name)) for name in classes}
    held: dict[str, list[_Key]] = {name: [] for name in classes}
    for name, keys in held.items():
        family = classes.family(name)
        for attribute in stored[name]:
            if attribute in kept and classes[name] in exposed:
                continue
            if attribute not in shared and not classes.defining(attribute, classes.members(family)):
                keys.append((family, attribute))
            elif attribute not in kept:
                keys.append(("", attribute))
    short = {key: names_hashing_to(slot)[0] for key, slot in _slots(held.values()).items()}

    def renamed(family: str, attribute: str) -> str:
        return short.get((family, attribute)) or short.get(("", attribute), attribute)

    for family, node in uses:
        node.attr = renamed(family, node.attr)
    tables = tuple(
        " ".join(f"{each} {renamed(classes.family(name), each)}" for each in stored[name] if each[0] != "_")
        for name in classes
    )
    _fill_finder(files, tables, renamed("", _KIND))


def _number_kinds(classes: Classes) -> None:
    """Each object gets its class's number, since flattening may leave it without a class of its own."""
    for number, name in enumerate(classes):
        for method in methods_of(classes[name]):
            if method.name == "__init__":
                if any(isinstance(node, ast.Return) for node in ast.walk(method)):
                    raise ValueError(f"the linker needs the constructor of {name} to run to its end")
                method.body += ast.parse(f"self.{_KIND} = {number}").body


def _stored(owners: list[ast.ClassDef]) -> list[str]:
    nodes = (node for owner in owners for node in ast.walk(owner) if isinstance(node, ast.Attribute))
    stores = (node for node in nodes if isinstance(node.ctx, ast.Store) and is_name(node.value, "self"))
    return list(dict.fromkeys(node.attr for node in stores))


def _kept(files: Mapping[str, ast.Module], classes: Classes) -> set[str]:
    """Names that may be something else on some object: a method, or part of a built-in module."""
    nodes = [node for tree in files.values() for node in ast.walk(tree)]
    modules = imported_modules(files.values())
    kept = {method.name for name in classes for method in methods_of(classes[name])}
    for node in nodes:
        match node:
            case ast.Call(ast.Attribute(owner, name)) if not is_name(owner, "self"):
                kept.add(name)
            case ast.Attribute(owner, name) if is_name(_root(owner), *modules):
                kept.add(name)
    return kept


def _root(node: ast.expr) -> ast.expr:
    return _root(node.value) if isinstance(node, ast.Attribute) else node


def _slots(objects: Collection[Collection[_Key]]) -> dict[_Key, int]:
    """The lowest slot that is free in every object which has the attribute. Small objects choose first."""
    holders: dict[_Key, list[set[int]]] = defaultdict(list)
    for keys in sorted(objects, key=len):
        taken: set[int] = set()
        for key in keys:
            holders[key].append(taken)
    slots = {}
    for key in sorted(holders, key=lambda key: len(holders[key]) == 1):
        slots[key] = next(slot for slot in count(1) if not any(slot in taken for taken in holders[key]))
        for taken in holders[key]:
            taken.add(slots[key])
    return slots


def _fill_finder(files: Mapping[str, ast.Module], tables: tuple[str, ...], kind: str) -> None:
    for function in (node for tree in files.values() for node in tree.body):
        if isinstance(function, ast.FunctionDef) and function.name == _FINDER:
            part = function.args.args[0].arg
            function.body = ast.parse(_FINDING.format(part=part, tables=tables, kind=kind)).body
