"""Joins all that the entry module and the overlays import at once, with constants folded everywhere.

A module that is imported inside a function, for the boards that need it, stays a file of its own.
"""

import ast
import builtins
from collections import Counter
from collections.abc import Collection, Mapping

from ubms_host.device.linker.pruning import is_compiler_decorator
from ubms_host.device.linker.symbols import Symbol, Symbols, bound_names, constant_defined_by, opens_scope


def merge(
    trees: Mapping[str, ast.Module], entry: str, apart: Collection[str], overlays: Mapping[str, str]
) -> dict[str, ast.Module]:
    program = _Program(trees, entry, apart, overlays)
    linked = {}
    for module in (entry, *(module for module in trees if module not in program.merged)):
        parts = program.merged if module == entry else [module]
        linked[module] = _File(program, module).build([(part, trees[part]) for part in parts])
    packages = {module.rpartition(".")[0] for module in linked} - {""}
    return {package: ast.Module([], []) for package in sorted(packages)} | linked


class _Program:
    def __init__(
        self, trees: Mapping[str, ast.Module], entry: str, apart: Collection[str], overlays: Mapping[str, str]
    ) -> None:
        self.symbols = Symbols(trees)
        self.entry = entry
        self.merged: list[str] = []
        self.apart, self.overlays = apart, overlays
        seen = {*apart, *overlays.values()}
        for module in (entry, *overlays):
            for needed in (*self.symbols.loaded_by(module), module):
                self._add(needed, seen)
        self._values: dict[Symbol, int] = {}

        # A global keeps its name unless that could be taken for something else once the modules are one.
        uses = Counter(name for module in self.merged for name in self.symbols.defined[module])
        nodes = [node for tree in trees.values() for node in ast.walk(tree)]
        locals_ = (
            bound_names(node) for node in nodes if opens_scope(node) and not isinstance(node, ast.ClassDef)
        )
        imports = (node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom))
        self._ambiguous = {name for name, count in uses.items() if count > 1}.union(
            *locals_,
            *(self.symbols.defined[module] for module in trees if module not in self.merged),
            (
                alias.asname or alias.name
                for node in imports
                if not self.symbols.is_own(node)
                for alias in node.names
            ),
            dir(builtins),
        )

    def _add(self, module: str, seen: set[str]) -> None:
        if module not in seen:
            seen.add(module)
            for imported in self.symbols.loaded_by(module):
                self._add(imported, seen)
            self.merged.append(module)

    def name_of(self, symbol: Symbol) -> str:
        if symbol.name in self._ambiguous and symbol.module != self.entry:
            return f"{symbol.name}_{list(self.symbols.defined).index(symbol.module)}"
        return symbol.name

    def value_of(self, symbol: Symbol) -> int:
        if symbol not in self._values:
            folded = _File(self, symbol.module).visit(ast.parse(ast.unparse(self.symbols.constants[symbol])))
            self._values[symbol] = int(eval(ast.unparse(folded), {"__builtins__": {}}))
        return self._values[symbol]


class _File(ast.NodeTransformer):
    """Rewrites each reference to a global for the one file that it will be in."""

    def __init__(self, program: _Program, name: str) -> None:
        self._program, self._symbols = program, program.symbols
        self._name = self._module = name
        self._scopes: list[tuple[ast.AST, set[str], dict[str, Symbol]]] = []
        self._imports: dict[str, None] = {}  # statements, in their order
        self._builtins: set[str] = set()

    def build(self, parts: list[tuple[str, ast.Module]]) -> ast.Module:
        body = []
        for self._module, tree in parts:
            body += self.visit(tree).body
        head = [*self._imports, *(f"{name} = {name}" for name in sorted(self._builtins))]
        return ast.Module(ast.parse("\n".join(head)).body + body, [])

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if not opens_scope(node):
            super().generic_visit(node)
        else:
            self._visit_scope(node)
        if getattr(node, "body", None) == [] and not isinstance(node, ast.Module):
            node.body = [ast.Pass()]  # type: ignore[attr-defined]
        return node

    def _visit_scope(self, node: ast.AST) -> None:
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not self._scopes:
            node.name = self._global(Symbol(self._module, node.name))
        self._scopes.append((node, bound_names(node), self._symbols.imported_in(node)))
        returns = vars(node).pop("returns", None)  # the compiler reads annotations only by their names
        super().generic_visit(node)
        if isinstance(node, ast.FunctionDef):
            node.returns = returns
        self._scopes.pop()

    def visit_Global(self, node: ast.Global) -> ast.AST:
        raise ValueError(f"the linker does not follow `{ast.unparse(node)}` in {self._module}")

    def visit_arg(self, node: ast.arg) -> ast.AST:
        return node

    def visit_Assign(self, node: ast.Assign) -> ast.AST | None:
        constant = None if self._scopes else constant_defined_by(node)
        if not constant:
            return self.generic_visit(node)
        if self._module in self._program.apart and constant[0][0] != "_":  # other programs may import it
            value = self._program.value_of(Symbol(self._module, constant[0]))
            return ast.Assign(node.targets, ast.Constant(value))
        return None

    def visit_Import(self, node: ast.Import | ast.ImportFrom) -> ast.AST | None:
        if self._scopes:
            return node
        self._imports[ast.unparse(node)] = None
        return None

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.AST | None:
        if not self._symbols.is_own(node):
            return self.visit_Import(node)
        node.names = [alias for alias in node.names if self._is_lazy(Symbol(node.module or "", alias.name))]
        if node.module in self._program.merged and node.module in self._program.overlays:
            for alias in node.names:
                name = self._program.name_of(Symbol(node.module, alias.name))
                alias.name, alias.asname = name, alias.asname or alias.name
            node.module = self._program.overlays[node.module]
        return node if self._scopes and node.names else None

    def visit_Name(self, node: ast.Name) -> ast.AST:
        symbol = self._resolve(node)
        if symbol:
            return self._reference(symbol, node.ctx)
        if self._scopes and hasattr(builtins, node.id) and not self._is_local(node.id):
            self._builtins.add(node.id)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if is_compiler_decorator(node):
            return node
        symbol = self._resolve(node)
        return self._reference(symbol, node.ctx) if symbol else self.generic_visit(node)

    def _is_lazy(self, imported: Symbol) -> bool:
        """An import inside a function must stay there if it is what loads a file."""
        origin = self._symbols.origin(imported)
        if not origin or origin in self._symbols.constants:
            return not origin
        return origin.module not in self._program.merged or origin.module in self._program.overlays

    def _visible_scopes(self) -> list[tuple[ast.AST, set[str], dict[str, Symbol]]]:
        outer = [scope for scope in self._scopes[:-1] if not isinstance(scope[0], ast.ClassDef)]
        return self._scopes[-1:] + outer[::-1]

    def _is_local(self, name: str) -> bool:
        return any(name in bound for _, bound, _ in self._visible_scopes())

    def _resolve(self, node: ast.expr) -> Symbol | None:
        if isinstance(node, ast.Attribute):
            owner = self._resolve(node.value)
            if not owner or owner.name:
                return None
            return self._symbols.origin(Symbol(owner.module, node.attr))
        if not isinstance(node, ast.Name):
            return None
        for _, bound, imported in self._visible_scopes():
            if node.id in imported:
                return None if self._is_lazy(imported[node.id]) else self._symbols.origin(imported[node.id])
            if node.id in bound:
                return None
        symbol = self._symbols.origin(Symbol(self._module, node.id))
        return None if symbol == Symbol(f"{self._module}.{node.id}") else symbol

    def _global(self, symbol: Symbol) -> str:
        return self._program.name_of(symbol) if symbol.module in self._program.merged else symbol.name

    def _reference(self, symbol: Symbol, context: ast.expr_context) -> ast.expr:
        if not symbol.name:
            raise ValueError(f"{self._module} uses the module {symbol.module} as a value")
        if symbol in self._symbols.constants:
            return ast.parse(str(self._program.value_of(symbol)), mode="eval").body
        home = self._program.entry if symbol.module in self._program.merged else symbol.module
        if home == self._name:
            return ast.Name(self._global(symbol), context)
        name = self._program.name_of(symbol)
        self._imports[f"from {home} import {self._global(symbol)} as {name}"] = None
        return ast.Name(name, context)
