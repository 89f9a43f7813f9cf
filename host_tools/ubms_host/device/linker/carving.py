"""Cuts an overlay into parts, each small enough to load between two ticks."""

import ast
from collections.abc import Collection

from ubms_host.device.linker.symbols import defined_by, names_in

_PART_WEIGHT = 2800  # about 4 KB compiled, and 30 ms to load
_CHARACTERS_A_NODE = 2
_LISTER = "command_parts"  # in heap.py


def carve(files: dict[str, ast.Module], entry: str, overlay: str, exported: Collection[str]) -> None:
    """The last part keeps the overlay's name, and imports the others if they have not been."""
    homes: dict[str, str] = {}
    body = []
    for node in files[overlay].body:
        if isinstance(node, ast.ImportFrom) and node.module == entry:
            homes |= dict.fromkeys(defined_by(node), entry)
        else:
            body.append(node)
    *early, last = _segments(body)
    parts = tuple(f"{overlay}_{number}" for number in range(1, len(early) + 1))
    for part, segment in zip((*parts, overlay), (*early, last), strict=True):
        used = set(exported if part == overlay else ()).union(*map(names_in, segment))
        head = [f"from {home} import {name}" for name, home in homes.items() if name in used]
        head += [f"__import__({each!r})" for each in parts if part == overlay]
        files[part] = ast.Module([*ast.parse("\n".join(_joined(head))).body, *segment], [])
        homes |= {name: part for node in segment for name in sorted(defined_by(node))}
    functions = {node.name: node for node in files[entry].body if isinstance(node, ast.FunctionDef)}
    functions[_LISTER].body = ast.parse(f"return {parts!r}").body


def _joined(lines: list[str]) -> list[str]:
    """One import for each file, since each costs a search."""
    names: dict[str, list[str]] = {}
    for start, found, name in (line.partition(" import ") for line in lines):
        names.setdefault(start + found, []).append(name)
    return [start + ", ".join(sorted(each)) for start, each in names.items()]


def _segments(body: list[ast.stmt]) -> list[list[ast.stmt]]:
    """It cuts only where nothing before the cut uses what comes after it."""
    place = {name: at for at, node in enumerate(body) for name in defined_by(node)}
    segments: list[list[ast.stmt]] = [[]]
    weight, furthest = 0, -1
    for at, node in enumerate(body):
        own = _weight(node)
        if weight and weight + own > _PART_WEIGHT and furthest < at:
            segments.append([])
            weight = 0
        segments[-1].append(node)
        weight += own
        furthest = max([furthest, *(place.get(name, -1) for name in names_in(node))])
    return segments


def _weight(statement: ast.stmt) -> int:
    nodes = list(ast.walk(statement))
    texts = (node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))
    return len(nodes) + sum(map(len, texts)) // _CHARACTERS_A_NODE
