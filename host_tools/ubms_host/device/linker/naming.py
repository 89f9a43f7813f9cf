"""Gives arguments and globals a few short names to share. A name takes about 20 bytes of heap."""

import ast
from collections.abc import Mapping, Sequence
from itertools import count

from ubms_host.device.linker.flattening import binding_of
from ubms_host.device.linker.hashing import HIGHEST_HASH, hash_of, names_hashing_to, table_size
from ubms_host.device.linker.symbols import (
    binds_builtin,
    bound_names,
    defined_by,
    evaluated,
    names_in,
    opens_scope,
)

_Renamings = dict[str, dict[str, str]]  # for each file

_KEPT = {"main", "range", "int", "micropython"}  # main.py knows the first, and the compiler the others
_OF_EVERY_MODULE = ("__name__", "__file__")


def shorten_arguments(trees: Mapping[str, ast.Module], nodes: list[ast.AST]) -> None:
    """An argument that some call gives by keyword keeps its name."""
    kept = {"self", *(node.arg for node in nodes if isinstance(node, ast.keyword))}
    outermost = [
        function
        for tree in trees.values()
        for node in tree.body
        for function in (node.body if isinstance(node, ast.ClassDef) else [node])
        if isinstance(function, ast.FunctionDef)
    ]
    for function in outermost:
        names = [argument.arg for argument in function.args.args if argument.arg not in kept]
        short = {name: f"_{place}" for place, name in enumerate(names)}
        for part in (*function.args.args, *function.body):
            for node in [part] if isinstance(part, ast.arg) else ast.walk(part):
                if isinstance(node, ast.Name):
                    node.id = short.get(node.id, node.id)
                elif isinstance(node, ast.arg):
                    node.arg = short.get(node.arg, node.arg)
                elif isinstance(node, ast.Nonlocal):
                    node.names = [short.get(name, name) for name in node.names]


def shorten_globals(
    files: Mapping[str, ast.Module], entry: str, names: set[str], busiest: Sequence[str]
) -> _Renamings:
    """Returns what became of those names. Each file's own copies take names that it does not import."""
    defined = {file: set().union(*map(defined_by, tree.body)) for file, tree in files.items()}
    names = names - _KEPT
    staying = [name for name in _by_urgency(files[entry], busiest) if name in names]
    resident = _in_own_slots(staying, [*(defined[entry] - names), *_OF_EVERY_MODULE])
    short = {}
    for file in files:
        short[file] = {name: new for name, new in resident.items() if name in defined[file]}
        taken = set(short[file].values())
        others = (name for slot in range(1, HIGHEST_HASH) for name in names_hashing_to(slot))
        unused = (new for new in dict.fromkeys([*resident.values(), *others]) if new not in taken)
        short[file] |= {name: next(unused) for name in sorted(defined[file] & names - resident.keys())}
    for file, tree in files.items():
        _rename(tree, short[file], short)
    return short


def _by_urgency(program: ast.Module, busiest: Sequence[str]) -> list[str]:
    """Its globals: what those functions lead to, then what its classes' methods do, and then the rest."""
    uses = {name: sorted(names_in(node)) for node in program.body for name in sorted(defined_by(node))}
    methods = [binding[2] for binding in map(binding_of, program.body) if binding]
    found: dict[str, None] = {}
    for root in (*busiest, *methods, *uses):
        waiting = [root]
        for name in waiting:
            if name in uses and name not in found:
                found[name] = None
                waiting += uses[name]
    return list(found)


def _in_own_slots(names: list[str], kept: list[str]) -> dict[str, str]:
    """Those for which no hash is left share the highest, and so queue behind all the others."""
    size = table_size(len(names) + len(kept))
    taken: set[int] = set()
    for slot in (hash_of(name) % size for name in kept):
        taken.add(next(free for free in count(slot) if free not in taken))
    slots = [slot for slot in range(1, min(size + 1, HIGHEST_HASH)) if slot % size not in taken]
    short = [*(names_hashing_to(slot)[0] for slot in slots), *names_hashing_to(HIGHEST_HASH)]
    if len(short) < len(names):
        raise ValueError("the entry module has more globals than the linker has names")
    return dict(zip(names, short, strict=False))


def _rename(tree: ast.Module, short: Mapping[str, str], of_file: Mapping[str, Mapping[str, str]]) -> None:
    for statement in tree.body:
        nodes = list(evaluated(statement))
        local = {name for node in nodes if opens_scope(node) for name in bound_names(node)}
        if isinstance(statement, ast.FunctionDef | ast.ClassDef):
            statement.name = short.get(statement.name, statement.name)
        elif binds_builtin(statement):
            nodes = nodes[:2]  # the statement, and the name that it binds
        for node in nodes:
            if isinstance(node, ast.Name) and node.id not in local:
                node.id = short.get(node.id, node.id)
            elif isinstance(node, ast.Import | ast.ImportFrom):
                theirs = of_file.get(getattr(node, "module", ""), {})
                for alias in node.names:
                    here = alias.asname or alias.name
                    alias.name, alias.asname = theirs.get(alias.name, alias.name), short.get(here, here)
