"""Gives arguments and globals a few short names to share. A name takes about 20 bytes of heap."""

import ast
from collections.abc import Mapping
from itertools import count

from ubms_host.device.linker.hashing import hash_of, name_hashing_to, table_size
from ubms_host.device.linker.symbols import binds_builtin, bound_names, defined_by, evaluated, opens_scope

_Renamings = dict[str, dict[str, str]]  # for each file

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


def shorten_globals(
    files: Mapping[str, ast.Module], entry: str, names: set[str]
) -> dict[str, dict[str, str]]:
    """Returns what became of those names. Each file's own copies take names that it does not import."""
    defined = {
        file: {name for node in tree.body for name in defined_by(node)} for file, tree in files.items()
    }
    names = names - _KEPT
    resident = _in_own_slots(defined[entry] & names, [*(defined[entry] - names), *_OF_EVERY_MODULE])
    short = {}
    for file in files:
        short[file] = {name: new for name, new in resident.items() if name in defined[file]}
        unused = (new for new in map(name_hashing_to, count(1)) if new not in short[file].values())
        for name in sorted(defined[file] & names - resident.keys()):
            short[file][name] = next(unused)
    for file, tree in files.items():
        _rename(tree, short[file], short)
    return short


def _in_own_slots(names: set[str], kept: list[str]) -> dict[str, str]:
    """The slots that stay free are spread out, so that kept names which collide soon find one."""
    size = table_size(len(names) + len(kept))
    taken = {hash_of(name) % size for name in kept}
    free = [slot for slot in range(1, size + 1) if slot % size not in taken]
    return {name: name_hashing_to(free[k * len(free) // len(names)]) for k, name in enumerate(sorted(names))}


def _rename(tree: ast.Module, short: Mapping[str, str], of_file: Mapping[str, Mapping[str, str]]) -> None:
    for statement in tree.body:
        nodes = list(evaluated(statement))
        local = {name for node in nodes if opens_scope(node) for name in bound_names(node)}
        if isinstance(statement, ast.FunctionDef):
            statement.name = short.get(statement.name, statement.name)
        elif binds_builtin(statement):
            nodes = nodes[:2]  # the statement, and the name that it binds
        for node in nodes:
            match node:
                case ast.Name(name) if name not in local:
                    node.id = short.get(name, name)
                case ast.ImportFrom(str(module), aliases) if module in of_file:
                    for alias in (each for each in aliases if each.name in of_file[module]):
                        here = alias.asname or alias.name
                        alias.asname = short.get(here, here) if node is statement else here
                        alias.name = of_file[module][alias.name]
