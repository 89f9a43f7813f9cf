"""The offline tools: the consensus example's figures, and the CPU time to screen cells and read a table."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from ubms_host.lab.screen.sources import EDGE_COLUMNS
from ubms_host.replay.table import open_table

_PULSES_A = (-0.5, 0.5, -1.0, 1.0, -2.0, 2.0, -2.75)
_TABLE_ROWS = 100_000


def _run(*arguments: object) -> tuple[str, float]:
    """A command's output and its CPU seconds, start-up included."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-c", "from ubms_host.cli import main; main()", *map(str, arguments)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return output, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _design() -> dict[str, float]:
    figures = {}
    for weighting in ("unit", "betweenness"):
        output, cpu_s = _run("design", "five-cell", "--weights", weighting, "--json")
        plan = json.loads(output) | {"cpu_s": cpu_s}
        for key in ("max_delay_s", "settling_s", "agreement_s", "total_input", "cpu_s"):
            figures[f"five_cell_{weighting}_{key}"] = plan[key]
    return figures


def _screen_s(path: Path, cells: int) -> float:
    """Made-up cells of 30 mOhm, with 14 edges each."""
    random = np.random.default_rng(0)
    edges = [edge for amps in _PULSES_A for edge in ((0, amps), (amps, 0))]
    ohms = 0.03 + random.normal(0, 0.002, (cells, 1)) + random.normal(0, 0.0005, (cells, len(edges)))
    rows = (
        f"{cell},{before},{after},{3.6 + before * ohm:.4f},{3.6 + after * ohm:.4f}"
        for cell in range(cells)
        for (before, after), ohm in zip(edges, ohms[cell], strict=True)
    )
    path.write_text("\n".join([",".join(["cell", *EDGE_COLUMNS]), *rows]))
    return _run("screen", path, "--pick", 168, "--modules", 14)[1]


def _rows_a_second(path: Path) -> float:
    rows = (f"{row},-1.5,{4 - row / _TABLE_ROWS:.4f},25.0" for row in range(_TABLE_ROWS))
    path.write_text("\n".join(["time_s,current_a,voltage_v,temp_c", *rows]))
    start = time.process_time()
    return sum(1 for _ in open_table(path).rows()) / (time.process_time() - start)


def measure() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        return {
            "screen_489_cpu_s": _screen_s(path, 489),
            "screen_4890_cpu_s": _screen_s(path, 4890),
            "table_rows_per_s": _rows_a_second(path),
            **_design(),
        }


if __name__ == "__main__":
    for name, figure in measure().items():
        print(f"{name:<40}{figure:12.4g}")
