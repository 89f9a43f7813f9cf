"""A selection as text for the terminal, and as CSV."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ubms_host.lab.screen import fuzzy
from ubms_host.lab.screen.batch import Array
from ubms_host.lab.screen.selection import Selection
from ubms_host.lab.screen.tightest import spread
from ubms_host.replay.spreadsheet import spreadsheet

_BINS = 14
_BAR_WIDTH = 50


def write_csv(selection: Selection, path: Path) -> None:
    with spreadsheet(path, ("cell", "class", "score", "rank", "picked", "module")) as sheet:
        for cell, (name, grade) in enumerate(zip(selection.batch.names, selection.grades, strict=True)):
            module = selection.module_of.get(cell)
            sheet.write((name, grade.kind, round(grade.score, 6), grade.rank, int(bool(module)), module))
        for name in selection.batch.set_aside:
            sheet.write((name, "Set aside", None, None, 0, None))


def lines(selection: Selection) -> Iterator[str]:
    batch, picks = selection.batch, list(selection.module_of)
    yield from _cells(selection)
    yield ""
    yield from _histogram("Resistance, mOhm", batch.mohm.mean(axis=1), picks)
    if batch.capacity_ah is not None:
        yield from _histogram("Capacity, Ah", batch.capacity_ah, picks)
    yield from _modules(selection)
    yield from _remarks(selection)
    edges = len(selection.groups)
    yield f"Picked {len(picks)} of {len(batch.names)} cells by {selection.method}, on {edges} edges."
    yield f"{'Spread (standard deviation)':<30}{'picks':>10}{'all cells':>12}"
    yield f"{'  resistance, mOhm':<30}{spread(batch.mohm[picks]):>10.4f}{spread(batch.mohm):>12.4f}"
    if batch.capacity_ah is not None:
        yield f"{'  capacity, Ah':<30}{batch.capacity_ah[picks].std():>10.4f}{batch.capacity_ah.std():>12.4f}"


def _cells(selection: Selection) -> Iterator[str]:
    """In the paper's order, with the picks last, where they stay on the screen."""
    batch = selection.batch
    names = [_shown(name) for name in batch.names]
    width = min(max(map(len, [*names, "cell"])), 40)
    has_capacity = batch.capacity_ah is not None
    yield f"{'cell':<{width}}  class   score  rank      mOhm{'        Ah' * has_capacity}  module"
    for cell in sorted(fuzzy.in_order(selection.grades), key=lambda cell: selection.module_of.get(cell, 0)):
        grade = selection.grades[cell]
        capacity = "" if batch.capacity_ah is None else f"{batch.capacity_ah[cell]:10.3f}"
        yield (
            f"{names[cell]:<{width}}  {grade.kind:<6}{grade.score:7.3f}{grade.rank:6}"
            f"{batch.mohm[cell].mean():10.3f}{capacity}{selection.module_of.get(cell, ''):>8}"
        ).rstrip()


def _histogram(title: str, values: Array, picks: list[int]) -> Iterator[str]:
    if np.ptp(values) < 1e-9 * values.max():
        return
    counts, bounds = np.histogram(values, min(_BINS, len(values)))
    picked = np.histogram(values[picks], bounds)[0]
    each = math.ceil(counts.max() / _BAR_WIDTH)
    places = max(1 - math.floor(math.log10(bounds[1] - bounds[0])), 0)
    yield f"{title} (# picked, . not picked{f'; a mark is up to {each} cells' * (each > 1)})"
    for low, high, count, chosen in zip(bounds, bounds[1:], counts, picked, strict=False):
        bar = "#" * math.ceil(chosen / each) + "." * math.ceil((count - chosen) / each)
        yield f"{low:10.{places}f} to {high:<8.{places}f}|{bar}"
    yield ""


def _modules(selection: Selection) -> Iterator[str]:
    batch, count = selection.batch, max(selection.module_of.values())
    if count == 1:
        return
    for module in range(1, count + 1):
        cells = [cell for cell, home in selection.module_of.items() if home == module]
        capacity = "" if batch.capacity_ah is None else f", {batch.capacity_ah[cells].mean():.3f} Ah a cell"
        yield f"Module {module}: {batch.mohm[cells].mean(axis=1).sum():.3f} mOhm in all{capacity}"
    yield ""


def _remarks(selection: Selection) -> Iterator[str]:
    batch = selection.batch
    yield from (f"Set aside {_shown(name)}: {why}." for name, why in batch.set_aside.items())
    yield from batch.notes
    if empty := [name for group, name in enumerate(fuzzy.GROUPS) if group not in selection.groups]:
        yield f"No edge has the load {' or '.join(empty)}. An empty group repeats the nearest other group."
    if len(batch.names) > 1 and spread(batch.mohm) < 1e-9 * batch.mohm.max():
        yield "All cells have the same resistances."
    if selection.method == "fuzzy":
        low = sum(grade.kind == "Low" for grade in selection.grades)
        if low < len(selection.module_of):
            yield f"Low holds only {low} cells, so the rest come from the top of Middle, then High."
        if batch.capacity_ah is not None:
            yield "The fuzzy method goes by resistance alone; capacities count only in dealing the modules."


def _shown(name: str) -> str:
    """No control character in a cell's name reaches the terminal."""
    return name if name.isprintable() else repr(name)
