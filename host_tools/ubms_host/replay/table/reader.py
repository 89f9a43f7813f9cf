"""A table as rows of time, current, cell voltages and temperatures, in constant memory."""

import re
from collections.abc import Iterator
from functools import lru_cache
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from ubms.sample import MAX_CURRENT_MA
from ubms_host.errors import BadInput
from ubms_host.replay.table.body import Body, Column, choose_sheet
from ubms_host.replay.table.choices import Choices, parse_choices
from ubms_host.replay.table.evidence import Evidence, Sign
from ubms_host.replay.table.layout import Layout, header_score
from ubms_host.replay.table.names import direction
from ubms_host.replay.table.numbers import split_number
from ubms_host.replay.table.sheets import SEPARATORS, open_sheets
from ubms_host.replay.table.timeline import Timeline, TimeRunsBack, time_sources
from ubms_host.replay.table.values import CounterPair, ValueReader, Values
from ubms_host.wording import counted

# ubms's own tables and the Battery Data Format define a positive current as charging.
_CHARGE_POSITIVE = re.compile(r"current[ _](m?a|ampere)|current / a", re.I)
_MAX_SERIES = 20_000

_direction = lru_cache(maxsize=256)(direction)


class Row(NamedTuple):
    """None is a missing value."""

    time_s: float  # the file's own, or from its first row where it has dates; never less than the last
    current_a: float | None  # positive when charging
    cell_v: Values
    temp_c: Values
    ah: float | None  # the file's own net counter, positive when charging, if it has a sound one


def open_table(path: Path | str, columns: str | None = None) -> "Table":
    """`columns` is the text of the --columns flag. Reads the file through once, and raises BadInput."""
    choices = parse_choices(columns)
    sheet, header_at = choose_sheet(
        open_sheets(Path(path)), choices, lambda line: header_score(line, choices)
    )
    return Table(Layout(Body(sheet, header_at, choices), choices), choices)


class Table:
    """An open table. Opening has read every row, so `rows()` meets no surprise halfway."""

    def __init__(self, layout: Layout, choices: Choices) -> None:
        self._layout, self._body = layout, layout.body
        self._series = choices.series
        self.path = self._body.sheet.path
        self.row_count = 0
        self.start_s = self.end_s = 0.0
        self.labels: list[str] = []  # of a `cell` column, where one table holds many cells' tests
        evidence = self._survey_with_best_time(choices)
        self._sign = self._settle_sign(evidence, choices)
        self._ah_scale = self._settle_counter(evidence)
        self.cells, self.sensors = len(layout.voltages), len(layout.temps)
        self.cell_names = [column.name for column in layout.voltages]
        self.assumed = self._describe()

    def rows(self) -> Iterator[Row]:
        if len(self.labels) > 1:
            raise self._body.refusal(
                f"its rows belong to {len(self.labels)} cells ({self.labels[0]!r}, {self.labels[1]!r}, ...)",
                "cell=none if they are one test, or else split the file",
            )
        return map(itemgetter(1), self.labelled_rows())

    def labelled_rows(self) -> Iterator[tuple[str, Row]]:
        """Each row with the text of its `cell` column. Each label has its own time."""
        factor, ah_scale = self._sign.factor, self._ah_scale
        for label, time_s, amps, volts, temps, ah, state in self._read():
            if amps:
                amps = amps * factor if factor else abs(amps) * (state or 1)
            yield (
                label,
                Row(time_s, amps, volts, temps, ah * ah_scale if ah_scale and ah is not None else None),
            )

    def _read(self) -> Iterator[tuple[str, float, float | None, Values, Values, float | None, int]]:
        """The rows in base units, with the signs that the file gives them, and their state."""
        layout, body, source = self._layout, self._body, self._time
        counters = layout.counters or ([layout.counter] if layout.counter else [])
        columns = [*layout.currents, *layout.voltages, *layout.temps, *counters]
        volts_at = len(layout.currents)
        temps_at = volts_at + len(layout.voltages)
        counters_at = temps_at + len(layout.temps)
        read_values = ValueReader(body, columns)
        timelines: dict[str, Timeline] = {}
        pair = CounterPair()
        label, state, stray = "", 0, None
        for number, fields in body.lines():
            try:
                raw_s = source.seconds(fields)
            except ValueError as error:
                # A repeated header or a note is passed over, and so is a line of totals at the very end.
                if any(split_number(column.text(fields)) for column in columns[:temps_at]):
                    stray = stray or body.bad_value(number, source.column, fields, f"{error}. Mend that line")
                continue
            if stray:
                raise stray
            if layout.cell:
                label = layout.cell.text(fields).strip() or label
            if label not in timelines:
                if len(timelines) == _MAX_SERIES:
                    raise body.refusal(f"its rows belong to more than {_MAX_SERIES:,} cells", "cell=none")
                timelines[label] = Timeline(source, layout.step)
            try:
                time_s = timelines[label].place(raw_s, fields)
            except ValueError as error:
                raise body.bad_value(number, source.column, fields, str(error)) from error
            values = read_values(number, fields)
            amps, ah = values[0], values[counters_at] if counters else None
            if volts_at == 2 and (amps is not None or values[1] is not None):
                amps = abs(amps or 0) - abs(values[1] or 0)
            if layout.counters:
                ah, state = pair.net(ah, values[-1])
            if layout.state and (stated := _direction(layout.state.text(fields))) is not None:
                state = stated
            volts = values[volts_at:temps_at]
            if self._series > 1:
                volts = [None if value is None else value / self._series for value in volts]
            yield label, time_s, amps, volts, values[temps_at:counters_at], ah, state
        if stray and not timelines:
            raise stray

    def _survey_with_best_time(self, choices: Choices) -> Evidence:
        failure = None
        for source in time_sources(self._layout, choices):
            self._time = source
            try:
                return self._survey()
            except BadInput as error:
                if not isinstance(error.__cause__, TimeRunsBack):
                    raise failure or error from None
                failure = failure or error
        raise failure or self._body.refusal("no column holds times that can be read", "time=N")

    def _survey(self) -> Evidence:
        layout = self._layout
        evidence = Evidence()
        labels: dict[str, None] = {}
        unread_cells, unread_temps = set(range(len(layout.voltages))), set(range(len(layout.temps)))
        count, last_label = 0, None
        for label, time_s, amps, volts, temps, ah, state in self._read():
            if label != last_label:
                labels[last_label := label] = None
                evidence.end_series()
            if not count:
                self.start_s = time_s
            count += 1
            self.end_s = time_s
            if unread_cells or unread_temps:
                unread_cells = {at for at in unread_cells if volts[at] is None}
                unread_temps = {at for at in unread_temps if temps[at] is None}
            if amps is not None:
                read = list(filter(None, volts))
                if read:
                    evidence.add(time_s, amps, sum(read) / len(read), state, ah)
        self.row_count, self.labels = count, list(labels) if layout.cell else []
        if len(unread_cells) == len(layout.voltages):
            raise self._body.refusal(f"{layout.voltages[0].name!r} holds no voltages", "voltage=N")
        # Loggers write a column for every channel that they have, wired or not.
        while len(layout.voltages) - 1 in unread_cells:
            layout.voltages.pop()
        layout.temps = [column for at, column in enumerate(layout.temps) if at not in unread_temps]
        return evidence

    def _settle_sign(self, evidence: Evidence, choices: Choices) -> Sign:
        layout, current = self._layout, self._layout.currents[0]
        if "current" in layout.guessed and evidence.peak_a > MAX_CURRENT_MA / 1000:
            cause = f"{current.name!r} has no unit, and {evidence.peak_a:g} is too much for amperes"
            raise self._body.refusal(cause, "current=:mA")
        if "positive" in choices.words:
            return Sign(1 if choices.words["positive"] == "charge" else -1, "as told")
        if len(layout.currents) == 2:
            return Sign(1, f"less {layout.currents[1].name!r}")
        try:
            sign = evidence.sign(by_convention=bool(_CHARGE_POSITIVE.fullmatch(current.name)))
        except ValueError as error:
            raise self._body.refusal(str(error), "positive=charge, positive=discharge or state=N") from error
        teller = layout.state or next(iter(layout.counters), current)
        return sign._replace(why=sign.why or f"from {teller.name!r}")

    def _settle_counter(self, evidence: Evidence) -> float:
        """What turns the counter into Ah of charge, or 0 where it does not follow the current."""
        layout = self._layout
        counter = next(iter(layout.counters), layout.counter)
        if counter is None:
            return 0.0
        scale = evidence.counter_scale()
        if counter.unit and "current" in layout.guessed and 0.0005 < abs(scale) < 0.002:
            cause = f"{layout.currents[0].name!r} has no unit, and {counter.name!r} does not fit amperes"
            raise self._body.refusal(cause, "current=:mA")
        if layout.counters:
            return 1e-3 if not counter.unit and scale and abs(scale) > 500 else 1.0
        if (
            counter.name.lower() == "ah"
            and self._sign.factor
            and _CHARGE_POSITIVE.match(layout.currents[0].name)
        ):
            return -1.0 if scale * self._sign.factor < 0 else 1.0
        for unit_ah in (1.0,) if counter.unit else (1.0, 1e-3):
            if 0.8 < abs(scale) * unit_ah < 1.25:
                return unit_ah * self._sign.factor * (1 if scale > 0 else -1)
        return 0.0

    def _describe(self) -> str:
        layout, sheet = self._layout, self._body.sheet

        def told(role: str, columns: list[Column]) -> str:
            names = repr(columns[0].name) + f" to {columns[-1].name!r}" * (len(columns) > 1)
            assert columns[0].unit
            return f"{names} {'taken as' if role in layout.guessed else 'in'} {columns[0].unit.name}"

        flow = ("signed", "positive when charging", "positive when discharging")[self._sign.factor]
        parts = [
            f"sheet {sheet.name!r}" if sheet.name else "",
            f"{SEPARATORS.get(sheet.separator, 'text')} and decimal commas" * (self._body.decimal == ","),
            f"time {self._time.told}",
            f"current {told('current', layout.currents[:1])}, {flow} ({self._sign.why})",
            f"{counted(self.cells, 'cell')} {told('voltage', layout.voltages)}"
            + f", divided by {self._series}" * (self._series > 1),
            f"temperature {told('temp', layout.temps)}" if layout.temps else "no temperature",
        ]
        return "; ".join(filter(None, parts))
