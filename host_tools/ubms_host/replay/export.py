"""A replay as CSV: at least a row for each second of the input's own time, gaps aside."""

import math
from collections.abc import Callable
from typing import TextIO

from ubms.sample import FAILED
from ubms_host.config.units import from_dk
from ubms_host.replay.replay import Replay, Tick
from ubms_host.replay.spreadsheet import Spreadsheet, Value

PACK_COLUMNS = (
    "time_s", "soc_pct", "soc_min_pct", "soc_max_pct", "soc_sigma_pct", "r_chg_mohm", "r_dis_mohm",
    "charge_limit_a", "discharge_limit_a", "faults",
    "current_a", "pack_v", "cell_min_v", "cell_max_v", "temp_min_c", "temp_max_c", "soh_pct",
)  # fmt: skip
CELL_COLUMNS = (
    "time_s", "cell", "name", "voltage_v", "temp_c", "soc_pct", "soc_sigma_pct", "r_chg_mohm", "r_dis_mohm",
    "capacity_ah", "bleeding",
)  # fmt: skip

Rows = list[list[Value]]


class Export:
    """Where ticks are longer than a second, the seconds between repeat the last one's values."""

    def __init__(self, file: TextIO, columns: tuple[str, ...], rows_of: Callable[[Tick], Rows]) -> None:
        self._sheet = Spreadsheet(file, columns)
        self._rows_of = rows_of
        self._second: int | None = None
        self._rows: Rows = []

    def add(self, tick: Tick) -> None:
        second = math.floor(tick.time_s)
        if second == self._second:
            return
        if self._second is not None and not (tick.gap or tick.sample.gap_s):
            for between in range(self._second + 1, second):
                self._write(between)
        self._second = second
        self._rows = self._rows_of(tick)
        self._write(round(tick.time_s, 3))

    def _write(self, time_s: float) -> None:
        for row in self._rows:
            self._sheet.write([time_s, *row])


def pack_export(file: TextIO) -> Export:
    return Export(file, PACK_COLUMNS, _pack_rows)


def cell_export(file: TextIO, replay: Replay) -> Export:
    names = replay.cell_names
    return Export(file, CELL_COLUMNS, lambda tick: _cell_rows(tick, names))


def _pack_rows(tick: Tick) -> Rows:
    out, estimator, readings = tick.outputs, tick.state.estimator, tick.state.readings
    estimates: list[Value] = [
        *(round(ppm / 10_000, 3) for ppm in (out.soc_ppm, out.soc_min_ppm, out.soc_max_ppm, out.sigma_ppm)),
        *(round(sum(uohm) / len(uohm) / 1000, 3) for uohm in (estimator.r_chg_uohm, estimator.r_dis_uohm)),
    ]
    volts = (out.pack_100uv, out.low_100uv, out.high_100uv)
    return [
        [
            *(estimates if out.ready else [None] * len(estimates)),
            out.charge_limit_ma / 1000,
            out.discharge_limit_ma / 1000,
            " ".join(tick.faults) if out.faults else "",
            out.current_ma / 1000 if readings.current_valid else None,
            *(value / 10_000 if readings.cells_valid else None for value in volts),
            *(None if readings.failed_sensors else from_dk(dk) for dk in (out.cold_dk, out.hot_dk)),
            round(out.soh_ppm / 10_000, 2) if out.ready else None,
        ]
    ]


def _cell_rows(tick: Tick, names: list[str]) -> Rows:
    estimator, sensors = tick.state.estimator, tick.state.config.table("cell_sensor")
    rows: Rows = []
    for cell, reading in enumerate(tick.sample.cell_100uv):
        temp_dk = tick.sample.temp_dk[sensors[cell]]
        estimates: list[Value] = [
            round(estimator.soc_ppm[cell] / 10_000, 3),
            round(estimator.sigma_ppm[cell] / 10_000, 3),
            estimator.r_chg_uohm[cell] / 1000,
            estimator.r_dis_uohm[cell] / 1000,
            estimator.capacity_mah[cell] / 1000,
        ]
        rows.append(
            [
                cell + 1,
                names[cell],
                None if reading == FAILED else reading / 10_000,
                None if temp_dk == FAILED else from_dk(temp_dk),
                *(estimates if estimator.ready else [None] * len(estimates)),
                int(bool(tick.outputs.bleed[cell])),
            ]
        )
    return rows
