"""Runs every study, prints the table and writes build/bench.json. Name studies to run only those."""

import importlib
import json
import operator
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from rich.console import Console
from rich.table import Table

STUDIES = ("board", "balancing", "estimation", "kernels", "converter", "lab")
TIMED_STUDIES = ("replay",)  # these have the machine to themselves
OUTPUT = Path("build/bench.json")

TARGETS = {
    "soc_cycles_per_cell": ("<=", 1500),
    "soc_speedup_vs_float": (">=", 50),
    "tick_cycles_168": ("<=", 750_000),
    "tick_wall_ms_168": ("<=", 35),
    "tick_wall_ms_168_diagnostic": ("<=", 80),
    "tick_alloc_bytes": ("<=", 0),
    "free_ram_168": (">=", 100_000),
    "replay_x_realtime_168": (">=", 100),
    "ring_time_vs_bound": ("<=", 1.10),
}
_HOLDS = {"<=": operator.le, ">=": operator.ge}

Figures = dict[str, float | None]


def run(study: str) -> Figures:
    began = time.monotonic()
    figures: Figures = importlib.import_module(f"bench.{study}").measure()
    print(f"{study}: {time.monotonic() - began:.0f} s", file=sys.stderr, flush=True)
    return figures


def table(figures: Figures) -> Table:
    shown = Table(
        "Figure", "Measured", "Target", "", title="Emulated and simulated; nothing is from a real board"
    )
    shown.columns[1].justify = "right"
    for key, value in figures.items():
        target = verdict = ""
        if key in TARGETS:
            relation, bound = TARGETS[key]
            target = f"{relation} {bound:,}"
            verdict = "" if value is None else "met" if _HOLDS[relation](value, bound) else "MISSED"
        text = "not measured" if value is None else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
        shown.add_row(key, text, target, verdict)
    return shown


def main(wanted: list[str]) -> None:
    if unknown := set(wanted) - {*STUDIES, *TIMED_STUDIES}:
        sys.exit(f"No such study: {', '.join(unknown)}. They are: {', '.join(STUDIES + TIMED_STUDIES)}.")
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(run, [study for study in STUDIES if study in wanted or not wanted]))
    results += [run(study) for study in TIMED_STUDIES if study in wanted or not wanted]

    figures: Figures = dict.fromkeys(TARGETS)
    for result in results:
        figures |= result
    OUTPUT.parent.mkdir(exist_ok=True)
    OUTPUT.write_text(json.dumps(figures, indent=2) + "\n")
    Console().print(table(figures))
    print(f"Wrote {OUTPUT}")


if __name__ == "__main__":
    main(sys.argv[1:])
