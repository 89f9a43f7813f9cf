"""Which column of a time series holds what, and in which unit."""

import re
from collections import Counter, defaultdict
from dataclasses import replace

from ubms.sample import MAX_CELLS
from ubms_host.replay.table.body import Body, Column
from ubms_host.replay.table.choices import Choices
from ubms_host.replay.table.names import BASE_UNITS, base_unit, classify, direction, parse_unit
from ubms_host.replay.table.numbers import split_number

MAX_CELL_V = 6.5  # above this a voltage is a pack's
_NEEDED = ("time", "current", "voltage")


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
        if plain and (len(cells) < 2 or self._are_probes(cells, plain[0])):
            return self._single("voltage", plain)
        if len(cells) > MAX_CELLS:
            cause = f"{len(cells)} cells are more than the limit of {MAX_CELLS}"
            raise self.body.refusal(cause, f"cells={cells[0].index + 1}..{cells[MAX_CELLS - 1].index + 1}")
        for number, count in Counter(column.number for column in cells).items():
            if count > 1:
                names = " and ".join(repr(c.name) for c in cells if c.number == number)
                raise self.body.refusal(f"{names:.200} are the same cell", "cells=FIRST..LAST")
        return cells

    def _are_probes(self, numbered: list[Column], main: Column) -> bool:
        """Whether numbered voltages are a cycler's spare inputs, beside its one cell."""
        main_v = self.body.typical(main) * (main.unit.scale if main.unit else 1)
        return 0 < main_v <= MAX_CELL_V and (numbered[0].rank > main.rank or self.body.typical(*numbered) < 1)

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
