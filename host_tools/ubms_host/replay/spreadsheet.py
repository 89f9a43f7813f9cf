"""Writing CSV that is safe to open in a spreadsheet: users' text never becomes a formula."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

Value = str | int | float | None


def as_text(text: str) -> str:
    """Put an apostrophe, the spreadsheets' mark for text, before whatever could start a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r", "\n"))
    return "'" + text if risky else text


class Spreadsheet:
    """Every `str` is text and `None` is an empty field, so pass numbers as numbers, already rounded."""

    def __init__(self, file: TextIO, header: Sequence[str]) -> None:
        self._writer = csv.writer(file)
        self.write(header)

    def write(self, values: Iterable[Value]) -> None:
        self._writer.writerow([as_text(value) if isinstance(value, str) else value for value in values])


@contextmanager
def spreadsheet(path: Path, header: Sequence[str]) -> Iterator[Spreadsheet]:
    with path.open("w", newline="", encoding="utf-8") as file:
        yield Spreadsheet(file, header)
