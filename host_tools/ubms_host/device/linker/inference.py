"""Finds the class of each attribute's object, where constructors and annotations make it plain.

It trusts the annotations, as mypy has checked them. A protocol stands for the port's class of its name.
"""

import ast
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping

from ubms_host.device.linker.classes import Classes, methods_of
from ubms_host.device.linker.symbols import defined_by, imported_modules

_Variable = tuple[ast.AST | str, str]  # a local of a function, or an attribute of a family
_UNKNOWN, _NONE, _BUILT_IN = "", "None", "built in"


def owner_of(node: ast.Attribute) -> str:
    """The family of its object, or "" if that could be anything."""
    return getattr(node, "family", _UNKNOWN)


def mark_owners(files: Mapping[str, ast.Module]) -> None:
    inference = _Inference(files)
    for function in inference.functions:
        for node in ast.walk(function):
            if isinstance(node, ast.Attribute):
                family = inference.family_of(node.value, function)
                vars(node)["family"] = _UNKNOWN if family == _NONE else family


class _Inference:
    def __init__(self, files: Mapping[str, ast.Module]) -> None:
        self._classes = Classes(files)
        self._built_in = imported_modules(files.values()) | _tables(files)
        imports = (node for tree in files.values() for node in tree.body if isinstance(node, ast.ImportFrom))
        self._aliases = {alias.asname: alias.name for node in imports for alias in node.names}
        self.functions: dict[ast.FunctionDef, str] = {}  # and the family of a method
        for node in (node for tree in files.values() for node in tree.body):
            if isinstance(node, ast.ClassDef):
                self.functions |= dict.fromkeys(methods_of(node), self._classes.family(node.name))
            elif isinstance(node, ast.FunctionDef):
                self.functions[node] = _UNKNOWN
        self._sources: dict[_Variable, list[tuple[ast.AST, ast.FunctionDef]]] = defaultdict(list)
        self._found: dict[_Variable, str] = {}
        for function, family in self.functions.items():
            for target, source in _stores(function):
                match target:
                    case ast.Name(name) | ast.arg(name):
                        self._sources[function, name].append((source, function))
                    case ast.Attribute(ast.Name("self"), name):
                        self._sources[family, name].append((source, function))

    def family_of(self, node: ast.AST, function: ast.FunctionDef) -> str:
        match node:
            case ast.Name("self") | ast.Call(ast.Name("super")):
                return self.functions[function]
            case ast.Name(name) if not self._sources[function, name]:
                return _BUILT_IN if self._aliases.get(name, name) in self._built_in else _UNKNOWN
            case ast.Name(name):
                return self._held_in((function, name))
            case ast.Attribute(owner, name) if family := self.family_of(owner, function):
                return self._held_in((family, name))
            case ast.Call(ast.Name(name)):
                name = self._aliases.get(name, name)
                return self._classes.family(name) if name in self._classes else self._returned(_UNKNOWN, name)
            case ast.Call(ast.Attribute(owner, name)) if family := self.family_of(owner, function):
                return self._returned(family, name)
            case ast.arg(_, annotation):
                return self._annotated(annotation)
            case ast.IfExp(_, one, other):
                return _agreed({self.family_of(one, function), self.family_of(other, function)})
            case ast.Constant(None):
                return _NONE
        return _UNKNOWN

    def _held_in(self, variable: _Variable) -> str:
        if variable not in self._found:
            self._found[variable] = _UNKNOWN  # if it depends on itself
            self._found[variable] = _agreed({self.family_of(*each) for each in self._sources[variable]})
        return self._found[variable]

    def _returned(self, family: str, name: str) -> str:
        named = (each for each, owner in self.functions.items() if (owner, each.name) == (family, name))
        return _agreed({self._annotated(function.returns) for function in named})

    def _annotated(self, annotation: ast.expr | None) -> str:
        """Merging numbers the classes that share a name, but leaves the annotations as they are."""
        written = ast.unparse(annotation).strip("'") if annotation else ""
        name = written.removesuffix(" | None").rpartition(".")[2]
        shared = any(re.fullmatch(rf"{re.escape(name)}_\d+", other) for other in self._classes)
        return self._classes.family(name) if name in self._classes and not shared else _UNKNOWN


def _tables(files: Mapping[str, ast.Module]) -> set[str]:
    statements = (node for tree in files.values() for node in tree.body if isinstance(node, ast.Assign))
    displays = ast.List | ast.Tuple | ast.Dict | ast.BinOp
    return {name for node in statements if isinstance(node.value, displays) for name in defined_by(node)}


def _agreed(families: set[str]) -> str:
    families = families - {_NONE}
    return families.pop() if len(families) == 1 else _UNKNOWN


def _stores(function: ast.FunctionDef) -> Iterator[tuple[ast.AST, ast.AST]]:
    """Each place that is given a value, with that value if a plain assignment shows it."""
    values: dict[ast.AST, ast.AST] = {}
    for node in ast.walk(function):
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(sources)) if len(targets) == len(sources):
                values.update(zip(targets, sources, strict=True))
            case ast.Assign(places, source):
                values.update(dict.fromkeys(places, source))
            case ast.arg():
                yield node, node if node in function.args.args else ast.Pass()
            case ast.Name(_, ast.Store()) | ast.Attribute(_, _, ast.Store()):
                yield node, values.get(node, ast.Pass())
