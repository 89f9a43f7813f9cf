"""A replay as one self-contained HTML page, in the same memory however long the replay is."""

from pathlib import Path

from ubms_host.replay.replay import Replay, Tick
from ubms_host.replay.report.incidents import Incidents
from ubms_host.replay.report.page import render
from ubms_host.replay.report.timeline import Timeline


class Report:
    """`add` each of the replay's ticks, then `write`."""

    def __init__(self, replay: Replay) -> None:
        self._replay = replay
        self._timeline = Timeline(replay.cells)
        self._incidents = Incidents()

    def add(self, tick: Tick) -> None:
        levels = self._timeline.add(tick)
        self._incidents.add(tick, levels)

    def write(self, path: Path) -> None:
        self._timeline.finish()
        page = render(self._replay, self._timeline, self._incidents)
        path.write_text(page, encoding="utf-8", errors="replace")
