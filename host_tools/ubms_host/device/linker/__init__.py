"""Rewrites the firmware's sources as one program, so that it fits a board's heap and starts sooner.

Stock MicroPython holds all imported code in RAM, with every name that the code uses and a dictionary for
each module. It folds a `const()` only inside its own module, and finds a builtin only after it has searched
all of a module's globals. The sources are written for their readers, and each of those costs is removed here.
"""

import ast
from collections.abc import Mapping
from functools import cache

from ubms_host.device.linker.attributes import shorten_attributes
from ubms_host.device.linker.carving import carve
from ubms_host.device.linker.flattening import flat_name, flatten, plain_name
from ubms_host.device.linker.inference import mark_owners
from ubms_host.device.linker.merging import merge
from ubms_host.device.linker.naming import shorten_arguments, shorten_globals
from ubms_host.device.linker.ordering import order_tables
from ubms_host.device.linker.overlays import add_runtime, split
from ubms_host.device.linker.pruning import Pruner
from ubms_host.device.linker.symbols import defined_by, imported_from

NAMES_FILE = "ubms/names.txt"  # what each short name in a traceback stands for
ENTRY = "ubms.app"
CONSOLE = "ubms.link.commands"  # the one overlay that is loaded while the loop runs
BUSIEST = (("App", "tick"), ("Keeper", "due"), ("App", "idle"))  # what these use is found most quickly
APART = {"ubms", "ubms.config", "ubms.core.converter"}  # imported on a board by the host, or by a user's code
# Each module that is loaded only for a while, and the file that it is in. A typed command needs its order.
OVERLAYS = {
    "ubms.setup": "ubms.setup",
    "ubms.selftest": "ubms.selftest",
    CONSOLE: CONSOLE,
    "ubms.core.orders": CONSOLE,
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
    add_runtime(linked[ENTRY], set(overlays.values()))
    mark_owners(linked)
    shorten_attributes(linked, APART & linked.keys())
    flatten(linked, ENTRY)
    names = set().union(*map(defined_by, linked[ENTRY].body))
    split(linked, ENTRY, set(overlays.values()))
    if CONSOLE in linked:
        carve(linked, ENTRY, CONSOLE, imported_from(CONSOLE, linked.values()))
    paths |= {name: name.replace(".", "/") + ".py" for name in linked.keys() - paths.keys()}
    short = shorten_globals(linked, ENTRY, names, [flat_name(*each) for each in BUSIEST])
    for tree in linked.values():
        order_tables(tree)
    return {paths[name]: _printed(tree) for name, tree in linked.items()} | {
        NAMES_FILE: "".join(_listed(paths[name], tree, short[name]) for name, tree in linked.items()).encode()
    }


def _listed(path: str, tree: ast.Module, short: Mapping[str, str]) -> str:
    own = {node.name for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    return "".join(sorted(f"{path} {new} {plain_name(old)}\n" for old, new in short.items() if new in own))


def short_names(files: Mapping[str, bytes], path: str = "ubms/app.py") -> dict[str, str]:
    """The name that each function, such as "App.tick", has in one of these linked files."""
    rows = map(str.split, files[NAMES_FILE].decode().splitlines())
    return {old: new for file, new, old in rows if file == path}


def _printed(tree: ast.Module) -> bytes:
    """MicroPython does `a, b = x, y` without a tuple only if it lacks the brackets that `unparse` adds."""
    for node in ast.walk(tree):
        match node:
            case ast.Assign([ast.Tuple()], ast.Tuple([_, _, *_] as values)):
                node.value = ast.Name(ast.unparse(ast.List(values))[1:-1])
    return ast.unparse(ast.fix_missing_locations(tree)).encode()
