"""Puts chosen names and constants first in a module's tables, which the compiler fills in order of first use.

Machine code needs that: for ARMv6-M, mpy-cross 1.25 emits a wrong address for any entry from number 287 on
(`asm_thumb_add_reg_reg_offset` in py/asmthumb.c). Bytecode gains by it, as the first 128 take one byte.
"""

import ast
from collections import Counter

from ubms_host.device.linker.pruning import is_compiler_decorator
from ubms_host.device.linker.symbols import bound_names

_REACHABLE_ENTRIES = 287
_ONE_BYTE_ENTRIES = 128
_NEVER = "if __name__ is None:\n"
_OWN_ENTRIES = 4  # the file's name, "<module>", and the names in the statement that is added


def order_tables(tree: ast.Module) -> None:
    """Begin the module with a statement that mentions them and never runs."""
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    mentions = {function: _mentions(function) for function in functions}
    native = (each for each in functions if any(map(is_compiler_decorator, each.decorator_list)))
    needed = dict.fromkeys(mention for function in native for mention in mentions[function])
    counts = Counter(mention for each in mentions.values() for mention in each if mention[0] == ".")
    if len(counts) > _ONE_BYTE_ENTRIES or needed:
        first = (
            dict.fromkeys(name for name, _ in counts.most_common(_ONE_BYTE_ENTRIES - _OWN_ENTRIES)) | needed
        )
        if len(first) + _OWN_ENTRIES > _REACHABLE_ENTRIES:
            raise ValueError("the native functions use more names than their code can reach")
        tree.body[:0] = ast.parse(_NEVER + "".join(f" _{each}\n" for each in first)).body


def _mentions(function: ast.FunctionDef) -> list[str]:
    """Each use of a name as ".name", and of a constant that is an object as "(constant)"."""
    local = bound_names(function)
    found = []
    for node in (node for line in function.body for node in ast.walk(line)):
        match node:
            case ast.Attribute(_, name) | ast.keyword(str(name)):
                found.append("." + name)
            case ast.Name(name) if name not in local:
                found.append("." + name)
            case ast.Constant(int(value)) if abs(value) < 1 << 30:
                pass
            case ast.Constant(value) if value is not None:
                found.append(f"({value!r})")
            case ast.Tuple(_, ast.Load()) if not any(isinstance(each, ast.Name) for each in ast.walk(node)):
                found.append(f"({ast.unparse(node)})")
    return found
