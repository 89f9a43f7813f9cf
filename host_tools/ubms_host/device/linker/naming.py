"""Gives arguments a few short names to share. A name takes about 20 bytes of heap."""

import ast
from collections.abc import Mapping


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
