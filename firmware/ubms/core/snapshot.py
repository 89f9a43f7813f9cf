"""Finds the core's state: every public integer and array of every part."""

from array import array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from ubms.core.state import State

    Fields = Iterator[tuple[str, object, str]]  # each one's label, its part, and its key for `getattr`


def attributes(part: object) -> "dict[str, str]":
    """Each public attribute's name, and its key for `getattr`. The linker shortens the keys."""
    return {name: name for name in part.__dict__ if name[0] != "_"}


def named(prefix: str, part: object, names: "tuple[str, ...]") -> "Fields":
    keys = attributes(part)
    for name in names:
        yield prefix + name, part, keys[name]


def walk(state: "State") -> "Fields":
    """Labels such as "estimator.soc_ppm", in an order that is the same on every runtime.

    The readings and the outputs are made anew in each tick, and are left out. A part's own fields come before
    those of its parts, so an array that both hold has the shorter name.
    """
    seen = [id(state.readings), id(state.outputs), id(state.config)]
    parts: "list[tuple[str, object]]" = [("", state)]
    for prefix, part in parts:
        for name, key in sorted(attributes(part).items()):
            value = getattr(part, key)
            if isinstance(value, (int, bool)):
                yield prefix + name, part, key
            elif value is not None and id(value) not in seen:
                seen.append(id(value))
                if isinstance(value, (array, bytearray)):
                    yield prefix + name, part, key
                else:
                    parts.append((prefix + name + ".", value))


def fields(state: "State") -> "list[tuple[str, object, str]]":
    return list(walk(state))
