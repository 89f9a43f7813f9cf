"""Gives the data attributes a few short names to share, chosen so that each is found at the first try.

An instance is a hash table that MicroPython lets fill up, and each collision costs a division. The name of
slot n hashes to n, so the attributes of one object do not collide. A name also takes about 20 bytes of heap.
"""

import ast
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from itertools import count, product
from string import ascii_letters, ascii_uppercase

from ubms_host.device.linker.classes import Classes, methods_of
from ubms_host.device.linker.pruning import is_name
from ubms_host.device.linker.symbols import imported_modules

_FINDER = "attributes"  # in core/snapshot.py: the one function through which the firmware reflects
_HASH_SEED, _HASH_MASK = 5381, 0xFFFF  # `qstr_compute_hash` in py/qstr.c

# With a part's own interned string, `getattr` need not search all of MicroPython's names for it.
_FINDING = """
held = {{_: _ for _ in {part}.__dict__}}
words = {tables!r}[type({part}).__name__].split()
return {{words[_]: held[words[_ + 1]] for _ in range(0, len(words), 2) if words[_ + 1] in held}}
"""

# An attribute's name, behind its family of classes if only they use it
_Key = tuple[str, str]


def shorten_attributes(files: Mapping[str, ast.Module]) -> None:
    classes = Classes(files)
    uses = list(_uses(files, classes))
    kept, shared = _kept(files, classes), {node.attr for family, node in uses if not family}
    stored = {name: _stored(classes.lineage(name)) for name in classes}
    held: dict[str, list[_Key]] = {name: [] for name in classes}
    for name, keys in held.items():
        family = classes.family(name)
        for attribute in stored[name]:
            if attribute not in shared and attribute not in classes.method_names(family):
                keys.append((family, attribute))
            elif attribute not in kept:
                keys.append(("", attribute))
    short = {key: _name_hashing_to(slot) for key, slot in _slots(held.values()).items()}

    def renamed(family: str, attribute: str) -> str:
        return short.get((family, attribute)) or short.get(("", attribute), attribute)

    for family, node in uses:
        node.attr = renamed(family, node.attr)
    public = {name: [each for each in stored[name] if each[0] != "_"] for name in classes}
    _fill_finder(
        files,
        {
            name: " ".join(f"{each} {renamed(classes.family(name), each)}" for each in attributes)
            for name, attributes in public.items()
        },
    )


def _uses(files: Mapping[str, ast.Module], classes: Classes) -> Iterator[tuple[str, ast.Attribute]]:
    """Every attribute in the program, with its family if its object is `self`."""
    for statement in (statement for tree in files.values() for statement in tree.body):
        family = classes.family(statement.name) if isinstance(statement, ast.ClassDef) else ""
        for node in ast.walk(statement):
            if isinstance(node, ast.Attribute):
                yield family if is_name(node.value, "self") else "", node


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


@cache
def _name_hashing_to(slot: int) -> str:
    for last_but_one, stem in _stems():
        if (letter := chr(last_but_one ^ slot)) in ascii_letters:
            return stem + letter
    raise ValueError(f"no short name hashes to {slot}")


@cache
def _stems() -> list[tuple[int, str]]:
    """Each beginning of a name that one more letter can bring to a small hash."""
    found = []
    for letters in product(ascii_uppercase, ascii_letters, ascii_letters):
        value = _HASH_SEED
        for letter in letters:
            value = (value * 33 ^ ord(letter)) & _HASH_MASK
        if (value := value * 33 & _HASH_MASK) < 256:
            found.append((value, "".join(letters)))
    return found


def _fill_finder(files: Mapping[str, ast.Module], tables: Mapping[str, str]) -> None:
    for function in (node for tree in files.values() for node in tree.body):
        if isinstance(function, ast.FunctionDef) and function.name == _FINDER:
            part = function.args.args[0].arg
            function.body = ast.parse(_FINDING.format(part=part, tables=tables)).body
