"""Cycles, time and memory of the shipped firmware on the emulated Pico. Without its image, nothing."""

import sys
from collections.abc import Mapping
from pathlib import Path
from statistics import mean
from typing import Any

from bench.probe import PARTS, Probe, Tick
from ubms_host.config.board import Board, load_board
from ubms_host.device.bundle import compile_module
from ubms_host.sim.pack import make_pack
from ubms_host.sim.pico import NO_IMAGE, EmulatedPico, find_image
from ubms_host.sim.wiring import Wiring

STEADY_TICKS = 1000
SHORT_TICKS = 60  # long enough for a snapshot, and for several estimates and diagnostics
FLOAT_FILTER = Path(__file__).with_name("float_soc.py")
FLOAT_UPDATES = 20

# pico-168s at other sizes, so that only the number of cells differs
SIZES: Mapping[int, Mapping[str, Any]] = {
    6: {"pack.modules": 1, "pack.cells_per_module": 6, "monitor.channels": [0x1C7]},
    16: {
        "pack.modules": 1,
        "pack.cells_per_module": 16,
        "monitor.chip": "LTC6813",
        "monitor.channels": [0x1F7FF],
    },
    288: {
        "pack.modules": 16,
        "pack.cells_per_module": 18,
        "monitor.chip": "LTC6813",
        "monitor.channels": [0x3FFFF] * 16,
        "current.load_divider": 20.0,
    },
}

Figures = dict[str, float | None]


def steady(ticks: list[Tick]) -> list[Tick]:
    """A save is a declared stall, and exempt."""
    return [tick for tick in ticks if not tick.saved]


def steady_figures(probe: Probe, count: int) -> Figures:
    """The worst of that many ticks of a probe that has settled."""
    cells = probe.board.pack.cells
    free_bytes = probe.heap_free()
    taken, recorded = probe.heap_taken(), len(probe.terminal.recording)
    ticks = probe.run(count)
    if len(steady(ticks)) < count:
        raise RuntimeError("a save collected the heap among the ticks that were to be steady")
    seconds = count * probe.board.tick_ms / 1000
    recorded = len(probe.terminal.recording) - recorded
    return {
        f"tick_cycles_{cells}": max(tick.cycles for tick in ticks),
        f"tick_cycles_mean_{cells}": round(mean(tick.cycles for tick in ticks)),
        f"tick_wall_ms_{cells}": max(tick.wall_ms for tick in ticks if not tick.diagnostic),
        f"tick_wall_ms_{cells}_diagnostic": max(tick.wall_ms for tick in ticks if tick.diagnostic),
        "tick_alloc_bytes": probe.heap_taken() - taken,
        f"free_ram_{cells}": free_bytes,
        f"free_ram_{cells}_console": probe.free_with_commands,
        f"first_protection_ms_{cells}": probe.first_protection_s * 1000,
        f"flash_bytes_{cells}": sum(map(len, probe.files.values())),
        f"recording_bytes_per_s_{cells}": round(recorded / seconds),
        f"idle_usb_cycles_per_tick_{cells}": round(mean(tick.idle_cycles for tick in ticks)),
    }


def part_figures(probe: Probe, count: int) -> Figures:
    """Each part's worst tick, and the filter's cycles for each cell in each estimate."""
    board = probe.board
    probe.heap_free()
    probe.time_parts()
    ticks = steady(probe.run(count))
    estimates = len(ticks) * board.tick_ms / 1000 / board.estimate_s
    filtering = sum(
        cycles for tick in ticks for part, cycles in tick.parts.items() if part.startswith("filter")
    )
    return {"soc_cycles_per_cell": round(filtering / estimates / board.pack.cells)} | {
        f"worst_cycles_{part.replace(':', '').replace(' ', '_')}": max(tick.parts[part] for tick in ticks)
        for part in PARTS
        if part != "nothing" and not part.startswith("filter")
    }


def float_cycles(board: Board) -> float:
    """One cell's update by the same filter, written plainly in floats."""
    script = (
        "from machine import WDT\nfrom float_soc import update_once\ndef time(dog):\n dog.feed()\n"
        f" for _ in range({FLOAT_UPDATES}):\n  update_once()\n dog.feed()\ntime(WDT())"
    )
    compiled = compile_module(FLOAT_FILTER.name, FLOAT_FILTER.read_bytes(), "armv6m")
    wiring = Wiring(board, make_pack(board))
    pico = EmulatedPico(board, wiring, {"main.py": script.encode(), "float_soc.mpy": compiled})
    fed_cycles: list[int] = []
    pico.on_feed = lambda: fed_cycles.append(pico.mcu.busy_cycles)
    pico.run(2)
    if b"Traceback" in (said := pico.read()):
        raise RuntimeError(f"the float filter failed: {said.decode()}")
    return (fed_cycles[-1] - fed_cycles[-2]) / FLOAT_UPDATES


def other_size(cells: int) -> Figures:
    keys = (f"tick_cycles_{cells}", f"tick_wall_ms_{cells}", f"free_ram_{cells}")
    probe = Probe(load_board("pico-168s", overrides=SIZES[cells]))
    probe.settle()
    figures = steady_figures(probe, SHORT_TICKS)
    if cells == max(SIZES):
        probe.restart()
    return {key: figures[key] for key in keys}


def measure(steady_ticks: int = STEADY_TICKS) -> Figures:
    if not find_image():
        print(NO_IMAGE, file=sys.stderr)
        return {}
    board = load_board("pico-168s")
    probe = Probe(board)
    probe.settle()
    figures = steady_figures(probe, steady_ticks) | part_figures(probe, SHORT_TICKS)
    in_floats = figures["soc_float_cycles_per_cell"] = round(float_cycles(board))
    figures["soc_speedup_vs_float"] = in_floats / (figures["soc_cycles_per_cell"] or 1)
    for cells in SIZES:
        figures |= other_size(cells)
    return figures


if __name__ == "__main__":
    for name, value in measure(*map(int, sys.argv[1:2])).items():
        print(f"{name:40} {'not measured' if value is None else f'{value:,.10g}':>14}", flush=True)
