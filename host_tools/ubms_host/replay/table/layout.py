"""Finding a sheet's header, and which column holds what."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import zip_longest
from statistics import median

from ubms.sample import MAX_CELLS
from ubms_host.errors import BadInput
from ubms_host.replay.table.choices import Choices
from ubms_host.replay.table.clock import is_clock, is_date
from ubms_host.replay.table.names import BASE_UNITS, Unit, base_unit, classify, direction, parse_unit
from ubms_host.replay.table.numbers import decimal_mark, is_missing, parse_number, split_number
from ubms_host.replay.table.sheets import Line, Sheet

MAX_CELL_V = 6.5  # above this a voltage is a pack's
_NEEDED = ("time", "current", "voltage")
_SAMPLES = 60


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

    def __init__(self, sheet: Sheet, header_at: int | None, decimal: str | None = None) -> None:
        """`header_at` indexes `sheet.head`; None means that the sheet has no header."""
        self.sheet = sheet
        start = 0 if header_at is None else header_at + 1
        below = sheet.head[start:]
        first = next((at for at, (_, fields) in enumerate(below) if holds_values(fields)), None)
        if first is None:
            raise BadInput(f"{sheet}: there are no rows of numbers. Export the table with its data.")
        self.head = below[first:]
        self.has_header = header_at is not None
        if header_at is None:
            self.headings = [f"column {n + 1}" for n in range(max(len(fields) for _, fields in self.head))]
        else:
            self.headings = headings_at(sheet, header_at)
        try:
            texts = (text for _, fields in self.head[:200] for text in fields)
            self.decimal = decimal or decimal_mark(texts, sheet.separator)
        except ValueError as error:
            raise self.refusal(str(error), "decimal=comma or decimal=point") from error

    def lines(self) -> Iterator[Line]:
        first = self.head[0][0]
        lines = self.sheet.lines()
        for line in lines:
            if line[0] >= first:
                yield line
                break
        yield from lines

    def samples(self, column: Column) -> list[str]:
        texts = (column.text(fields) for _, fields in self.head[:: len(self.head) // _SAMPLES + 1])
        return [text for text in texts if not is_missing(text)]

    def typical(self, *columns: Column) -> float:
        """The median size of the first rows' values, zeros aside."""
        values = []
        for column in columns[:: len(columns) // 8 + 1]:
            for text in self.samples(column):
                try:
                    values.append(abs(parse_number(text, self.decimal, column.unit) or 0))
                except ValueError:
                    continue  # reported with its line when the rows are read
        return median(list(filter(None, values)) or [0.0])

    def refusal(self, cause: str, mend: str) -> BadInput:
        return BadInput(f"{self.sheet}: {cause}. Give --columns {mend}.")


def holds_values(fields: list[str]) -> bool:
    return sum(bool(split_number(text) or is_clock(text) or is_date(text)) for text in fields[:50]) >= 2


def headings_at(sheet: Sheet, at: int) -> list[str]:
    """A line's fields, each with its unit from the next line if that is a line of units."""
    names = [" ".join(name.split()).lstrip("~#\ufeff ") for name in sheet.head[at][1]]
    following = sheet.head[at + 1][1] if at + 1 < len(sheet.head) else []
    units = sum(bool(parse_unit(text)) for text in following)
    if holds_values(following) or units < 2 or any(map(_names_a_time, following)):
        return names
    pairs = zip_longest(names, (unit.strip("[]() ") for unit in following), fillvalue="")
    return [f"{name} ({unit})" if parse_unit(unit) else name for name, unit in pairs]


def _names_a_time(text: str) -> bool:
    """True of a heading such as `Test (Sec)`, and not of a bare unit."""
    return base_unit(classify(text).role) == "s" and not parse_unit(text)


def find_header(sheet: Sheet, score: Callable[[list[str]], int]) -> tuple[int, int | None]:
    """The best score of any line of words with numbers close below it, and where that line is."""
    best: tuple[int, int | None] = (0, None)
    values = [holds_values(fields) for _, fields in sheet.head[:3]]
    run = 0
    for at in range(len(sheet.head)):
        values += [holds_values(fields) for _, fields in sheet.head[at + 3 : at + 4]]
        run = run + 1 if values[at] else 0
        if run > 100:
            break
        if not values[at] and (any(values[at + 1 :]) or at + 2 >= len(sheet.head)):
            points = score(headings_at(sheet, at))
            best = (points, at) if points > best[0] else best
    return best


def header_score(headings: list[str], choices: Choices) -> int:
    """How many of time, current and voltage these headings give."""
    roles = {base_unit(classify(heading).role) for heading in headings}
    folded = [heading.lower() for heading in headings]
    for role, chosen in choices.columns.items():
        name = re.split(r"\.\.|\+", chosen)[0].strip().lower()
        if any(heading.startswith(name) for heading in folded) and not name.isdigit():
            roles.add(base_unit(role))
    return sum(BASE_UNITS[role] in roles for role in _NEEDED)


class Layout:
    """The columns of a time series. Each list of voltages, currents or temperatures has its units."""

    def __init__(self, body: Body, choices: Choices) -> None:
        self.body = body
        self.guessed: dict[str, str] = {}  # role -> the unit taken where the file names none
        self._choices = choices
        self._found = self._classify()
        self.times = self._found["time"]  # the likeliest first
        self.step_times = self._found["step_time"]
        self.step = next(iter(self._found["step"]), None)
        self.cell = next(iter(self._found["cell"]), None)
        self.state = self._state()
        self.currents = self._single("current") or self._pair("current")  # one, or charge and discharge
        self.counters = self._pair("ah") if "ah" not in choices.columns else []
        self.counter = next(iter(self._found["ah"]), None)
        self.voltages = self._voltages()
        self.temps = self._temps()
        self._require(time=self.times or self.step_times, current=self.currents, voltage=self.voltages)
        self._settle_units()

    def _classify(self) -> dict[str, list[Column]]:
        found = defaultdict(list)
        columns = []
        for index, name in enumerate(self.body.headings):
            heading = classify(name if self.body.has_header else "")
            columns.append(Column(index, name, heading.unit, heading.rank, heading.number))
            found[heading.role].append(columns[-1])
        chosen = {role: self._resolve(role, columns) for role in self._choices.columns}
        taken = {column.index for columns in chosen.values() for column in columns}
        for role in found:
            found[role] = sorted((c for c in found[role] if c.index not in taken), key=lambda c: c.rank)
        found.update(chosen)
        for role in BASE_UNITS:
            found[role] = [self._with_unit(column, role) for column in found[role]]
        return found

    def _with_unit(self, column: Column, role: str) -> Column:
        unit = self._choices.units.get(role, column.unit)
        if unit is None and (texts := self.body.samples(column)) and (parts := split_number(texts[0])):
            unit = parts[1]
        return replace(column, unit=unit if unit and unit.base == BASE_UNITS[role] else None)

    def _resolve(self, role: str, columns: list[Column]) -> list[Column]:
        """The columns that the user named."""

        def named(text: str) -> list[int]:
            text = " ".join(text.lower().split())
            exact = [c.index for c in columns if text in (c.name.lower(), str(c.index + 1))]
            return exact or [c.index for c in columns if re.split(r" ?[(\[/]", c.name.lower())[0] == text]

        def index(text: str) -> int:
            if len(matches := named(text)) == 1:
                return matches[0]
            cause = f"{'several columns are' if matches else 'no column is'} called {text.strip()!r}"
            raise self.body.refusal(cause, f"{role}= with a number from 1 to {len(columns)}")

        typed = self._choices.columns[role]
        if typed.lower() == "none":
            return []
        indices: list[int] = []
        for part in [typed] if named(typed) else typed.split("+"):
            first, _, last = part.partition("..")
            indices += range(index(first), index(last or first) + 1)
        if not indices or (len(indices) > {"time": 2, "voltage": 9999, "temp": 9999}.get(role, 1)):
            raise self.body.refusal(f"{typed!r} names {len(indices)} columns", f"{role}= with one column")
        return [replace(columns[at], rank=0, number=(n,)) for n, at in enumerate(indices)]

    def _single(self, role: str, among: list[Column] | None = None) -> list[Column]:
        columns = self._found[role] if among is None else among
        best = [column for column in columns if column.rank == columns[0].rank]
        best = [column for column in best if self.body.samples(column)] or best
        best = [column for column in best if not column.number] or best
        if len({tuple(self.body.samples(column)) for column in best}) > 1:
            cause = f"both {best[0].name!r} and {best[1].name!r} could be the {role}"
            raise self.body.refusal(cause, f"{role}={best[0].index + 1} or {role}={best[1].index + 1}")
        return best[:1]

    def _pair(self, role: str) -> list[Column]:
        pair = self._found[f"{role}_in"][:1] + self._found[f"{role}_out"][:1]
        return pair if len(pair) == 2 else []

    def _state(self) -> Column | None:
        if "state" in self._choices.columns:
            return next(iter(self._found["state"]), None)
        unnamed = [] if self.body.has_header else self._found[""]
        for column in self._found["state"] + self._found["step"] + unnamed:
            words = [text for text in self.body.samples(column) if column not in unnamed or len(text) > 2]
            if any(direction(word) is not None for word in words):
                return column
        return None

    def _voltages(self) -> list[Column]:
        found = self._found["voltage"]
        numbered = [column for column in found if column.number]
        cells = sorted((c for c in numbered if c.rank == numbered[0].rank), key=lambda c: c.number)
        plain = [column for column in found if not column.number]
        if plain and (len(cells) < 2 or (cells[0].rank > plain[0].rank and self._is_one_cell(plain[0]))):
            return self._single("voltage", plain)
        if len(cells) > MAX_CELLS:
            cause = f"{len(cells)} cells are more than the limit of {MAX_CELLS}"
            raise self.body.refusal(cause, f"cells={cells[0].index + 1}..{cells[MAX_CELLS - 1].index + 1}")
        for number, count in Counter(column.number for column in cells).items():
            if count > 1:
                names = " and ".join(repr(c.name) for c in cells if c.number == number)
                raise self.body.refusal(f"{names:.200} are the same cell", "cells=FIRST..LAST")
        return cells

    def _is_one_cell(self, column: Column) -> bool:
        return self.body.typical(column) * (column.unit.scale if column.unit else 1) <= MAX_CELL_V

    def _temps(self) -> list[Column]:
        found = self._found["temp"]
        if not found and "temp" not in self._choices.columns:
            # Beside another time column, a bare T is the temperature.
            found = [c for c in self.times[1:] if c.name == "T"] or self._found["ambient"]
            self.times = [column for column in self.times if column not in found]
        return sorted((c for c in found if c.rank == found[0].rank), key=lambda c: c.number)

    def _require(self, **columns: list[Column]) -> None:
        missing = [role for role in columns if not columns[role]]
        if missing:
            example = ",".join(f"{role}=N" for role in missing) + " with the columns' numbers, from 1"
            if not self.body.has_header:
                raise self.body.refusal(f"no header names the {' or '.join(missing)}", example)
            names = ", ".join(map(repr, self.body.headings[:12])) + ", ..." * (len(self.body.headings) > 12)
            raise self.body.refusal(f"no {' or '.join(missing)} column among {names:.300}", example)

    def _settle_units(self) -> None:
        body, first = self.body, self.voltages[0]
        volts = body.typical(*self.voltages) / self._choices.series
        self.voltages = self._default("voltage", self.voltages, "mV" if 1500 <= volts <= 6500 else "V")
        unit = self.voltages[0].unit
        assert unit
        if (volts := body.typical(*(c for c in self.voltages if c.unit == unit)) * unit.scale) > (
            MAX_CELL_V * self._choices.series
        ):
            raise body.refusal(
                f"{first.name!r} is about {volts:.4g} V, too high for one cell",
                "cells=FIRST..LAST for the cells' own columns, voltage=:mV for another unit, "
                "or series=N for the mean cell of a pack",
            )
        if self.guessed.get("voltage") == "mV" and not self.currents[0].unit and self._has_whole_currents():
            cause = f"{self.currents[0].name!r} has no unit, and the voltages are in mV"
            raise body.refusal(cause, "current=:A or current=:mA")
        self.currents = self._default("current", self.currents, "A")
        for column in self.temps:
            if column.unit is None and 150 < body.typical(column) < 900:
                cause = f"{column.name!r} has no unit, and is too high for °C"
                raise body.refusal(cause, "temp=:K, temp=:0.1C or temp=none")
        self.temps = self._default("temp", self.temps, "°C")

    def _has_whole_currents(self) -> bool:
        return not any(self.body.decimal in text for text in self.body.samples(self.currents[0]))

    def _default(self, role: str, columns: list[Column], unit: str) -> list[Column]:
        if not all(column.unit for column in columns):
            self.guessed[role] = unit
        return [replace(column, unit=column.unit or parse_unit(unit)) for column in columns]
