"""An entry of the event log, in words."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from ubms.core import events
from ubms.core.faults import FAULTS
from ubms.link.pages import evidence
from ubms.units import UNITS


@dataclass(frozen=True, slots=True)
class Event:
    kind: str  # tripped, latched, cleared or watchdog
    fault: str
    place_kind: str  # cell, sensor, monitor, pin, module or nothing
    place: int  # from 1
    unit: str
    value: int
    limit: int

    @classmethod
    def of(cls, kind: str, fault: str, place_kind: str, unit: str, values: Mapping[str, int]) -> Self:
        if kind == "watchdog":
            fault, place_kind, unit = "watchdog_resets", "", ""
        return cls(kind, fault, place_kind, values["place"], unit, values["value"], values["limit"])

    @property
    def words(self) -> str:
        """What the fault means, where this version knows it."""
        return next((fault.words for fault in FAULTS if fault.name == self.fault), "")

    def __str__(self) -> str:
        if self.kind == "watchdog":
            return "watchdog reset"
        unit = self.unit if self.unit in UNITS and self.kind != "cleared" else ""
        found = evidence(self.place_kind, self.place, unit, self.value, self.limit)
        return f"{self.fault} {self.kind}" + (f": {found}" if found else "")


def events_since(log: events.EventLog, number: int) -> list[Event]:
    found = []
    for words in log.since(number):
        values = dict(zip(events.FIELDS, words, strict=True))
        fault = FAULTS[values["fault"]]
        found.append(Event.of(events.KINDS[values["kind"]], fault.name, fault.place, fault.unit, values))
    return found
