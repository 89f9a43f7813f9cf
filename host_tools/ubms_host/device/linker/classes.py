"""The classes of a merged program, by name, and how they inherit."""

import ast
from collections.abc import Iterator, Mapping
from functools import cache


def methods_of(owner: ast.ClassDef) -> list[ast.FunctionDef]:
    return [node for node in owner.body if isinstance(node, ast.FunctionDef)]


class Classes:
    def __init__(self, files: Mapping[str, ast.Module]) -> None:
        self._nodes: dict[str, ast.ClassDef] = {}
        for node in (node for tree in files.values() for node in tree.body):
            if isinstance(node, ast.ClassDef):
                if node.name in self._nodes or len(node.bases) > 1:
                    raise ValueError(f"the linker needs {node.name} to have a name of its own and one base")
                self._nodes[node.name] = node

    def __iter__(self) -> Iterator[str]:
        return iter(self._nodes)

    def __getitem__(self, name: str) -> ast.ClassDef:
        return self._nodes[name]

    def __contains__(self, name: str) -> bool:
        return name in self._nodes

    def lineage(self, name: str) -> list[ast.ClassDef]:
        """The class, behind the firmware's classes that it inherits from."""
        node = self._nodes[name]
        base = ast.unparse(node.bases[0]) if node.bases else ""
        return [*self.lineage(base), node] if base in self else [node]

    def family(self, name: str) -> str:
        """Classes with a common ancestor are a family, which has that ancestor's name."""
        return self.lineage(name)[0].name

    def method_names(self, family: str) -> set[str]:
        return {method.name for member in self._members(family) for method in methods_of(member)}

    @cache  # noqa: B019  (a program is linked once)
    def part_family(self, family: str, attribute: str) -> str:
        """The family of what `self.attribute` holds, if every store to it builds one of those; else ""."""
        stores, built = 0, []
        for node in (node for member in self._members(family) for node in ast.walk(member)):
            match node:
                case ast.Attribute(ast.Name("self"), name, ast.Store()) if name == attribute:
                    stores += 1
                case ast.Assign(targets, ast.Call(ast.Name(kind))) if kind in self:
                    stored = (each for each in targets if ast.unparse(each) == f"self.{attribute}")
                    built += [self.family(kind) for _ in stored]
        return built[0] if len(built) == stores and len(set(built)) == 1 else ""

    def _members(self, family: str) -> list[ast.ClassDef]:
        return [self[name] for name in self if self.family(name) == family]
