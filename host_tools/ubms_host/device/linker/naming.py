"""Gives arguments and private attributes a few short names to share. A name takes about 20 bytes of heap."""

import ast
from collections.abc import Mapping
from itertools import count

from ubms_host.device.linker.pruning import is_name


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


def shorten_private_attributes(nodes: list[ast.AST]) -> None:
    """Two attributes may share a name if no object can have both. They stay private, as snapshots need."""
    kept = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    kept |= {node.id for node in nodes if isinstance(node, ast.Name)}
    kept |= {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    kept |= {node.attr for node in nodes if isinstance(node, ast.Attribute) and not _is_private(node)}
    classes = [node for node in nodes if isinstance(node, ast.ClassDef)]
    bases = {ast.unparse(base).rpartition(".")[2] for each in classes for base in each.bases}
    related = [each for each in classes if each.bases or each.name in bases]
    for family in (related, *([each] for each in classes if each not in related)):
        short: dict[str, str] = {}
        numbers = count()
        for node in (node for each in family for node in ast.walk(each)):
            if isinstance(node, ast.Attribute) and node.attr not in kept:
                if node.attr not in short:
                    short[node.attr] = f"_{next(numbers)}"
                node.attr = short[node.attr]


def _is_private(node: ast.Attribute) -> bool:
    return is_name(node.value, "self") and node.attr[0] == "_" and not node.attr.endswith("__")
