"""Keeps the heap roomy and quick. A steady tick allocates nothing, so it needs none of this."""

import gc

from ubms.viper import ON_MICROPYTHON, const

_ROOM_WORDS = const(256)
_room_at = [0]  # the address of the first large hole


def unload() -> None:
    """Free the code that the loop does not need, such as start-up and the commands, until its next import.

    The host's linker fills this in. Unlinked, the code stays.
    """


def command_parts() -> "tuple[str, ...]":
    """The modules that the linker has cut off the commands, so that each loads between two ticks."""
    return ()


def find_room() -> None:
    """Call once all that will last has been allocated."""
    gc.collect()
    _room_at[0] = id((0,) * _ROOM_WORDS) if ON_MICROPYTHON else 0


def collect() -> int:
    """Collect the garbage, and return how many bytes are free.

    A bytecode function of over 11 words takes its frame from the heap. The search for it begins where the
    last small object was put, and from the heap's start it would cost up to 40,000 cycles a call. So the
    small holes before the first large one are filled with garbage.
    """
    gc.collect()
    free_bytes: int = gc.mem_free()  # type: ignore[attr-defined]
    for _ in range(free_bytes >> 6):  # a quarter of what is free, at most
        if id(object()) >= _room_at[0]:
            break
    return free_bytes
