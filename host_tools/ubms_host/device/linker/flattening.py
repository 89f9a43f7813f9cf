"""Turns the entry module's methods into plain functions, and calls them directly where the class is known.

To find a method, MicroPython first searches the object's attributes in vain, which doubles a call's cost.
A class that is then needed for nothing takes 150 bytes, so its objects become those of one plain class.
"""

import ast
from collections.abc import Mapping

from ubms_host.device.linker.classes import Classes, methods_of
from ubms_host.device.linker.inference import owner_of
from ubms_host.device.linker.symbols import evaluated

_DOT = "__"
_PLAIN = "_Plain"


def flat_name(owner: str, method: str) -> str:
    return owner + _DOT + method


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
    """A class that stays is left empty, and is followed by its functions and their bindings."""
    classes, program = Classes(files), files[entry]
    own = [node for node in program.body if isinstance(node, ast.ClassDef)]
    names = {node.name for node in own}
    calls = [
        (file, statement.name if isinstance(statement, ast.ClassDef) else "", node)
        for file, tree in files.items()
        for statement in tree.body
        for node in ast.walk(statement)
        if isinstance(node, ast.Call)
    ]
    used: dict[str, set[str]] = {file: {_PLAIN} for file in files}
    for file, within, call in calls:
        if (owner := _owner_called(call, within, classes)) in names:
            used[file].add(_call_directly(call, owner))

    bound = _bound_methods(files, classes, own)
    needed = {classes.family(name) for name in _named_as_values(files, classes) | {name for name, _ in bound}}
    needed |= {name for name in names if classes[name].bases}  # a family with a built-in base, as of an error
    plain = {name for name in names if classes.family(name) not in needed}
    for file, _, call in calls:
        if isinstance(call.func, ast.Name) and call.func.id in plain:
            constructors = classes.defining("__init__", classes.lineage(call.func.id))
            used[file].add(_construct_directly(call, constructors))

    body = ast.parse(f"class {_PLAIN}: pass").body
    for statement in program.body:
        if isinstance(statement, ast.ClassDef):
            body += _emptied(statement, statement.name in plain, bound)
        else:
            body.append(statement)
    program.body = body
    for file in files.keys() - {entry}:
        if used[file] != {_PLAIN}:
            files[file].body[:0] = ast.parse(f"from {entry} import {', '.join(sorted(used[file]))}").body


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
    target, name = call.func.value, flat_name(owner, call.func.attr)
    call.args.insert(0, ast.Name("self", ast.Load()) if ast.unparse(target) == "super()" else target)
    call.func = ast.Name(name, ast.Load())
    return name


def _construct_directly(call: ast.Call, constructors: list[str]) -> str:
    call.func = ast.Name(flat_name(constructors[-1], "__init__") if constructors else _PLAIN, ast.Load())
    if constructors:
        call.args.insert(0, ast.Call(ast.Name(_PLAIN, ast.Load()), [], []))
    return call.func.id


def _bound_methods(
    files: Mapping[str, ast.Module], classes: Classes, own: list[ast.ClassDef]
) -> set[tuple[str, str]]:
    """Those that some attribute may still mean, and those that an operator calls."""
    nodes = (node for tree in files.values() for node in evaluated(tree) if isinstance(node, ast.Attribute))
    named = {(owner_of(node), node.attr) for node in nodes}
    return {
        (owner.name, method.name)
        for owner in own
        for method in methods_of(owner)
        if {("", method.name), (classes.family(owner.name), method.name)} & named
        or (method.name.startswith("__") and method.name != "__init__")
    }


def _named_as_values(files: Mapping[str, ast.Module], classes: Classes) -> set[str]:
    """Classes that are named other than to build an object, or to be the base of a class beside them."""
    found = set()
    for tree in files.values():
        nodes = list(evaluated(tree))
        beside = {node.name for node in tree.body if isinstance(node, ast.ClassDef)}
        harmless = {node.func for node in nodes if isinstance(node, ast.Call)}
        bases = (base for node in nodes if isinstance(node, ast.ClassDef) for base in node.bases)
        harmless.update(base for base in bases if ast.unparse(base) in beside)
        found |= {node.id for node in nodes if isinstance(node, ast.Name) and node not in harmless}
    return found & set(classes)


def _emptied(owner: ast.ClassDef, plain: bool, bound: set[tuple[str, str]]) -> list[ast.stmt]:
    if any(not isinstance(each, ast.FunctionDef | ast.Pass) for each in owner.body):
        raise ValueError(f"the linker needs the body of {owner.name} to hold only methods")
    statements: list[ast.stmt] = [] if plain else [owner]
    for method in methods_of(owner):
        name, method.name = method.name, flat_name(owner.name, method.name)
        statements.append(method)
        if name == "__init__" and plain:
            method.body.append(ast.Return(ast.Name("self", ast.Load())))
        elif name == "__init__" or (owner.name, name) in bound:
            statements += ast.parse(f"{owner.name}.{name} = {method.name}").body
    owner.body = [ast.Pass()]
    return statements
