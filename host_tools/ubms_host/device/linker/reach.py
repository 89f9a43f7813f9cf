"""What a definition may call or read, followed by name.

A method is reached by any attribute of its name, so the answer errs only towards too much. It is narrower
where the object is plain to see: `self`, a part that `self` builds, or a class.
"""

import ast
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping

from ubms_host.device.linker.classes import Classes, methods_of
from ubms_host.device.linker.pruning import is_compiler_decorator, is_name
from ubms_host.device.linker.symbols import bound_names, imported_modules


def defined_by(statement: ast.stmt) -> set[str]:
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return {alias.asname or alias.name for alias in statement.names}
    return bound_names(ast.Module([statement], []))


def names_in(node: ast.AST) -> set[str]:
    return {each.id for each in _walk(node) if isinstance(each, ast.Name)}


def _walk(node: ast.AST) -> Iterator[ast.AST]:
    """All but the annotations, which are never evaluated."""
    yield node
    for child in () if isinstance(node, ast.arg) else ast.iter_child_nodes(node):
        if child is not getattr(node, "returns", None):
            yield from _walk(child)


class Reach:
    """A definition is a method, or any statement of a file but a class."""

    def __init__(self, files: Mapping[str, ast.Module], overlays: Collection[str]) -> None:
        self._classes = Classes(files)
        self._overlays = overlays
        self._modules = imported_modules(files.values())
        self.file_of: dict[ast.stmt, str] = {}
        self._family_of: dict[ast.stmt, str] = {}
        self._found_by: dict[str, list[ast.stmt]] = defaultdict(list)
        for file, tree in files.items():
            for statement in tree.body:
                self._add(file, statement)

    def _add(self, file: str, statement: ast.stmt) -> None:
        if not isinstance(statement, ast.ClassDef):
            self.file_of[statement] = file
            for name in defined_by(statement):
                self._found_by[name].append(statement)
            return
        family = self._classes.family(statement.name)
        for method in methods_of(statement):
            self.file_of[method], self._family_of[method] = file, family
            if method.name != "__init__":
                self._found_by["." + method.name].append(method)
            self._found_by[f"{family}.{method.name}"].append(method)

    def follow(self, roots: Iterable[ast.stmt], overlay: str = "") -> set[ast.stmt]:
        """All that the roots lead to. It never enters an overlay, but for the one named."""
        reached: set[ast.stmt] = set()
        waiting = list(roots)
        while waiting:
            definition = waiting.pop()
            file = self.file_of[definition]
            if definition not in reached and (file == overlay or file not in self._overlays):
                reached.add(definition)
                waiting += self.find(self._mentions(definition, _walk(definition)))
        return reached

    def find(self, keys: Iterable[str]) -> list[ast.stmt]:
        """A key is a global's name, ".method", or "Family.method"."""
        return [definition for key in keys for definition in self._found_by.get(key, ())]

    def escaping(self) -> Iterator[ast.stmt]:
        """A function that is named without being called, or inside a closure, may be stored for later."""
        for definition in (each for each in self.file_of if not isinstance(each, ast.ImportFrom)):
            nodes = list(_walk(definition))
            called = {node.func for node in nodes if isinstance(node, ast.Call)}
            closures = [node for node in nodes[1:] if isinstance(node, ast.Lambda | ast.FunctionDef)]
            named = self._mentions(definition, nodes, called)
            yield from (each for each in self.find(named) if isinstance(each, ast.FunctionDef))
            for closure in closures:
                yield from self.find(self._mentions(definition, _walk(closure)))

    def _mentions(
        self, definition: ast.stmt, nodes: Iterable[ast.AST], ignored: Collection[ast.AST] = ()
    ) -> set[str]:
        keys: set[str] = set()
        apart: set[str] = set()  # locals, and what it imports from an overlay
        skipped = set(ignored)
        for node in nodes:
            match node:
                case ast.Call(ast.Name("isinstance"), [_, kind]):
                    skipped.add(kind)
                case ast.ImportFrom(module, aliases) if module in self._overlays:
                    apart.update(self._key(alias.asname or alias.name) for alias in aliases)
                case ast.ImportFrom(_, aliases):
                    keys.update(
                        self._key(each.name) for each in aliases if each.asname not in (None, each.name)
                    )
                case ast.Attribute(owner) if is_compiler_decorator(node) or is_name(owner, *self._modules):
                    pass
                case ast.Attribute(ast.Name(name) as owner, attribute) if name in self._classes:
                    skipped.add(owner)
                    if node not in skipped:
                        keys.add(f"{self._classes.family(name)}.{attribute}")
                case ast.Attribute(owner, attribute, ast.Load()) if node not in skipped:
                    keys.add(f"{self._family_in(definition, owner)}.{attribute}")
                case ast.Name(name, ast.Load()) if node not in skipped:
                    keys.add(self._key(name))
        if isinstance(definition, ast.FunctionDef):
            apart |= bound_names(definition)
        return keys - apart

    def _family_in(self, definition: ast.stmt, owner: ast.expr) -> str:
        own = self._family_of.get(definition, "")
        match owner:
            case ast.Name("self"):
                return own
            case ast.Attribute(ast.Name("self"), attribute) if own:
                return self._classes.part_family(own, attribute)
        return ""

    def _key(self, name: str) -> str:
        return f"{self._classes.family(name)}.__init__" if name in self._classes else name
