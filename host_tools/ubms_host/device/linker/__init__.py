"""Rewrites the firmware's sources as one program, so that it fits a board's heap and starts sooner.

Stock MicroPython holds all imported code in RAM, with every name that the code uses and a dictionary for
each module. It folds a `const()` only inside its own module, and finds a builtin only after it has searched
all of a module's globals. The sources are written for their readers, and each of those costs is removed here.
"""

import ast
from collections.abc import Mapping
from functools import cache

from ubms_host.device.linker.attributes import shorten_attributes
from ubms_host.device.linker.merging import merge
from ubms_host.device.linker.naming import shorten_arguments
from ubms_host.device.linker.ordering import order_tables
from ubms_host.device.linker.overlays import split
from ubms_host.device.linker.pruning import Pruner

ENTRY = "ubms.app"
APART = {"ubms", "ubms.config", "ubms.core.converter"}  # imported on a board by the host, or by a user's code
# Each module that is loaded only for a while, and the file that it is in. A typed command needs its order.
OVERLAYS = {
    "ubms.setup": "ubms.setup",
    "ubms.selftest": "ubms.selftest",
    "ubms.link.commands": "ubms.link.commands",
    "ubms.core.orders": "ubms.link.commands",
}


def link(sources: Mapping[str, bytes], platform: str) -> dict[str, bytes]:
    """Both map a module's path on the board, such as "ubms/app.py", to its text."""
    return dict(_link(tuple(sources.items()), platform))


@cache
def _link(sources: tuple[tuple[str, bytes], ...], platform: str) -> dict[str, bytes]:
    paths = {
        path.removesuffix(".py").removesuffix("/__init__").replace("/", "."): path for path, _ in sources
    }
    texts = dict(sources)
    trees = {name: Pruner(platform).visit(ast.parse(texts[path], path)) for name, path in paths.items()}
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    shorten_arguments(trees, nodes)
    overlays = {module: file for module, file in OVERLAYS.items() if module in trees}
    linked = merge(trees, ENTRY, APART, overlays)
    shorten_attributes(linked)
    split(linked, ENTRY, set(overlays.values()))
    for tree in linked.values():
        order_tables(tree)
    return {paths[name]: _printed(tree) for name, tree in linked.items()}


def _printed(tree: ast.Module) -> bytes:
    """MicroPython does `a, b = x, y` without a tuple only if it lacks the brackets that `unparse` adds."""
    for node in ast.walk(tree):
        match node:
            case ast.Assign([ast.Tuple()], ast.Tuple([_, _, *_] as values)):
                node.value = ast.Name(ast.unparse(ast.List(values))[1:-1])
    return ast.unparse(ast.fix_missing_locations(tree)).encode()
