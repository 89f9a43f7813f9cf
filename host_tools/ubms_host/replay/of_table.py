"""Replays a table from a cycler or another BMS, whose rows may come at any pace."""

import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from ubms import core
from ubms.config import Config
from ubms.core.falling import SETTLE_MS
from ubms.sample import CURRENT_FAILED, FAILED, HELD, MAX_CURRENT_MA, Sample
from ubms.units import duration
from ubms_host.config.units import to_100uv, to_dk, to_milli
from ubms_host.errors import BadInput
from ubms_host.replay.events import events_since
from ubms_host.replay.replay import Replay, Tick, guess_soc
from ubms_host.replay.table import Row, Table

ROOM_C = 25.0

_LONGEST_TICK_MS = 1050  # a slower row is crossed in ticks of a second, with its voltages held
_PROGRESS_STEPS = 200
_SHORTEST_GAP_S = 90
_SLOWEST_ROW_S = 3600
_GAP_RATIO = 5  # between those two, a step is a gap if it is this much longer than its neighbours


class TableReplay(Replay):
    def __init__(
        self,
        path: Path,
        table: Table,
        config: Config,
        soc_pct: float | None = None,
        progress: Callable[[float], None] | None = None,
    ) -> None:
        config["switches.obeyed"] = config["switches.contactors"] = 0
        config["passive.enabled"] = config["passive.mode"] = 0
        config["flyback.enabled"] = config["flyback.law"] = 0
        super().__init__(path, config)
        self.notes.append(table.assumed)
        self._table = table
        self._progress = progress
        self._state = core.State(config)
        self._state.falling.rest_ms = SETTLE_MS  # a log that begins at rest is taken to have been at rest
        self._sample = Sample(config["cells"], config["sensors"])
        self._current_ua = self._uncounted_nc = 0
        for sensor in range(config["sensors"]):
            self._sample.temp_dk[sensor] = to_dk(ROOM_C)
        if soc_pct is not None:
            guess_soc(self._state, soc_pct)

    @property
    def cell_names(self) -> list[str]:
        return list(self._table.cell_names)

    def _ticks(self) -> Iterator[Tick]:
        sample = self._sample
        last_ms = None
        for row, is_gap in _with_gaps(self._rows()):
            now_ms = to_milli(row.time_s)
            span_ms = 0 if last_ms is None else now_ms - last_ms
            self._take_current(row)
            gap = ""
            if is_gap:
                sample.gap_s, span_ms = round(span_ms / 1000), 0
                gap = f"no rows for {duration(sample.gap_s)}; no charge is counted over it"
            while span_ms > _LONGEST_TICK_MS:  # a row's current holds since the row before
                span_ms -= 1000
                sample.flags |= HELD
                yield self._step(now_ms - span_ms, 1000)
            sample.flags &= ~HELD
            self._take_readings(row)
            yield self._step(now_ms, span_ms, gap)
            sample.gap_s = 0
            last_ms = now_ms

    def _rows(self) -> Iterator[Row]:
        rows = self._table.row_count
        between = max(rows // _PROGRESS_STEPS, 1)
        for done, row in enumerate(self._table.rows(), 1):
            yield row
            if self._progress and (done % between == 0 or done == rows):
                self._progress(min(done / rows, 1))

    def _take_current(self, row: Row) -> None:
        self._sample.flags = CURRENT_FAILED if row.current_a is None else 0
        self._sample.current_ma = to_milli(row.current_a or 0)
        self._current_ua = round((row.current_a or 0) * 1e6)
        if abs(self._sample.current_ma) > MAX_CURRENT_MA:
            raise BadInput(
                f"{self.path}: {row.current_a:g} A at {row.time_s:g} s is beyond {MAX_CURRENT_MA // 1000} A. "
                "If the column is in mA, say so with --columns."
            )

    def _take_readings(self, row: Row) -> None:
        """A row with no temperature keeps the last one, as loggers often take it less often."""
        for cell, volts in enumerate(row.cell_v):
            self._sample.cell_100uv[cell] = FAILED if volts is None else min(max(to_100uv(volts), 0), FAILED)
        for sensor, celsius in enumerate(row.temp_c):
            if celsius is not None:
                self._sample.temp_dk[sensor] = to_dk(celsius) if -100 < celsius < 300 else FAILED

    def _step(self, time_ms: int, elapsed_ms: int, gap: str = "") -> Tick:
        state, sample = self._state, self._sample
        sample.elapsed_ms = elapsed_ms
        sample.charge_mc, self._uncounted_nc = divmod(
            self._uncounted_nc + self._current_ua * elapsed_ms, 10**6
        )
        events = state.log.count
        core.step(state, sample)
        news = events_since(state.log, events) if state.log.count != events else []
        return Tick(time_ms / 1000, sample, state, news, gap)


def _with_gaps(rows: Iterable[Row]) -> Iterator[tuple[Row, bool]]:
    """Each row, and whether the time before it is a hole in the log rather than the logger's pace."""
    row = None
    step_s = before_s = 0.0
    for following in rows:
        after_s = following.time_s - row.time_s if row else 0.0
        if row:
            yield row, _is_gap(step_s, max(before_s, after_s))
        row, before_s, step_s = following, step_s, after_s
    if row:
        yield row, _is_gap(step_s, before_s or math.inf)


def _is_gap(step_s: float, neighbour_s: float) -> bool:
    return step_s > _SLOWEST_ROW_S or step_s > max(_SHORTEST_GAP_S, _GAP_RATIO * neighbour_s)
