"""Gives arguments and globals a few short names to share. A name takes about 20 bytes of heap."""

import ast
from collections.abc import Mapping
from itertools import count

from ubms_host.device.linker.hashing import hash_of, name_hashing_to, table_size
from ubms_host.device.linker.symbols import binds_builtin, bound_names, defined_by, evaluated, opens_scope

_KEPT = {"main", "range", "int"}  # main.py knows the first, and the compiler the others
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


def shorten_globals(files: Mapping[str, ast.Module], entry: str, names: set[str]) -> dict[str, str]:
    """Each of these that the entry module keeps gets a slot of its own there. Returns their new names."""
    resident = {name for statement in files[entry].body for name in defined_by(statement)}
    names = names - _KEPT
    kept = [*(resident - names), *_OF_EVERY_MODULE]
    size = table_size(len(resident) + len(_OF_EVERY_MODULE))
    taken = {hash_of(name) % size for name in kept}
    free = [slot for slot in range(1, size + 1) if slot % size not in taken]
    staying = sorted(resident & names)
    # The free slots are spread out, so that kept names which collide soon find one.
    slots = {name: free[place * len(free) // len(staying)] for place, name in enumerate(staying)}
    spare = (slot for slot in count(1) if slot not in slots.values())
    short = {name: name_hashing_to(slots.get(name) or next(spare)) for name in sorted(names)}
    for tree in files.values():
        _rename(tree, short)
    return short


def _rename(tree: ast.Module, short: Mapping[str, str]) -> None:
    defined = {name for statement in tree.body for name in defined_by(statement)}
    for statement in tree.body:
        nodes = list(evaluated(statement))
        local = {name for node in nodes if opens_scope(node) for name in bound_names(node)}
        if isinstance(statement, ast.FunctionDef):
            statement.name = short.get(statement.name, statement.name)
        elif binds_builtin(statement):
            nodes = nodes[:2]  # the statement, and the name that it binds
        for node in nodes:
            match node:
                case ast.Name(name) if name in defined - local:
                    node.id = short.get(name, name)
                case ast.alias(name) if name in short:
                    within_function = not isinstance(statement, ast.ImportFrom)
                    node.name, node.asname = short[name], node.asname or name if within_function else None
