"""Text for a person at a terminal."""

import re

_ESCAPES = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


def printable(text: str) -> str:
    """Text from a board or a file, without what a terminal would act on."""
    return "".join(letter for letter in _ESCAPES.sub("", text) if letter.isprintable() or letter == "\n")


def counted(count: int, noun: str) -> str:
    """As in "1 cell" and "6,481 ticks"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
