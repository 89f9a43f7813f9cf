"""A kernel rewritten so that CPython refuses whatever a 32-bit machine would get silently wrong."""

import ast
import copy

from ubms_host.sim.bare_m0 import POINTER_BYTES, argument_types

WORD = range(-(2**31), 2**31)
SMALL_INT = range(-(2**30), 2**30)  # MicroPython allocates for any other
ITEMS = {"ptr8": ("B", range(2**8)), "ptr16": ("H", range(2**16)), "ptr32": ("i", WORD)}


class ProofError(AssertionError):
    """A kernel breaks a rule, or the runtimes disagree on it."""


class Broken(Exception):
    """Raised inside a checked kernel, whose traceback then gives the line."""


class CheckedPointer:
    def __init__(self, name, kind, buffer):
        self.name = name
        self.kind = kind
        typecode, self.storable = ITEMS[kind]
        self.items = memoryview(buffer)
        if self.items.format != typecode:
            raise Broken(f"{name} is a {kind}, so its items must be '{typecode}', not '{self.items.format}'")

    def _inside(self, index):
        if not 0 <= index < len(self.items):
            raise Broken(f"{self.name}[{index}] is outside its {len(self.items)} items")
        return index

    def __getitem__(self, index):
        return self.items[self._inside(index)]

    def __setitem__(self, index, value):
        if value not in self.storable:
            raise Broken(f"{value} does not fit {self.name}[{index}], which is a {self.kind}")
        self.items[self._inside(index)] = value


def _word(value):
    if not isinstance(value, int):
        raise Broken(f"{value!r} is not an integer")
    if not -0x8000_0000 <= value <= 0x7FFF_FFFF:
        raise Broken(f"{value} is outside 32 bits")
    return value


def _shift(count):
    # The `pad` idiom shifts by 32 on the unix port alone: here PAD is 0.
    if not 0 <= count < 32:
        raise Broken(f"a shift by {count} is outside 0 to 31")
    return count


def _divisor(value):
    if value == 0:
        raise Broken("a division by zero")
    return value


def _counter(*limits):
    """Viper's loop steps its counter once past the end."""
    steps = range(*limits)
    if steps:
        _word(steps[-1] + steps.step)
    return steps


_RIGHT_OPERAND = {ast.LShift: _shift, ast.RShift: _shift, ast.FloorDiv: _divisor, ast.Mod: _divisor}
_CHECKS = {f"check{check.__name__}": check for check in (_word, _shift, _divisor, _counter)}


def _through(check, node):
    return ast.copy_location(ast.Call(ast.Name(f"check{check.__name__}", ast.Load()), [node], []), node)


class _Instrument(ast.NodeTransformer):
    def __init__(self, known_names, place):
        self.known_names = known_names
        self.place = place

    def refuse(self, node, reason):
        raise ProofError(f"{self.place}, line {node.lineno}: {reason}")

    def visit_BinOp(self, node):
        self.generic_visit(node)
        if check := _RIGHT_OPERAND.get(type(node.op)):
            node.right = _through(check, node.right)
        return _through(_word, node)

    def visit_UnaryOp(self, node):
        return _through(_word, self.generic_visit(node))

    def visit_AugAssign(self, node):
        old = copy.deepcopy(node.target)
        old.ctx = ast.Load()
        value = ast.copy_location(ast.BinOp(old, node.op, node.value), node)
        return self.visit(ast.copy_location(ast.Assign([node.target], value), node))

    def visit_AnnAssign(self, node):
        node.value = node.value and self.visit(node.value)
        return node

    def visit_Call(self, node):
        if ast.unparse(node) == "int(PAD)":
            return node
        if ast.unparse(node.func) != "range":
            self.refuse(node, f"it calls {ast.unparse(node.func)}, and a kernel calls nothing")
        node.func = ast.Name("check_counter", ast.Load())
        node.args = [self.visit(argument) for argument in node.args]
        return node

    def visit_Name(self, node):
        if node.id not in self.known_names:
            self.refuse(node, f"{node.id} is neither a local nor a const() of this module")
        return node


def _constants(source):
    return {
        node.targets[0].id
        for node in ast.parse(source).body
        if isinstance(node, ast.Assign) and ast.unparse(node.value).startswith("const(")
    }


class CheckedKernel:
    def __init__(self, path, definition, module_globals):
        self.path = path
        self.name = f"{path.stem}.{definition.name}"
        self.parameters = [argument.arg for argument in definition.args.args]
        self.types = argument_types(definition)
        if not set(self.types) <= {"int", *POINTER_BYTES}:
            raise ProofError(f"{self.name}: each argument must be an int, ptr8, ptr16 or ptr32")

        node = copy.deepcopy(definition)
        names = (each for each in ast.walk(node) if isinstance(each, ast.Name))
        assigned = {name.id for name in names if isinstance(name.ctx, ast.Store)}
        known = {*self.parameters, *assigned, *_constants(path.read_text(encoding="utf-8"))}
        node.decorator_list = []
        node.body = list(map(_Instrument(known, self.name).visit, node.body))
        scope = module_globals | _CHECKS
        exec(compile(ast.fix_missing_locations(ast.Module([node], [])), str(path), "exec"), scope)
        self.function = scope[node.name]

    def __call__(self, arguments):
        try:
            if len(arguments) != len(self.types):
                raise Broken(f"it takes {len(self.types)} arguments, and was given {len(arguments)}")
            result = self.function(*map(self._argument, self.parameters, self.types, arguments))
            if not isinstance(result, int) or int(result) not in SMALL_INT:
                raise Broken(f"it returns {result}, which is not an integer of 31 bits")
        except Broken as broken:
            raise ProofError(f"{self.name}{self._place(broken)}") from None
        return result

    @staticmethod
    def _argument(name, kind, value):
        if kind != "int":
            return CheckedPointer(name, kind, value)
        if not isinstance(value, int) or int(value) not in SMALL_INT:
            raise Broken(f"its argument {name} is {value!r}, which is not an integer of 31 bits")
        return value

    def _place(self, broken):
        trace = broken.__traceback__
        while trace and trace.tb_frame.f_code is not self.function.__code__:
            trace = trace.tb_next
        if not trace:
            return f": {broken}"
        line = self.path.read_text(encoding="utf-8").splitlines()[trace.tb_lineno - 1].strip()
        integers = {name: value for name, value in trace.tb_frame.f_locals.items() if isinstance(value, int)}
        return f", line {trace.tb_lineno}: {broken}\n    {line}\n    with {integers}"
