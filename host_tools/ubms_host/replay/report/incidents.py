"""Each trip of a fault, with the ticks that led to it and the few that followed."""

from array import array
from collections import Counter, deque
from dataclasses import dataclass
from typing import NamedTuple

from ubms.core.faults import FAULTS, TRIPPED, WARNING
from ubms.sample import FAILED
from ubms_host.replay.events import Event
from ubms_host.replay.replay import Tick
from ubms_host.replay.report.timeline import Levels

MOST_OF_A_FAULT = 20  # later trips of one fault are only counted and listed

_TICKS_BEFORE = 600
_TICKS_IN_FULL = 100  # the last ones; of those before, every fifth is kept
_TICKS_AFTER = 30
_ROWS = {fault.name: row for row, fault in enumerate(FAULTS)}


class _Recent(NamedTuple):
    time_s: float
    levels: Levels
    cell_100uv: "array[int]"
    temp_dk: "array[int]"


class Point(NamedTuple):
    time_s: float
    levels: Levels
    own: int | None  # the reading of the cell or the sensor that the event names


@dataclass
class Incident:
    time_s: float
    event: Event
    warned_s: float | None  # since when it had been a warning
    already: list[str]  # the faults that had tripped before it, and still stood
    before: list[Point]  # ends with the tick of the trip
    after: list[Point]
    before_gap: Point | None  # where a gap cuts the lead-up short: the last tick before it
    released_s: float | None = None


class Incidents:
    def __init__(self) -> None:
        self.kept: list[Incident] = []
        self._counts: Counter[str] = Counter()
        self._recent: deque[_Recent] = deque(maxlen=_TICKS_BEFORE)
        self._before_gap: _Recent | None = None
        self._following: list[Incident] = []
        self._standing: list[Incident] = []
        self._levels = bytes(len(FAULTS))
        self._warned_s: dict[int, float] = {}

    def add(self, tick: Tick, levels: Levels) -> None:
        if tick.gap and self._recent:
            self._before_gap = self._recent[-1]
            self._recent.clear()
            self._following.clear()
        now = _Recent(tick.time_s, levels, tick.sample.cell_100uv[:], tick.sample.temp_dk[:])
        self._recent.append(now)
        if self._following:
            for incident in self._following:
                incident.after.append(_point(now, incident.event))
            self._following = [found for found in self._following if len(found.after) < _TICKS_AFTER]
        for event in tick.events:
            if event.kind in ("tripped", "latched") and self._counts[event.fault] < MOST_OF_A_FAULT:
                self._counts[event.fault] += 1
                self._open(tick.time_s, event)
        if tick.outputs.fault_levels != self._levels or tick.events:
            self._follow_levels(tick.time_s, bytes(tick.outputs.fault_levels))

    def _open(self, time_s: float, event: Event) -> None:
        recent = list(self._recent)
        thinned = recent[:-_TICKS_IN_FULL:5] + recent[-_TICKS_IN_FULL:]
        incident = Incident(
            time_s,
            event,
            self._warned_s.get(_ROWS[event.fault]),
            [fault.name for fault, level in zip(FAULTS, self._levels, strict=True) if level >= TRIPPED],
            [_point(moment, event) for moment in thinned],
            [],
            _point(self._before_gap, event) if self._before_gap and len(recent) < _TICKS_BEFORE else None,
        )
        for incidents in (self.kept, self._following, self._standing):
            incidents.append(incident)

    def _follow_levels(self, time_s: float, levels: bytes) -> None:
        self._levels = levels
        self._warned_s = {
            row: self._warned_s.get(row, time_s) for row, level in enumerate(levels) if level == WARNING
        }
        for incident in self._standing:
            if levels[_ROWS[incident.event.fault]] < TRIPPED:
                incident.released_s = time_s
        self._standing = [incident for incident in self._standing if incident.released_s is None]


def _point(moment: _Recent, event: Event) -> Point:
    readings = {"cell": moment.cell_100uv, "sensor": moment.temp_dk}.get(event.place_kind, ())
    own = readings[event.place - 1] if 0 < event.place <= len(readings) else FAILED
    return Point(moment.time_s, moment.levels, None if own == FAILED else own)
