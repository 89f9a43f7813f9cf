"""The classes of a merged program, by name, and how they inherit."""

import ast
from collections.abc import Iterator, Mapping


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

    def members(self, family: str) -> list[ast.ClassDef]:
        return [self[name] for name in self if self.family(name) == family]

    def defining(self, method: str, among: list[ast.ClassDef]) -> list[str]:
        return [owner.name for owner in among if any(each.name == method for each in methods_of(owner))]
