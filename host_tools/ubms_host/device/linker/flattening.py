"""Turns the entry module's methods into plain functions, and calls them directly where the class is known.

To find a method, MicroPython first searches the object's attributes in vain. That doubles a call's cost.
"""

import ast
from collections.abc import Mapping

from ubms_host.device.linker.classes import Classes, methods_of
from ubms_host.device.linker.inference import owner_of

_DOT = "__"


def plain_name(function: str) -> str:
    """A flattened function's name as the source has it."""
    return function.replace(_DOT, ".", 1) if function[0].isupper() else function


def binding_of(statement: ast.stmt) -> tuple[str, str, str] | None:
    """The class, method and function of a statement that gives a class one of its methods back."""
    match statement:
        case ast.Assign([ast.Attribute(ast.Name(owner), method)], ast.Name(function)):
            return owner, method, function
    return None


def flatten(files: Mapping[str, ast.Module], entry: str) -> None:
    """Each class is left empty, and is followed by its functions and their bindings."""
    classes, program = Classes(files), files[entry]
    flattened = {node.name for node in program.body if isinstance(node, ast.ClassDef)}
    for tree in files.values():
        called = set()
        for statement in tree.body:
            within = statement.name if isinstance(statement, ast.ClassDef) else ""
            for call in (node for node in ast.walk(statement) if isinstance(node, ast.Call)):
                owner = _owner_called(call, within, classes)
                if owner in flattened:
                    called.add(_call_directly(call, owner))
        if called and tree is not program:
            tree.body[:0] = ast.parse(f"from {entry} import {', '.join(sorted(called))}").body
    program.body = [each for statement in program.body for each in _emptied(statement)]


def _owner_called(call: ast.Call, within: str, classes: Classes) -> str:
    """The class whose method this calls, if there can be only one."""
    match call.func:
        case ast.Attribute(ast.Call(ast.Name("super")), method):
            return ["", *classes.defining(method, classes.lineage(within)[:-1])][-1]
        case ast.Attribute(_, method) as node if family := owner_of(node):
            owners = classes.defining(method, classes.members(family))
            return owners[0] if len(owners) == 1 else ""
    return ""


def _call_directly(call: ast.Call, owner: str) -> str:
    assert isinstance(call.func, ast.Attribute)
    target, name = call.func.value, owner + _DOT + call.func.attr
    call.args.insert(0, ast.Name("self", ast.Load()) if ast.unparse(target) == "super()" else target)
    call.func = ast.Name(name, ast.Load())
    return name


def _emptied(statement: ast.stmt) -> list[ast.stmt]:
    if not isinstance(statement, ast.ClassDef):
        return [statement]
    methods = methods_of(statement)
    if any(not isinstance(each, ast.FunctionDef | ast.Pass) for each in statement.body):
        raise ValueError(f"the linker needs the body of {statement.name} to hold only methods")
    statement.body = [ast.Pass()]
    following: list[ast.stmt] = []
    for method in methods:
        name, method.name = method.name, statement.name + _DOT + method.name
        following += [method, *ast.parse(f"{statement.name}.{name} = {method.name}").body]
    return [statement, *following]
