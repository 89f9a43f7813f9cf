"""What a definition may call or read.

Where an object's class is not known, every method of the name is reached. So it errs only towards too much.
"""

import ast
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping

from ubms_host.device.linker.classes import Classes, methods_of
from ubms_host.device.linker.flattening import binding_of
from ubms_host.device.linker.inference import owner_of
from ubms_host.device.linker.pruning import is_compiler_decorator
from ubms_host.device.linker.symbols import bound_names, defined_by, evaluated


class Reach:
    """A definition is a method, or any statement of a file but a class."""

    def __init__(self, files: Mapping[str, ast.Module], overlays: Collection[str]) -> None:
        self._classes = Classes(files)
        self._overlays = overlays
        self.file_of: dict[ast.stmt, str] = {}
        self._found_by: dict[str, list[ast.stmt]] = defaultdict(list)
        self._leads_to: dict[ast.stmt, list[ast.stmt]] = {}
        for file, tree in files.items():
            for statement in tree.body:
                for definition, keys in self._definitions(statement):
                    self.file_of[definition] = file
                    for key in keys:
                        self._found_by[key].append(definition)

    def follow(self, roots: Iterable[ast.stmt], overlay: str = "") -> set[ast.stmt]:
        """All that the roots lead to. It never enters an overlay, but for the one named."""
        reached: set[ast.stmt] = set()
        waiting = list(roots)
        while waiting:
            definition = waiting.pop()
            file = self.file_of[definition]
            if definition not in reached and (file == overlay or file not in self._overlays):
                reached.add(definition)
                if definition not in self._leads_to:
                    self._leads_to[definition] = self.find(self._mentions(definition))
                waiting += self._leads_to[definition]
        return reached

    def find(self, keys: Iterable[str]) -> list[ast.stmt]:
        """A key is a global's name, ".method", or "Family.method"."""
        return [definition for key in keys for definition in self._found_by.get(key, ())]

    def escaping(self) -> Iterator[ast.stmt]:
        """A function that is named without being called, or inside a closure, may be stored for later."""
        for definition in self.file_of:
            if isinstance(definition, ast.ImportFrom) or binding_of(definition):
                continue
            nodes = list(evaluated(definition))
            named = self.find(self._mentions(definition, {n.func for n in nodes if isinstance(n, ast.Call)}))
            yield from (each for each in named if isinstance(each, ast.FunctionDef) or binding_of(each))
            for closure in (node for node in nodes[1:] if isinstance(node, ast.Lambda | ast.FunctionDef)):
                yield from self.find(self._mentions(closure))

    def _definitions(self, statement: ast.stmt) -> list[tuple[ast.stmt, Iterable[str]]]:
        if isinstance(statement, ast.ClassDef):
            return [(each, self._method_keys(statement.name, each.name)) for each in methods_of(statement)]
        binding = binding_of(statement)
        return [(statement, self._method_keys(*binding[:2]) if binding else defined_by(statement))]

    def _method_keys(self, owner: str, method: str) -> list[str]:
        return [f"{self._classes.family(owner)}.{method}", "." + method]

    def _mentions(self, definition: ast.AST, ignored: Collection[ast.AST] = ()) -> set[str]:
        keys: set[str] = set()
        apart = bound_names(definition)  # locals, and then what it imports from an overlay
        skipped = set(ignored)
        for node in evaluated(definition):
            match node:
                case ast.Call(ast.Name("isinstance"), [_, kind]):
                    skipped.add(kind)
                case ast.ImportFrom(module, aliases) if module in self._overlays:
                    apart.update(self._key(alias.asname or alias.name) for alias in aliases)
                case ast.ImportFrom(_, aliases):
                    renamed = (alias for alias in aliases if alias.asname not in (None, alias.name))
                    keys.update(self._key(alias.name) for alias in renamed)
                case ast.Attribute() if is_compiler_decorator(node):
                    pass
                case ast.Attribute(ast.Name(name) as owner, attribute, context) if name in self._classes:
                    skipped.add(owner)
                    if node not in skipped and isinstance(context, ast.Load):
                        keys.add(f"{self._classes.family(name)}.{attribute}")
                case ast.Attribute(_, attribute, ast.Load()) if node not in skipped:
                    keys.add(f"{owner_of(node)}.{attribute}")
                case ast.Name(name, ast.Load()) if node not in skipped:
                    keys.add(self._key(name))
        return keys - apart

    def _key(self, name: str) -> str:
        return f"{self._classes.family(name)}.__init__" if name in self._classes else name
