"""Finds the core's state: every public integer and array of every part."""

from array import array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.core.state import State

    Field = tuple[str, object, str]  # the dotted name, the part, and the part's attribute


def fields(state: "State") -> "list[Field]":
    """In an order that is the same on every runtime. The outputs follow from these, and are left out."""
    found: "list[Field]" = []
    _walk(state, "", found, [id(state.outputs), id(state.config)])
    return found


def _walk(part: object, prefix: str, found: "list[Field]", seen: "list[int]") -> None:
    """A part's own fields come before those of its parts, so an array that both hold has the shorter name."""
    inner = []
    for name in sorted(part.__dict__):
        value = getattr(part, name)
        if name[0] == "_" or value is None:
            continue
        if isinstance(value, (int, bool)):
            found.append((prefix + name, part, name))
        elif id(value) not in seen:
            seen.append(id(value))
            if isinstance(value, (array, bytearray)):
                found.append((prefix + name, part, name))
            else:
                inner.append(name)
    for name in inner:
        _walk(getattr(part, name), prefix + name + ".", found, seen)
