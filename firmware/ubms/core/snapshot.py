"""Finds the core's state: every public integer and array of every part."""

from array import array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from ubms.core.state import State

    Fields = Iterator[tuple[str, object, str]]


def walk(state: "State") -> "Fields":
    """Each field's dotted prefix, its part and its name, in an order that is the same on every runtime.

    The outputs follow from the rest, and are left out. A part's own fields come before those of its parts,
    so an array that both hold has the shorter name.
    """
    seen = [id(state.outputs), id(state.config)]
    parts: "list[tuple[str, object]]" = [("", state)]
    for prefix, part in parts:
        for name in sorted(part.__dict__):
            value = getattr(part, name)
            if name[0] == "_" or value is None:
                continue
            if isinstance(value, (int, bool)):
                yield prefix, part, name
            elif id(value) not in seen:
                seen.append(id(value))
                if isinstance(value, (array, bytearray)):
                    yield prefix, part, name
                else:
                    parts.append((prefix + name + ".", value))


def fields(state: "State") -> "list[tuple[str, object, str]]":
    """The same with whole labels, such as "estimator.soc_ppm"."""
    return [(prefix + name, part, name) for prefix, part, name in walk(state)]
