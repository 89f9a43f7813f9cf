"""A replay's history in a bounded number of spans. When there are too many, neighbours merge.

A span keeps the extremes of the pack's levels, so that a spike of one tick shows at any scale. Each cell's
own figures are those of the span's first tick.
"""

from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple

from ubms_host.replay.replay import Tick

_CELL_POINTS = 100_000  # in one chart of all cells
_FEWEST_SPANS = 600
_MOST_SPANS = 2400
_MOST_GAPS = 200
_BATCH = 64  # ticks are folded into their span this many at a time, which is several times faster


class Levels(NamedTuple):
    """The pack at one tick, in the firmware's units. None could not be measured."""

    current_ma: int | None
    low_100uv: int | None
    high_100uv: int | None
    cold_dk: int | None
    hot_dk: int | None
    charge_limit_ma: int
    discharge_limit_ma: int
    charge_ok: int
    discharge_ok: int


@dataclass(slots=True)
class Moment:
    """Every cell at one tick. The estimates are empty before there are any."""

    time_s: float
    cell_100uv: "array[int]"
    cell_soc_ppm: Sequence[int]
    soc_ppm: int
    sigma_ppm: int

    @classmethod
    def of(cls, tick: Tick) -> "Moment":
        estimator, outputs = tick.state.estimator, tick.outputs
        socs = array("i", estimator.soc_ppm) if estimator.ready else ()
        return cls(tick.time_s, tick.sample.cell_100uv[:], socs, outputs.soc_ppm, outputs.sigma_ppm)


@dataclass(slots=True)
class Span:
    first: Moment
    after_gap: bool
    ticks: int = 0
    least: list[int | None] = field(default_factory=lambda: [None] * len(Levels._fields))
    most: list[int | None] = field(default_factory=lambda: [None] * len(Levels._fields))
    # Sums over the ticks, and each fault's gravest level. Each is empty while it would be all zeros.
    bleed: Sequence[int] = ()
    fan: Sequence[int] = ()
    duty: Sequence[int] = ()
    fault_levels: Sequence[int] = ()

    def absorb(self, later: "Span") -> None:
        self.after_gap |= later.after_gap
        self.ticks += later.ticks
        self.least = _extremes(min, (self.least, later.least))
        self.most = _extremes(max, (self.most, later.most))
        self.bleed = _columns(sum, (self.bleed, later.bleed))
        self.fan = _columns(sum, (self.fan, later.fan))
        self.duty = _columns(sum, (self.duty, later.duty))
        self.fault_levels = _columns(max, (self.fault_levels, later.fault_levels))


class Timeline:
    def __init__(self, cells: int) -> None:
        self.spans: list[Span] = []
        self.gaps: list[tuple[float, float]] = []  # from and to
        self.last: Tick | None = None
        self.charged_mc = self.discharged_mc = 0
        self.ticks_per_span = 1
        self._most_spans = min(max(_CELL_POINTS // cells, _FEWEST_SPANS), _MOST_SPANS)
        self._room = 0  # ticks that the last span still takes
        self._latest: Sequence[int | None] = ()
        self._levels: list[Levels] = []
        self._bleeds: list[Sequence[int]] = []
        self._fans: list[Sequence[int]] = []
        self._duties: list[Sequence[int]] = []
        self._fault_levels: set[bytes] = set()

    def add(self, tick: Tick) -> Levels:
        if tick.gap and self.last and len(self.gaps) < _MOST_GAPS:
            self.gaps.append((self.last.time_s, tick.time_s))
        if not self._room or tick.gap:
            self._begin_span(tick)
        self._room -= 1
        self.last = tick

        outputs, readings = tick.outputs, tick.state.readings
        has_cells = readings.failed_cells < len(tick.sample.cell_100uv)
        has_temps = readings.failed_sensors < len(tick.sample.temp_dk)
        levels = self._latest = Levels(
            outputs.current_ma if readings.current_valid else None,
            outputs.low_100uv if has_cells else None,
            outputs.high_100uv if has_cells else None,
            outputs.cold_dk if has_temps else None,
            outputs.hot_dk if has_temps else None,
            outputs.charge_limit_ma,
            outputs.discharge_limit_ma,
            outputs.charge_ok,
            outputs.discharge_ok,
        )
        self._levels.append(levels)
        if readings.current_valid:
            self.charged_mc += max(tick.sample.charge_mc, 0)
            self.discharged_mc -= min(tick.sample.charge_mc, 0)
        if 1 in outputs.bleed:
            self._bleeds.append(bytes(outputs.bleed))
        if 1 in outputs.fan:
            self._fans.append(bytes(outputs.fan))
        if any(outputs.duty):
            self._duties.append(outputs.duty[:])
        if outputs.faults or outputs.warnings:
            self._fault_levels.add(bytes(outputs.fault_levels))
        if len(self._levels) >= _BATCH:
            self._fold()
        return levels

    def finish(self) -> None:
        """End on the last tick itself, so that the charts reach it."""
        self._fold()
        if self.last and self.spans[-1].first.time_s < self.last.time_s:
            end = self.spans[-1]
            levels = list(self._latest)
            self.spans.append(
                Span(Moment.of(self.last), False, 0, levels, levels, fault_levels=end.fault_levels)
            )

    def least(self, level: str) -> list[int | None]:
        return [span.least[Levels._fields.index(level)] for span in self.spans]

    def most(self, level: str) -> list[int | None]:
        return [span.most[Levels._fields.index(level)] for span in self.spans]

    def _begin_span(self, tick: Tick) -> None:
        self._fold()
        if len(self.spans) >= self._most_spans:
            for earlier, later in zip(self.spans[::2], self.spans[1::2], strict=False):
                earlier.absorb(later)
            del self.spans[1::2]
            self.ticks_per_span *= 2
        self.spans.append(Span(Moment.of(tick), bool(tick.gap)))
        self._room = self.ticks_per_span

    def _fold(self) -> None:
        if not self._levels:
            return
        span = self.spans[-1]
        span.ticks += len(self._levels)
        span.least = _extremes(min, (span.least, *self._levels))
        span.most = _extremes(max, (span.most, *self._levels))
        span.bleed = _columns(sum, (span.bleed, *self._bleeds))
        span.fan = _columns(sum, (span.fan, *self._fans))
        span.duty = _columns(sum, (span.duty, *self._duties))
        span.fault_levels = _columns(max, (span.fault_levels, *self._fault_levels))
        for batch in (self._levels, self._bleeds, self._fans, self._duties, self._fault_levels):
            batch.clear()


def _extremes(pick: Callable[[list[int]], int], rows: Iterable[Sequence[int | None]]) -> list[int | None]:
    columns = ([value for value in column if value is not None] for column in zip(*rows, strict=True))
    return [pick(column) if column else None for column in columns]


def _columns(combine: Callable[[Iterable[int]], int], rows: Iterable[Sequence[int]]) -> Sequence[int]:
    filled = [row for row in rows if row]
    # A board that is flashed during a recording may change its count of modules.
    return array("q", map(combine, zip_longest(*filled, fillvalue=0))) if filled else ()
