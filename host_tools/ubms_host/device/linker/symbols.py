"""Finds what a name in a module stands for, through any chain of imports."""

import ast
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

Scope = ast.FunctionDef | ast.Lambda | ast.ClassDef | ast.Module
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class Symbol(NamedTuple):
    module: str
    name: str = ""  # none for the module itself


def own_nodes(scope: ast.AST) -> Iterator[ast.AST]:
    """All that is in a scope, with the scopes inside it but not their insides."""
    for child in ast.iter_child_nodes(scope):
        yield child
        if not isinstance(child, (ast.FunctionDef, ast.Lambda, ast.ClassDef, *_COMPREHENSIONS)):
            yield from own_nodes(child)


def bound_names(scope: ast.AST) -> set[str]:
    """The names that a scope gives values, imports apart."""
    names: set[str] = set()
    for node in own_nodes(scope):
        match node:
            case (
                ast.Name(name, ast.Store())
                | ast.arg(name)
                | ast.FunctionDef(name)
                | ast.ClassDef(name)
                | ast.ExceptHandler(_, str(name))
            ):
                names.add(name)
    return names


def defined_by(statement: ast.stmt) -> set[str]:
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return {alias.asname or alias.name for alias in statement.names}
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return {statement.name}
    return bound_names(ast.Module([statement], []))


def binds_builtin(statement: ast.stmt) -> bool:
    """Such as `len = len`, which merging adds."""
    match statement:
        case ast.Assign([ast.Name(name)], ast.Name(builtin)):
            return name == builtin
    return False


def evaluated(node: ast.AST) -> Iterator[ast.AST]:
    """The node and all that is in it, but the annotations."""
    yield node
    for child in () if isinstance(node, ast.arg) else ast.iter_child_nodes(node):
        if child is not getattr(node, "returns", None):
            yield from evaluated(child)


def names_in(statement: ast.stmt) -> set[str]:
    return {node.id for node in evaluated(statement) if isinstance(node, ast.Name)}


def imported_from(file: str, trees: Iterable[ast.Module]) -> set[str]:
    imports = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom))
    return {alias.name for node in imports if node.module == file for alias in node.names}


def imported_modules(trees: Iterable[ast.Module]) -> set[str]:
    """MicroPython's own modules, since the firmware's are imported with `from`."""
    imports = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Import))
    return {alias.asname or alias.name for node in imports for alias in node.names}


def opens_scope(node: ast.AST) -> bool:
    return isinstance(node, (ast.FunctionDef, ast.Lambda, ast.ClassDef, *_COMPREHENSIONS))


def constant_defined_by(node: ast.AST) -> tuple[str, ast.expr] | None:
    match node:
        case ast.Assign([ast.Name(name)], ast.Call(ast.Name("const"), [value])):
            return name, value
    return None


class Symbols:
    def __init__(self, trees: Mapping[str, ast.Module]) -> None:
        self.defined = {module: bound_names(tree) for module, tree in trees.items()}
        self.constants = {
            Symbol(module, name): value
            for module, tree in trees.items()
            for name, value in filter(None, map(constant_defined_by, tree.body))
        }
        self._imported = {module: self.imported_in(tree) for module, tree in trees.items()}

    def is_own(self, node: ast.AST) -> bool:
        """Whether this imports from the firmware, and not from MicroPython."""
        if isinstance(node, ast.Import) and any(alias.name in self.defined for alias in node.names):
            raise ValueError(f"the linker needs `from ... import` in place of `{ast.unparse(node)}`")
        return isinstance(node, ast.ImportFrom) and node.module in self.defined

    def imported_in(self, scope: ast.AST) -> dict[str, Symbol]:
        return {
            alias.asname or alias.name: Symbol(node.module or "", alias.name)
            for node in own_nodes(scope)
            if self.is_own(node) and isinstance(node, ast.ImportFrom)
            for alias in node.names
        }

    def origin(self, symbol: Symbol) -> Symbol | None:
        """Where it is defined, or None if that is not in the firmware."""
        module, name = symbol
        imported = self._imported[module].get(name)
        if name in self.defined[module]:
            return symbol
        if imported and imported != symbol:
            return self.origin(imported)
        return Symbol(f"{module}.{name}") if f"{module}.{name}" in self.defined else None

    def loaded_by(self, module: str) -> list[str]:
        """The modules that importing this one imports at once, in their order."""
        imports = self._imported[module].values()
        named = (each for source, name in imports for each in (source, f"{source}.{name}"))
        return [each for each in named if each in self.defined]
