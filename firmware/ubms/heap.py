"""Keeps the heap roomy and quick. A steady tick allocates nothing, so it needs none of this."""

import gc

from ubms.viper import ON_MICROPYTHON, const

_ROOM_WORDS = const(256)


def unload() -> None:
    """Free the code that the loop does not need, such as start-up and the commands, until its next import.

    The host's linker fills this in. Unlinked, the code stays.
    """


def collect() -> int:
    """Collect the garbage, and return how many bytes are free.

    A bytecode function of over 11 words takes its frame from the heap. The search for it begins where the
    last small object was put, and from the heap's start it would cost up to 40,000 cycles a call. So the
    small holes before the first large one are filled with garbage.
    """
    room_at = id((0,) * _ROOM_WORDS)
    gc.collect()
    free_bytes: int = gc.mem_free()  # type: ignore[attr-defined]
    while ON_MICROPYTHON and id(object()) < room_at:
        pass
    return free_bytes
