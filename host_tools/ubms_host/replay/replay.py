"""What the replay of a recording and of a table have in common: the ticks, and the account of them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from ubms.config import Config
from ubms.core import State
from ubms.core.faults import tripped
from ubms.core.outputs import Outputs
from ubms.sample import Sample
from ubms_host.replay.events import Event
from ubms_host.replay.recording import Values

MOST_LISTED = 1000  # of events, gaps and changes each; all are counted, so that memory stays flat
GUESS_SIGMA_PPM = 300_000  # a starting SoC that a user gives may be far wrong


@dataclass(slots=True)
class Tick:
    """The sample and the state are the replay's own, and the next tick overwrites them."""

    time_s: float
    sample: Sample
    state: State
    events: list[Event]
    gap: str = ""  # why something is missing before this tick
    recorded: Values | None = None  # what the board itself took in and decided

    @property
    def outputs(self) -> Outputs:
        return self.state.outputs

    @property
    def faults(self) -> list[str]:
        return tripped(self.state.outputs.fault_levels)


@dataclass(frozen=True, slots=True)
class Difference:
    tick: int
    time_s: float
    field: str
    recorded: int
    replayed: int

    def __str__(self) -> str:
        return (
            f"tick {self.tick} at {self.time_s:.1f} s: {self.field} was recorded as {self.recorded} "
            f"and replays as {self.replayed}"
        )


@dataclass
class Listing:
    """Things in time order: the first thousand, and how many there were."""

    entries: list[tuple[float, str]] = field(default_factory=list)
    count: int = 0

    def add(self, time_s: float, text: str) -> None:
        self.count += 1
        if len(self.entries) < MOST_LISTED:
            self.entries.append((time_s, text))


class Replay:
    """Iterate it for each `Tick`, or call `run`. The account fills in as the ticks go by."""

    def __init__(self, path: Path, config: Config) -> None:
        self.path = path
        self.config = config
        self.notes: list[str] = []  # what was assumed, and what was wrong with the file
        self.exact = False  # whether every integer is expected to match a recording
        self.difference: Difference | None = None  # the first, where it does not
        self.differing = 0
        self.snapshots = 0  # that were compared in full
        self.events = Listing()
        self.gaps = Listing()
        self.changes = Listing()  # where the decisions are not those of the recording
        self.trips: Counter[str] = Counter()
        self.ticks = 0
        self.start_s = self.end_s = 0.0

    @property
    def cells(self) -> int:
        return self.config["cells"]

    @property
    def cell_names(self) -> list[str]:
        """As the user named them, or else their numbers."""
        names = self.config.text("cell_names")
        return names.split("\n") if names else [str(cell + 1) for cell in range(self.cells)]

    def __iter__(self) -> Iterator[Tick]:
        if self.ticks:
            raise RuntimeError("a Replay runs once; open the file again")
        for tick in self._ticks():
            if not self.ticks:
                self.start_s = tick.time_s
            self.ticks += 1
            self.end_s = tick.time_s
            if tick.gap:
                self.gaps.add(tick.time_s, tick.gap)
            for event in tick.events:
                self.events.add(tick.time_s, str(event))
                if event.kind in ("tripped", "latched"):
                    self.trips[event.fault] += 1
            yield tick

    def run(self) -> Self:
        for _ in self:
            pass
        return self

    def _ticks(self) -> Iterator[Tick]:
        raise NotImplementedError


def guess_soc(state: State, soc_pct: float) -> None:
    for cell in range(state.config["cells"]):
        state.estimator.seed(cell, round(soc_pct * 10_000), GUESS_SIGMA_PPM)
