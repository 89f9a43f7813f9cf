"""Fills in the entry module's `_release_setup`, which frees the functions that only its `_build` needs.

Calls are followed by name alone, so a method is kept if any method of its name may still be called.
"""

import ast
from collections import defaultdict
from collections.abc import Iterator, Mapping

from ubms_host.device.linker.pruning import is_name

_MAIN, _BUILD, _RELEASE = "main", "_build", "_release_setup"
_FRAME_BYTES = 2048


def fill_release(trees: Mapping[str, ast.Module], entry: str) -> None:
    needed = _reachable(trees, entry)
    functions = [node for node in trees[entry].body if isinstance(node, ast.FunctionDef)]
    names = [function.name for function in functions if function.name not in needed]
    methods = [
        f"{node.name}.{method.name}"
        for node in trees[entry].body
        if isinstance(node, ast.ClassDef)
        for key, method in _functions_in(node)
        if key not in needed
    ]
    for function in functions:
        if function.name == _RELEASE and names:
            # MicroPython's `del` leaves the value in its slot, where the collector still finds it.
            function.body = ast.parse(f"global {', '.join(names)}\n{' = '.join(names + methods)} = None").body


def hold_room_for_frames(trees: Mapping[str, ast.Module], entry: str) -> None:
    """Keep a hole at the bottom of the heap, by holding it from the package's import until the release.

    A bytecode function of over 11 words takes its frame from the first hole that fits. In a full heap that
    search costs 13,000 cycles a call.
    """
    package = entry.partition(".")[0]
    for node in trees[entry].body:
        if isinstance(node, ast.FunctionDef) and node.name == _RELEASE:
            trees[package].body[:0] = ast.parse(f"frames = [bytearray({_FRAME_BYTES})]").body
            node.body += ast.parse(f"from {package} import frames\nframes[0] = None").body


def _functions_in(node: ast.stmt) -> list[tuple[str, ast.FunctionDef]]:
    """Each with the key that reaches it: its name, its class's for a constructor, or ".name" for a method."""
    if isinstance(node, ast.ClassDef):
        methods = (method for method in node.body if isinstance(method, ast.FunctionDef))
        return [(node.name if method.name == "__init__" else "." + method.name, method) for method in methods]
    return [(node.name, node)] if isinstance(node, ast.FunctionDef) else []


def _reachable(trees: Mapping[str, ast.Module], entry: str) -> set[str]:
    leads_to: dict[str, set[str]] = defaultdict(set)
    needed = {_MAIN}
    for module, tree in trees.items():
        needed.update(_kept_as_values(tree))
        for node in tree.body:
            for key, function in _functions_in(node):
                leads_to[key] |= _uses(function)
                if key.startswith(".__") or _may_outlast_its_call(function):
                    needed.add(key)
            if isinstance(node, ast.ClassDef):
                leads_to[node.name].update(map(ast.unparse, node.bases))
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                leads_to[alias.asname or alias.name].add(alias.name)
            if module != entry and isinstance(node, ast.FunctionDef | ast.ClassDef):
                leads_to["." + node.name].add(node.name)  # as an attribute of its module
            elif module != entry:  # which may be imported at any time
                needed |= _uses(node)
    waiting = list(needed)
    while waiting:
        found = leads_to[waiting.pop()] - needed - {_BUILD}
        needed |= found
        waiting += found
    return needed


def _key(node: ast.AST) -> str | None:
    match node:
        case ast.Name(name, ast.Load()):
            return name
        case ast.Attribute(_, name, ast.Load()) | ast.Constant(str(name)):
            return "." + name
    return None


def _walk(node: ast.AST) -> Iterator[ast.AST]:
    """Neither an annotation nor the class in `isinstance` builds an object."""
    yield node
    checks_type = isinstance(node, ast.Call) and is_name(node.func, "isinstance")
    skipped = node.args[1] if checks_type and isinstance(node, ast.Call) else getattr(node, "returns", None)
    for child in () if isinstance(node, ast.arg) else ast.iter_child_nodes(node):
        if child is not skipped:
            yield from _walk(child)


def _uses(node: ast.AST) -> set[str]:
    return {key for key in map(_key, _walk(node)) if key}


def _may_outlast_its_call(function: ast.FunctionDef) -> bool:
    return any(isinstance(node, ast.Yield | ast.YieldFrom) for node in ast.walk(function))


def _kept_as_values(tree: ast.Module) -> Iterator[str]:
    """Whatever is named without being called, or inside a closure, may have been stored for later."""
    nodes = list(_walk(tree))
    harmless: set[ast.AST] = {node.func for node in nodes if isinstance(node, ast.Call)}
    harmless.update(base for node in nodes if isinstance(node, ast.ClassDef) for base in node.bases)
    for node in nodes:
        if node not in harmless and (key := _key(node)):
            yield key
        if isinstance(node, ast.Lambda | ast.GeneratorExp):
            yield from _uses(node)
        elif isinstance(node, ast.FunctionDef):
            inside = (inner for line in node.body for inner in ast.walk(line))
            yield from (key for inner in inside if isinstance(inner, ast.FunctionDef) for key in _uses(inner))
