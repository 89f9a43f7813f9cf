"""Rewrites the firmware's sources as one program, so that it takes less of a board's heap.

Stock MicroPython holds all imported code in RAM, with every name that the code uses. It can fold a
`const()` only inside its own module, and cannot tell which imports serve only the type checker. So here:

- constants are folded across modules, and the unix port's sign padding is taken out of the kernels;
- type-checking blocks, and imports that nothing then uses, are dropped;
- arguments and private attributes share a few short names.

Every statement stays on its line and every function keeps its name, so errors still name the right place.
"""

import ast
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import count

_KERNEL_PADDING = "pad = int(PAD)"


def link(sources: Mapping[str, bytes]) -> dict[str, bytes]:
    """Both map a module's path on the board, such as "ubms/core/soc.py", to its text."""
    return dict(_link(tuple(sources.items())))


@cache
def _link(sources: tuple[tuple[str, bytes], ...]) -> dict[str, bytes]:
    trees = {_module_name(path): _Pruner().visit(ast.parse(text, path)) for path, text in sources}
    constants = _Constants(trees)
    for name, tree in trees.items():
        _Folder(constants, name).visit(tree)
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    _drop_unused_imports(trees, nodes)
    _shorten_arguments(trees, nodes)
    _shorten_private_attributes(nodes)
    return {path: _on_their_lines(trees[_module_name(path)]).encode() for path, _ in sources}


def _module_name(path: str) -> str:
    return path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def _is_name(node: ast.AST, *names: str) -> bool:
    return isinstance(node, ast.Name) and node.id in names


class _Pruner(ast.NodeTransformer):
    """Drops what a 32-bit board never runs."""

    def visit_Expr(self, node: ast.Expr) -> ast.AST | None:
        return None if isinstance(node.value, ast.Constant) else self.generic_visit(node)

    def visit_If(self, node: ast.If) -> ast.AST | list[ast.stmt]:
        self.generic_visit(node)
        return node.orelse if _is_name(node.test, "TYPE_CHECKING") else node

    def visit_Assign(self, node: ast.Assign) -> ast.AST | None:
        unneeded = _is_name(node.targets[0], "TYPE_CHECKING", "__all__")
        return None if unneeded else self.generic_visit(node)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        self.generic_visit(node)
        padding = [
            line for line in node.body if isinstance(line, ast.Assign) and _is_name(line.targets[0], "pad")
        ]
        if padding and ast.unparse(padding[0]) == _KERNEL_PADDING:
            node.body.remove(padding[0])
            _Unpadder().visit(node)
        return node


class _Unpadder(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if isinstance(node.op, ast.LShift | ast.RShift) and _is_name(node.right, "pad"):
            unshifted: ast.expr = self.visit(node.left)
            return unshifted
        self.generic_visit(node)
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Constant(0) if node.id == "pad" else node


def _defined_constant(node: ast.AST) -> tuple[str, ast.expr] | None:
    match node:
        case ast.Assign([ast.Name(name)], ast.Call(ast.Name("const"), [value])):
            return name, value
    return None


class _Constants:
    """Finds the integer behind a name, through any chain of imports."""

    def __init__(self, trees: Mapping[str, ast.Module]) -> None:
        self._defined = {
            module: dict(filter(None, map(_defined_constant, tree.body))) for module, tree in trees.items()
        }
        self._imported: dict[tuple[str, str], set[tuple[str, str]]] = {}
        for module, tree in trees.items():
            for node in (node for node in _statements(tree) if isinstance(node, ast.ImportFrom)):
                for alias in node.names:
                    origins = self._imported.setdefault((module, alias.asname or alias.name), set())
                    origins.add((node.module or "", alias.name))
        self.of_name = cache(self._look_up)

    def _look_up(self, module: str, name: str) -> int | None:
        if expression := self._defined.get(module, {}).get(name):
            folded = _Folder(self, module).visit(ast.parse(ast.unparse(expression), mode="eval"))
            return int(eval(ast.unparse(folded), {"__builtins__": {}}))
        return self._only({self.of_name(*origin) for origin in self._imported.get((module, name), ())})

    def of_attribute(self, module: str, owner: str, name: str) -> int | None:
        origins = self._imported.get((module, owner), ())
        return self._only({self.of_name(f"{package}.{inner}", name) for package, inner in origins})

    @staticmethod
    def _only(values: set[int | None]) -> int | None:
        if len(values) > 1:
            raise ValueError("one name stands for two constants in one module")
        return next(iter(values), None)


class _Folder(ast.NodeTransformer):
    def __init__(self, constants: _Constants, module: str) -> None:
        self._constants, self._module = constants, module

    def visit_Assign(self, node: ast.Assign) -> ast.AST | None:
        return None if _defined_constant(node) and node.col_offset == 0 else self.generic_visit(node)

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.AST | None:
        of_name = self._constants.of_name
        node.names = [alias for alias in node.names if of_name(node.module or "", alias.name) is None]
        return node if node.names else None

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._literal(self._constants.of_name(self._module, node.id)) or node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        owner = node.value.id if isinstance(node.value, ast.Name) else ""
        value = self._constants.of_attribute(self._module, owner, node.attr)
        return self._literal(value) or self.generic_visit(node)

    @staticmethod
    def _literal(value: int | None) -> ast.expr | None:
        if value is None:
            return None
        return ast.UnaryOp(ast.USub(), ast.Constant(-value)) if value < 0 else ast.Constant(value)


def _is_compiler_decorator(node: ast.Attribute) -> bool:
    return _is_name(node.value, "micropython") and node.attr in ("viper", "native")


def _names_in_use(node: ast.AST) -> Iterator[str]:
    """MicroPython's compiler reads annotations and its own decorators, but never looks them up."""
    if isinstance(node, ast.Name):
        yield node.id
    elif not (isinstance(node, ast.Attribute) and _is_compiler_decorator(node)):
        for field, value in ast.iter_fields(node):
            for child in value if isinstance(value, list) else [value]:
                if isinstance(child, ast.AST) and field not in ("annotation", "returns"):
                    yield from _names_in_use(child)


def _drop_unused_imports(trees: Mapping[str, ast.Module], nodes: list[ast.AST]) -> None:
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    passed_on = {(node.module, alias.name) for node in imports for alias in node.names}
    attributes = {
        (node.value.id, node.attr)
        for node in nodes
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)
    }
    aliases = {
        (f"{node.module}.{alias.name}", alias.asname or alias.name)
        for node in imports
        for alias in node.names
    }
    passed_on |= {(module, name) for module, alias in aliases for owner, name in attributes if owner == alias}
    for module, tree in trees.items():
        used = {*_names_in_use(tree), *(name for origin, name in passed_on if origin == module)}
        for node in tree.body:
            if isinstance(node, ast.ImportFrom):
                node.names = [alias for alias in node.names if (alias.asname or alias.name) in used]
        tree.body = [node for node in tree.body if not isinstance(node, ast.ImportFrom) or node.names]


def _shorten_arguments(trees: Mapping[str, ast.Module], nodes: list[ast.AST]) -> None:
    """An argument that some call gives by keyword keeps its name."""
    kept = {"self", *(node.arg for node in nodes if isinstance(node, ast.keyword))}
    outermost = [
        function
        for tree in trees.values()
        for node in tree.body
        for function in (node.body if isinstance(node, ast.ClassDef) else [node])
        if isinstance(function, ast.FunctionDef)
    ]
    for function in outermost:
        names = [argument.arg for argument in function.args.args if argument.arg not in kept]
        short = {name: f"_{place}" for place, name in enumerate(names)}
        for part in (*function.args.args, *function.body):
            for node in [part] if isinstance(part, ast.arg) else ast.walk(part):
                if isinstance(node, ast.Name):
                    node.id = short.get(node.id, node.id)
                elif isinstance(node, ast.arg):
                    node.arg = short.get(node.arg, node.arg)
                elif isinstance(node, ast.Nonlocal):
                    node.names = [short.get(name, name) for name in node.names]


def _shorten_private_attributes(nodes: list[ast.AST]) -> None:
    """Two attributes may share a name if no object can have both. They stay private, as snapshots need."""
    kept = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    kept |= {node.id for node in nodes if isinstance(node, ast.Name)}
    kept |= {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    kept |= {node.attr for node in nodes if isinstance(node, ast.Attribute) and not _is_private(node)}
    classes = [node for node in nodes if isinstance(node, ast.ClassDef)]
    bases = {ast.unparse(base).rpartition(".")[2] for each in classes for base in each.bases}
    related = [each for each in classes if each.bases or each.name in bases]
    for family in (related, *([each] for each in classes if each not in related)):
        short: dict[str, str] = {}
        numbers = count()
        for node in (node for each in family for node in ast.walk(each)):
            if isinstance(node, ast.Attribute) and node.attr not in kept:
                if node.attr not in short:
                    short[node.attr] = f"_{next(numbers)}"
                node.attr = short[node.attr]


def _is_private(node: ast.Attribute) -> bool:
    return _is_name(node.value, "self") and node.attr[0] == "_" and not node.attr.endswith("__")


def _statements(tree: ast.AST) -> list[ast.stmt]:
    blocks = (getattr(tree, name, ()) for name in ("body", "handlers", "orelse", "finalbody"))
    found = [node for block in blocks for inner in block for node in (inner, *_statements(inner))]
    return [node for node in found if isinstance(node, ast.stmt)]


def _on_their_lines(tree: ast.Module) -> str:
    for node in _statements(tree):
        if getattr(node, "body", None) == []:
            node.body = [ast.copy_location(ast.Pass(), node)]  # type: ignore[attr-defined]
    text = ast.unparse(tree)
    pairs = zip(_statements(ast.parse(text)), _statements(tree), strict=True)
    homes = {printed.lineno: original.lineno for printed, original in pairs}
    lines: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        if line:
            decorated = bool(lines) and lines[-1].lstrip().startswith("@")
            place = len(lines) - decorated
            lines[place:place] = [""] * (homes.get(number, 0) - 1 - len(lines))
            lines.append(line)
    return "\n".join(lines) + "\n"
