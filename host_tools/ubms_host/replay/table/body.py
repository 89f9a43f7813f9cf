"""Finding a table's sheet and header, and reading the numbers below it."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, dropwhile, zip_longest
from statistics import median

from ubms_host.errors import BadInput
from ubms_host.replay.table.choices import Choices
from ubms_host.replay.table.clock import is_clock, is_date
from ubms_host.replay.table.names import Unit, base_unit, classify, parse_unit
from ubms_host.replay.table.numbers import decimal_mark, is_missing, parse_number, split_number
from ubms_host.replay.table.sheets import Line, Sheet

WHOLE_HEADER = 3  # the score of a line that names all that is needed
_SUMMARY_SHEET = re.compile("statis|summary|info|^(step|cycle)", re.I)
_SAMPLES = 60
_DATA_LINES = 100  # so many lines of numbers on end are the data, and no header is sought below them

Score = Callable[[list[str]], int]


@dataclass(frozen=True)
class Column:
    index: int
    name: str
    unit: Unit | None = None
    rank: int = 0
    number: tuple[int, ...] = ()

    def text(self, fields: list[str]) -> str:
        return fields[self.index] if self.index < len(fields) else ""


class Body:
    """The part of a sheet below its header."""

    def __init__(self, sheet: Sheet, header_at: int | None, choices: Choices) -> None:
        """`header_at` indexes `sheet.head`; None means that the sheet has no header."""
        self.sheet = sheet
        self.has_header = header_at is not None
        self._indent = 0
        below, least = (sheet.head, 2) if header_at is None else (sheet.head[header_at + 1 :], 1)
        self.head = list(dropwhile(lambda line: _values_in(line[1]) < least, below))
        if not self.head:
            raise BadInput(f"{sheet}: there are no rows of numbers. Export the table with its data.")
        if header_at is None:
            self.headings = [f"column {n + 1}" for n in range(max(len(fields) for _, fields in self.head))]
        else:
            self.headings = _headings_at(sheet, header_at)
            # Where summaries of cycles and steps are set among the records, each kind has its own indent.
            indent = _indent(self.headings)
            records = [line for line in self.head if _indent(line[1]) >= indent]
            if indent and 2 * len(records) > len(self.head):
                self._indent, self.head = indent, records
        try:
            texts = (text for _, fields in self.lines() for text in fields)
            told = {"point": ".", "comma": ","}.get(choices.words.get("decimal", ""))
            self.decimal = told or decimal_mark(texts, sheet.separator)
        except ValueError as error:
            raise self.refusal(str(error), "decimal=comma or decimal=point") from error

    def lines(self) -> Iterator[Line]:
        lines = dropwhile(lambda line: line[0] < self.head[0][0], self.sheet.lines())
        return (line for line in lines if _indent(line[1]) >= self._indent) if self._indent else lines

    def samples(self, column: Column) -> list[str]:
        """Some of a column's first fields, missing ones aside."""
        texts = (column.text(fields) for _, fields in self.head)
        present = [text for text in texts if not is_missing(text)]
        return present[:: len(present) // _SAMPLES + 1]

    def typical(self, *columns: Column) -> float:
        """The median size of the first rows' values as they are written, zeros aside."""
        values = []
        for column in columns[:: len(columns) // 8 + 1]:
            for text in self.samples(column):
                try:
                    values.append(abs(parse_number(text, self.decimal, column.unit) or 0))
                except ValueError:
                    continue  # reported with its line when the rows are read
        return median(list(filter(None, values)) or [0.0])

    def number(self, column: Column, fields: list[str]) -> float | None:
        """In the column's base unit, or None if it is missing. Raises ValueError."""
        value, unit = parse_number(column.text(fields), self.decimal, column.unit), column.unit
        return value if value is None or unit is None else value * unit.scale + unit.offset

    def check_width(self, number: int, fields: list[str]) -> None:
        width = len(self.headings)
        if len(fields) > width and self.sheet.separator and any(map(split_number, fields[width:])):
            raise BadInput(
                f"{self.sheet}: line {number} has {len(fields)} fields under {width} headings. "
                "Mend that line; decimal commas need semicolons between the fields."
            )

    def bad_value(self, number: int, column: Column, fields: list[str], problem: str) -> BadInput:
        text = column.text(fields).strip()
        shown = repr(text[:40]) if text else "the empty field"
        return BadInput(f"{self.sheet}: line {number}: {shown} under {column.name!r} {problem}.")

    def refusal(self, cause: str, mend: str) -> BadInput:
        return BadInput(f"{self.sheet}: {cause}. Give --columns {mend}.")


def choose_sheet(sheets: list[Sheet], choices: Choices, score: Score) -> tuple[Sheet, int | None]:
    """The sheet with the best header, and that header's place in its `head`."""
    path = sheets[0].path
    if choices.sheet and sheets[0].name:
        sheets = [_named_sheet(sheets, choices.sheet)]
    scored = [(*_find_header(sheet, score), sheet) for sheet in sheets]
    top = max((points, bool(sheet.head)) for points, _, sheet in scored)
    best = [(sheet, at) for points, at, sheet in scored if (points, bool(sheet.head)) == top]
    best = [(sheet, at) for sheet, at in best if not _SUMMARY_SHEET.search(sheet.name)] or best
    if len(best) > 1 and top[0] == WHOLE_HEADER:
        raise BadInput(
            f"{path}: the sheets {best[0][0].name!r} and {best[1][0].name!r} both hold data. "
            "Give --columns sheet=NAME, or sheet=NAME+NAME where one continues the other."
        )
    return best[0]


def _named_sheet(sheets: list[Sheet], typed: str) -> Sheet:
    by_name = {sheet.name.lower(): sheet for sheet in sheets}
    wanted = [typed.lower()] if typed.lower() in by_name else typed.lower().split("+")
    if not all(name in by_name for name in wanted):
        names = ", ".join(repr(sheet.name) for sheet in sheets)
        raise BadInput(f"{sheets[0].path}: no sheet {typed!r}. Give --columns sheet= with one of {names}.")
    parts = [by_name[name] for name in wanted]
    return replace(parts[0], lines=lambda: chain.from_iterable(part.lines() for part in parts))


def _find_header(sheet: Sheet, score: Score) -> tuple[int, int | None]:
    """The best score of any line with numbers close below it, and where that line is."""
    best: tuple[int, int | None] = (0, None)
    values = [_values_in(fields) for _, fields in sheet.head[:3]]
    run = 0
    for at in range(len(sheet.head)):
        values += [_values_in(fields) for _, fields in sheet.head[at + 3 : at + 4]]
        run = run + 1 if values[at] >= 2 else 0
        if run > _DATA_LINES:
            break
        # A run's first line may yet be a header, with cells that are called 1, 2, 3.
        if run <= 1 and (any(values[at + 1 :]) or at + 2 >= len(sheet.head)):
            points = score(_headings_at(sheet, at))
            best = (points, at) if points > max(best[0], run) else best
    return best


def _headings_at(sheet: Sheet, at: int) -> list[str]:
    """A line's fields, each with its unit from the next line if that is a line of units."""
    names = [" ".join(name.split()).lstrip("~#\ufeff ") for name in sheet.head[at][1]]
    following = sheet.head[at + 1][1] if at + 1 < len(sheet.head) else []
    units = sum(bool(parse_unit(text)) for text in following)
    if units < 2 or _values_in(following) or any(map(_names_a_time, following)):
        return names
    pairs = zip_longest(names, (unit.strip("[]() ") for unit in following), fillvalue="")
    return [f"{name} ({unit})" if parse_unit(unit) else name for name, unit in pairs]


def _names_a_time(text: str) -> bool:
    """True of a heading such as `Test (Sec)`, and not of a bare unit."""
    return base_unit(classify(text).role) == "s" and not parse_unit(text)


def _indent(fields: list[str]) -> int:
    return next((at for at, text in enumerate(fields) if text.strip()), 0)


def _values_in(fields: list[str]) -> int:
    return sum(bool(split_number(text) or is_clock(text) or is_date(text)) for text in fields[:50])
