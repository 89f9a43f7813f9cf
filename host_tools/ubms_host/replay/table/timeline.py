"""From a table's time columns to seconds that never run backwards."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from ubms.sample import MAX_GAP_S
from ubms_host.replay.table.body import Body, Column
from ubms_host.replay.table.choices import Choices
from ubms_host.replay.table.clock import DAY_S, clock_seconds, date_order, date_seconds, is_clock, is_date
from ubms_host.replay.table.layout import Layout
from ubms_host.replay.table.names import Unit, parse_unit
from ubms_host.replay.table.numbers import is_missing, parse_number, split_number

_JITTER_S = 0.05  # cyclers stamp the two rows at a step's end from different clocks
_SPREADSHEET_DAYS = (30_000, 70_000)  # the years 1982 to 2091


class TimeRunsBack(ValueError):
    """Another of the table's time columns may do better."""


@dataclass(frozen=True)
class TimeSource:
    column: Column
    told: str  # how it is read, in words
    seconds: Callable[[list[str]], float]  # raises ValueError
    is_date: bool = False
    is_clock: bool = False
    restarts: bool = False  # at each step


class Timeline:
    def __init__(self, source: TimeSource, step: Column | None) -> None:
        self._source, self._step = source, step
        self._offset = self._raw = 0.0
        self._last: float | None = None
        self._last_step = ""

    def place(self, raw: float, fields: list[str]) -> float:
        """The time of the next row. Raises ValueError."""
        source, last = self._source, self._last
        if last is None and source.is_date:
            self._offset = -raw
        if source.restarts:
            step = self._step.text(fields) if self._step else ""
            if last is not None and (step != self._last_step or (raw < self._raw and not self._step)):
                self._offset = last
            self._last_step = step
        elif source.is_clock and raw + DAY_S / 2 < self._raw < DAY_S:
            self._offset += DAY_S  # midnight
        self._raw = raw
        now = round(raw + self._offset, 4) if self._offset else raw
        if last is not None and not last <= now <= last + MAX_GAP_S:
            if now > last:
                raise ValueError(
                    f"follows a gap of {(now - last) / DAY_S:.4g} days, and the limit is "
                    f"{MAX_GAP_S // DAY_S} days. Split the file there, or check the time's unit"
                )
            if now < last - _JITTER_S:
                raise TimeRunsBack(
                    f"is {last - now:.6g} s before the row above. Sort the rows oldest first, split the "
                    "file there, or name a better column with --columns time=N"
                )
            now = last
        self._last = now
        return now


def time_sources(layout: Layout, choices: Choices) -> Iterator[TimeSource]:
    """The ways to read the time, the best first."""
    body = layout.body
    firsts = {column: _usual(texts) for column in layout.times if (texts := body.samples(column))}
    dates = [column for column, text in firsts.items() if is_date(text)]
    days = [column for column in dates if ":" not in firsts[column]]
    for column, text in firsts.items():
        if is_clock(text) and days and _is_time_of_day(column):
            yield _dated(body, choices, days[0], column)
        elif column in dates and (column not in days or len(firsts) == 1):
            yield _dated(body, choices, column)
        elif column not in dates and (is_clock(text) or split_number(text)):
            yield _elapsed(body, column, [column for column in dates if column not in days], choices)
    for column in layout.step_times + (layout.times[:1] if layout.step else []):
        if body.samples(column) and column not in dates:
            source = _elapsed(body, column, [], choices)
            yield TimeSource(column, f"{source.told}, joined over its steps", source.seconds, restarts=True)


def _usual(texts: list[str]) -> str:
    """A field that shows the column's form, though one may be damaged, or a midnight have lost its clock."""
    return sorted(texts, key=len)[len(texts) // 2]


def _is_time_of_day(column: Column) -> bool:
    return not any(word in column.name.lower() for word in ("test", "total", "cum", "prog", "elap", "run"))


def _dated(body: Body, choices: Choices, column: Column, clock: Column | None = None) -> TimeSource:
    try:
        order = choices.words.get("dates") or date_order(column.text(fields) for _, fields in body.lines())
    except ValueError as error:
        raise body.refusal(f"in {column.name!r}, {error}", "dates=dmy or dates=mdy") from error

    def seconds(fields: list[str]) -> float:
        return date_seconds(column.text(fields) + (f" {clock.text(fields)}" if clock else ""), order)

    joined = f" and {clock.name!r}" if clock else ""
    return TimeSource(column, f"{column.name!r}{joined} as dates ({order})", seconds, is_date=True)


def _elapsed(body: Body, column: Column, dates: list[Column], choices: Choices) -> TimeSource:
    if is_clock(_usual(body.samples(column))):
        read = partial(clock_seconds, last_part_s=column.unit.scale if column.unit else None)
        told = f"{column.name!r} as h:m:s"
        return TimeSource(column, told, lambda fields: read(column.text(fields)), is_clock=True)
    unit = column.unit or _likely_unit(body, column, dates, choices)
    index, scale, decimal = column.index, unit.scale, body.decimal

    def seconds(fields: list[str]) -> float:
        if decimal == ".":
            try:
                if -1e19 < (value := float(fields[index])) < 1e19:
                    return value * scale
            except (ValueError, IndexError):
                pass
        number = parse_number(column.text(fields), decimal, unit)
        if number is None or abs(number) >= 1e19:
            raise ValueError("is no time")
        return number * scale

    told = f"{column.name!r} {'in' if column.unit else 'taken as'} {unit.name}"
    return TimeSource(column, told, seconds, is_date=not column.unit and unit.name == "days")


def _likely_unit(body: Body, column: Column, dates: list[Column], choices: Choices) -> Unit:
    """For a number with no unit: what a date column beside it shows, or its size, or else seconds."""
    units = {name: unit for name in ("s", "ms", "us", "ns", "min", "h", "days") if (unit := parse_unit(name))}
    rows = [fields for _, fields in body.head if not is_missing(column.text(fields))]
    for dated in dates[:1]:
        try:
            order = choices.words.get("dates") or date_order(map(dated.text, rows))
            ends = (rows[0], rows[-1])
            start_s, end_s = (date_seconds(dated.text(fields), order) for fields in ends)
            start, end = (parse_number(column.text(fields), body.decimal) or 0 for fields in ends)
        except ValueError:
            break
        for unit in units.values():
            if end_s - start_s >= 5 and 0.7 < (end - start) * unit.scale / (end_s - start_s) < 1.4:
                return unit
    size = body.typical(column)
    if "date" in column.name.lower() and _SPREADSHEET_DAYS[0] < size < _SPREADSHEET_DAYS[1]:
        return units["days"]
    since_1970 = (unit for unit in units.values() if unit.scale < 1 and 5e8 < size * unit.scale < 5e9)
    return next(since_1970, units["s"])
