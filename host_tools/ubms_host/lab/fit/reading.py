"""A cycler's file as arrays."""

import re
from pathlib import Path

import numpy as np

from ubms_host.errors import BadInput
from ubms_host.lab.fit.survey import ROOM_C, CyclerTest, Floats
from ubms_host.replay.table import open_table

LEAST_ROWS = 20
LEAST_V, MOST_V = 0.5, 5.0
_CELSIUS_IN_NAME = re.compile(
    r"(?:^|[_ ])(n|m|-|neg|minus)?(\d{1,2})_?(?:deg|°)?C(?:$|[_ .-])", re.IGNORECASE
)


def read_test(path: Path, columns: str | None, notes: list[str]) -> CyclerTest:
    """Rows without a current or a believable voltage are left out. What had to be assumed goes to `notes`."""
    table = open_table(path, columns)
    if table.cells != 1:
        raise BadInput(
            f"{path}: has {table.cells} cell voltages, and a fit needs one. Name its column with --columns."
        )
    rows = np.array(
        [
            (row.time_s, row.current_a, row.cell_v[0], (row.temp_c or [None])[0], row.ah)
            for row in table.rows()
        ],
        dtype=float,
    ).reshape(-1, 5)
    rows = rows[np.isfinite(rows[:, 1]) & (rows[:, 2] > LEAST_V) & (rows[:, 2] < MOST_V)]
    if len(rows) < LEAST_ROWS or rows[-1, 0] == rows[0, 0] or not rows[:, 1].any():
        raise BadInput(
            f"{path}: holds no test. It needs {LEAST_ROWS} rows or more, some with current, and voltages "
            f"from {LEAST_V} to {MOST_V} V. Leave it out, or name its columns with --columns."
        )
    time_s, current_a, volts, temp_c, ah = np.ascontiguousarray(rows.T)
    time_s = time_s - time_s[0]
    counted = np.cumsum(current_a * np.diff(time_s, prepend=0)) / 3600
    temp_c = _filled(time_s, np.where((temp_c > -50) & (temp_c < 100), temp_c, np.nan))
    if np.isnan(temp_c[0]):
        celsius = _celsius_in_name(path)
        source = "" if celsius is None else ", as its name says"
        temp_c[:] = ROOM_C if celsius is None else celsius
        notes.append(f"{path.name} has no temperature. It was taken as {temp_c[0]:g} C{source}.")
    ah = _filled(time_s, ah)
    return CyclerTest(path, time_s, current_a, volts, temp_c, counted if np.isnan(ah[0]) else ah)


def _filled(time_s: Floats, values: Floats) -> Floats:
    known = np.isfinite(values)
    return np.interp(time_s, time_s[known], values[known]) if known.any() and not known.all() else values


def _celsius_in_name(path: Path) -> float | None:
    """From names such as `us06_n10C`. Up to 4C, a plain number is more likely a rate."""
    for sign, digits in reversed(_CELSIUS_IN_NAME.findall(path.stem)):
        if sign or not 0 < int(digits) < 5:
            return -float(digits) if sign else float(digits)
    return None
