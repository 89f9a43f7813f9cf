"""A file as numbered lines of text fields: encodings, separators, quotes and workbooks."""

import codecs
import csv
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

from ubms_host.errors import BadInput

MAX_LINE_CHARS = 1 << 18
HEAD_LINES = 1000  # the header must lie within these
_HEAD_FIELDS = 200_000
_PROBE_BYTES = 1 << 18
_MAX_QUOTED_LINES = 20

LAST_RESORT = "cp1252"
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NUMBER_LIKE = re.compile(r"[\s\"']*[-+\u2212]?[.,]?\d+([.,:]\d+)*(e[-+]?\d+)?\s?[^\W\d]{0,3}[\s\"]*", re.I)

Line = tuple[int, list[str]]


@dataclass
class Sheet:
    path: Path
    lines: Callable[[], Iterator[Line]]  # reads from the top each time, and leaves out empty lines
    name: str = ""  # in a workbook
    separator: str = ""  # in a text file
    encoding: str = ""

    def __str__(self) -> str:
        return f"{self.path}, sheet {self.name!r}" if self.name else str(self.path)

    @cached_property
    def head(self) -> list[Line]:
        lines, fields = [], 0
        for line in islice(self.lines(), HEAD_LINES):
            lines.append(line)
            fields += len(line[1])
            if fields > _HEAD_FIELDS and len(lines) > 2:
                break
        return lines


def open_sheets(path: Path) -> list[Sheet]:
    """A workbook's sheets, or a text file as one sheet. The contents decide which, not the name."""
    if not path.is_file():
        raise BadInput(f"{path}: {'not a regular file' if path.exists() else 'no such file'}.")
    with path.open("rb") as file:
        start = file.read(_PROBE_BYTES)
    if start.startswith(b"PK\x03\x04"):
        return _workbook(path)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise BadInput(f"{path}: an old or encrypted Excel workbook. Save it as .xlsx or as CSV.")
    encoding = _encoding(start)
    text = start.decode(encoding, "replace")
    if not text.strip():
        raise BadInput(f"{path}: the file is empty.")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text)) > len(text) // 50:
        raise BadInput(f"{path}: not a text table. Export it from its own program as CSV or .xlsx.")
    separator = _separator(text)
    return [
        Sheet(path, partial(_text_lines, path, encoding, separator), separator=separator, encoding=encoding)
    ]


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) // 4:
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        # Digits are the same in every code page, so the choice can change names but never a value.
        return "gb18030" if "电压".encode("gb18030") in start else LAST_RESORT
    return "utf-8"


def _separator(text: str) -> str:
    """The one that cuts the most numbers out of the probe's last lines, which lie below any titles."""
    lines = [line[:2000] for line in text.splitlines() if line.strip()][-40:]

    def numbers(separator: str) -> int:
        rows = (_split([line], separator) for line in lines)
        return sum(bool(_NUMBER_LIKE.fullmatch(field)) for row in rows if len(row) > 1 for field in row)

    counts = {separator: numbers(separator) for separator in SEPARATORS}
    best = max(counts, key=counts.__getitem__)
    return best if counts[best] else max("\t;|,", key=text.count)


def _text_lines(path: Path, encoding: str, separator: str) -> Iterator[Line]:
    blank = separator + ' \t\n\x00\x1a"\xa0'
    width = 0
    with path.open(encoding=encoding, errors="replace") as file:
        lines = enumerate(iter(partial(file.readline, MAX_LINE_CHARS), ""), 1)
        for number, line in lines:
            if len(line) == MAX_LINE_CHARS:
                raise BadInput(
                    f"{path}: line {number} is too long for a table (over {MAX_LINE_CHARS:,} characters). "
                    "Check that this is the file you meant."
                )
            if not line.strip(blank):
                continue
            if '"' in line:
                fields = _quoted(line, lines, separator, f"{path}: line {number}")
            else:
                fields = line.split() if separator == " " else line.rstrip("\n").split(separator)
            if len(fields) < width and not line.endswith("\n") and '"' not in line:
                return  # the writer was cut off, perhaps in the middle of a number
            width = len(fields)
            yield number, fields


def _quoted(line: str, rest: Iterator[tuple[int, str]], separator: str, place: str) -> list[str]:
    """Split a line with quotes, which may hold separators and line breaks."""

    def continued() -> Iterator[str]:
        yield line
        yield from (following for _, following in islice(rest, _MAX_QUOTED_LINES))
        raise csv.Error

    try:
        return _split(continued(), separator)
    except csv.Error as error:
        raise BadInput(f"{place} opens a quote that does not close. Remove or close it.") from error


def _split(lines: Iterable[str], separator: str) -> list[str]:
    fields = next(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    # A spreadsheet that did not know the separator saves each whole line as one quoted field.
    return fields[0].split(separator) if len(fields) == 1 else fields


def _workbook(path: Path) -> list[Sheet]:
    import openpyxl

    def read(name: str | None) -> Iterator[Line]:
        """A sheet's lines; or, with no name, one line that lists the sheets."""
        with path.open("rb") as file:
            try:
                with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
                    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                if name is None:
                    yield 0, [sheet.title for sheet in book.worksheets]
                    return
                book[name].reset_dimensions()  # some cyclers state a size of one cell
                for number, values in enumerate(book[name].values, 1):
                    fields = [_field(value) for value in values]
                    if any(fields):
                        yield number, fields
            except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
                raise BadInput(
                    f"{path}: not a readable .xlsx workbook ({error!s:.80}). Save it again, or as CSV."
                ) from error

    [(_, names)] = read(None)
    return [Sheet(path, partial(read, name), name) for name in names]


def _field(value: object) -> str:
    if isinstance(value, timedelta):
        return f"0:00:{value.total_seconds():f}"
    return "" if value is None else str(value).strip()
