"""Drops what one 32-bit board never runs: words, type checking, the other port, the unix port's padding."""

import ast

_EMITTERS = ("viper", "native")
_KERNEL_PADDING = "pad = int(PAD)"


def is_name(node: ast.AST, *names: str) -> bool:
    return isinstance(node, ast.Name) and node.id in names


def is_compiler_decorator(node: ast.AST) -> bool:
    return isinstance(node, ast.Attribute) and is_name(node.value, "micropython") and node.attr in _EMITTERS


class Pruner(ast.NodeTransformer):
    def __init__(self, platform: str) -> None:
        self._platform = platform

    def generic_visit(self, node: ast.AST) -> ast.AST:
        super().generic_visit(node)
        if getattr(node, "body", None) == [] and not isinstance(node, ast.Module):
            node.body = [ast.Pass()]  # type: ignore[attr-defined]
        return node

    def visit_Expr(self, node: ast.Expr) -> ast.AST | None:
        return None if isinstance(node.value, ast.Constant) else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Constant(False) if node.id == "TYPE_CHECKING" else node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        match node:
            case ast.Compare(ast.Attribute(ast.Name("sys"), "platform"), [ast.Eq()], [ast.Constant(named)]):
                return ast.Constant(named == self._platform)
        return self.generic_visit(node)

    def visit_If(self, node: ast.If) -> ast.AST | list[ast.stmt]:
        self.generic_visit(node)
        match node.test:
            case ast.Constant(False) | ast.BoolOp(ast.And(), [ast.Constant(False), *_]):
                return node.orelse
            case ast.Constant(True):
                return node.body
        return node

    def visit_Assign(self, node: ast.Assign) -> ast.AST | list[ast.Assign] | None:
        if is_name(node.targets[0], "TYPE_CHECKING", "__all__"):
            return None
        self.generic_visit(node)
        return _one_by_one(node) or node

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST | list[ast.Assign] | None:
        return node.value and self.visit_Assign(ast.Assign([node.target], node.value))

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        self.generic_visit(node)
        for line in node.body:
            if isinstance(line, ast.Assign) and is_name(line.targets[0], "pad"):
                if ast.unparse(line) == _KERNEL_PADDING:
                    node.body.remove(line)
                    _Unpadder().visit(node)
                break
        return node


def _one_by_one(node: ast.Assign) -> list[ast.Assign]:
    """MicroPython builds a tuple to assign four values at once. Plain names that no value reads need none."""
    match node:
        case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)) if len(targets) == len(values) > 3:
            names = [target.id for target in targets if isinstance(target, ast.Name)]
            unsafe = (
                isinstance(each, ast.Call | ast.Starred) or is_name(each, *names)
                for each in ast.walk(node.value)
            )
            if len(names) == len(targets) and not any(unsafe):
                return [ast.Assign([target], value) for target, value in zip(targets, values, strict=True)]
    return []


class _Unpadder(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.LShift | ast.RShift) and is_name(node.right, "pad"):
            unshifted: ast.AST = self.visit(node.left)
            return unshifted
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Constant(0) if node.id == "pad" else node
