"""Finding the current's edges in a pulse test."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ubms_host.errors import BadInput

LEAST_STEP = 0.04  # of the largest current; a smaller change is noise, or the taper of a charge
MAX_EDGES = 500
_MAX_EDGE_S = 120  # between the rows on either side; across more, dV is no longer a resistance's


class Edge(NamedTuple):
    before_a: float
    after_a: float
    step_v: float | None  # None where a voltage was not read


@dataclass
class Test:
    """What is known of one cell."""

    name: str
    edges: list[Edge] = field(default_factory=list)
    capacity_ah: float | None = None
    flaw: str = ""  # why it cannot be screened


class Reading(NamedTuple):
    time_s: float
    current_a: float
    cell_v: Sequence[float | None]


def find_edges(readings: Iterable[Reading], names: list[str], source: str) -> list[Test]:
    """One test for each of the cells in series. An edge that takes a few rows to rise counts as one."""
    steps: list[tuple[Reading, Reading]] = []
    last, peak_a, crowded_at_a = None, 0.0, 0.0

    def size_a(step: tuple[Reading, Reading]) -> float:
        return step[1].current_a - step[0].current_a

    for reading in readings:
        if not any(reading.cell_v):
            continue  # a monitor that was busy or silent; the rows around it still give the edge
        if abs(reading.current_a) > peak_a:
            peak_a = abs(reading.current_a)
            steps = [step for step in steps if abs(size_a(step)) > LEAST_STEP * peak_a]
        if last and abs(size_a((last, reading))) > LEAST_STEP * peak_a:
            if steps and steps[-1][1] is last and size_a(steps[-1]) * size_a((last, reading)) > 0:
                steps[-1] = (steps[-1][0], reading)
            elif reading.time_s - last.time_s <= _MAX_EDGE_S:
                steps.append((last, reading))
            # Until the first pulse, noise at rest passes for edges. Those are dropped above.
            if len(steps) > MAX_EDGES:
                del steps[0]
                crowded_at_a = peak_a
        last = reading
    if steps and crowded_at_a > LEAST_STEP * peak_a:
        raise BadInput(
            f"{source}: its current has over {MAX_EDGES} edges. Give a pulse test, not a drive cycle."
        )
    return [
        Test(name, [Edge(old.current_a, new.current_a, _change(old, new, cell)) for old, new in steps])
        for cell, name in enumerate(names)
    ]


def _change(before: Reading, after: Reading, cell: int) -> float | None:
    old, new = before.cell_v[cell], after.cell_v[cell]
    return None if old is None or new is None else new - old
