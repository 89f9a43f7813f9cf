"""What `ubms replay` tells of a replay, in a screenful."""

from collections.abc import Iterator

from ubms.units import duration, number
from ubms_host.replay.replay import Listing, Replay, Tick
from ubms_host.wording import counted

_MOST_SHOWN = 20


class Account:
    def __init__(self, replay: Replay) -> None:
        self._replay = replay
        self._first = ""
        self._last: Tick | None = None

    def add(self, tick: Tick) -> None:
        self._last = tick
        if not self._first and tick.outputs.ready:
            self._first = _soc(tick)

    def lines(self) -> Iterator[str]:
        replay = self._replay
        ticks = counted(replay.ticks, "tick")
        span = duration(round(replay.end_s - replay.start_s))
        yield f"{replay.path}: {counted(replay.cells, 'cell')}, {span}, {ticks}"
        yield from filter(None, replay.notes)
        if self._last and self._last.outputs.ready:
            yield f"SoC at the start  {self._first}"
            yield f"SoC at the end    {_soc(self._last)}"
        yield from _listed("Gaps", replay.gaps)
        yield from _listed("Events", replay.events)
        if replay.events.count > _MOST_SHOWN:
            yield "Trips in all: " + ", ".join(f"{name} {count}" for name, count in replay.trips.items())
        if self._last:
            yield f"Faults at the end: {', '.join(self._last.faults) or 'none'}"
        yield from _listed("Decisions that change", replay.changes)
        if replay.difference:
            yield f"The replay differs from the recording, first in {replay.difference}."
        elif replay.exact:
            yield f"Every integer matches: {ticks}, {counted(replay.snapshots, 'snapshot')}."
        elif self._last and self._last.recorded and not replay.changes.count:
            yield "No decision changes."


def _soc(tick: Tick) -> str:
    out = tick.outputs
    text = f"{number(out.soc_ppm, 'ppm')} +-{number(out.sigma_ppm, 'ppm')} %"
    if len(tick.sample.cell_100uv) > 1:
        text += f", cells {number(out.soc_min_ppm, 'ppm')} to {number(out.soc_max_ppm, 'ppm')} %"
    return text


def _listed(title: str, listing: Listing) -> Iterator[str]:
    if listing.count:
        yield f"{title}:"
    for time_s, text in listing.entries[:_MOST_SHOWN]:
        yield f"  {time_s:10.1f} s  {text}"
    if listing.count > _MOST_SHOWN:
        yield f"  and {listing.count - _MOST_SHOWN:,} more"
