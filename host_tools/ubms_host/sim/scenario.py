"""A scenario file: a board, the cells on it, what its sensors get wrong, and what is done to it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from ubms_host.config.board import Board, load_board, make_board
from ubms_host.config.files import Section, find, read_versioned, validate
from ubms_host.errors import BadInput
from ubms_host.sim.steps import Step

VERSION = 1
SHIPPED = {path.stem: path for path in sorted((Path(__file__).parent / "scenarios").glob("*.toml"))}
MAX_TICKS = 50_000_000

Runtime = Literal["direct", "cpython", "unix", "pico"]
Percent = Annotated[float, Field(ge=0, le=100)]


class OddCell(Section):
    """One cell that is not like the rest."""

    cell: int = Field(ge=1)
    soc_pct: Percent | None = None
    capacity_pct: float | None = Field(default=None, ge=5, le=200)  # of the profile's
    resistance_pct: float | None = Field(default=None, ge=10, le=5000)  # of the usual
    leak_ma: float | None = Field(default=None, ge=0, le=1e6)
    dead_v: float | None = Field(default=None, ge=0, le=5)


class Cells(Section):
    """The true cells. Each spread is the most that a cell may lie either side, drawn evenly at random."""

    soc_pct: tuple[Percent, ...] = Field(default=(50,), min_length=1)  # for all, each module, or each cell
    soc_spread_pct: float = Field(default=0, ge=0, le=50)
    module_spread_pct: float = Field(default=0, ge=0, le=50)  # a module's cells share this offset
    capacity_spread_pct: float = Field(default=1, ge=0, le=50)
    resistance_spread_pct: float = Field(default=5, ge=0, le=80)
    self_discharge_pct: Percent = 2  # in a month
    ambient_c: float = Field(default=25, ge=-40, le=80)
    equalizer_efficiency: float | None = Field(default=None, ge=0.1, le=1)  # where it is not the board file's
    odd: tuple[OddCell, ...] = ()

    @field_validator("soc_pct", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value]


class Sensors(Section):
    """Noise is a standard deviation. Each cell's channel has a fixed offset, up to the one given."""

    voltage_noise_mv: float = Field(default=0.2, ge=0, le=100)
    voltage_offset_mv: float = Field(default=0.5, ge=0, le=100)
    current_noise_ma: float = Field(default=2, ge=0, le=100_000)
    current_offset_ma: float = Field(default=0, ge=-100_000, le=100_000)
    delay_s: float = Field(default=0, ge=0, le=86_400)  # the age of the cell voltages; `direct` only


class Goal(Section):
    """What the result is timed against. The firmware does not see these."""

    spread_pct: Percent = 1  # a pack within this true spread counts as balanced
    soc_pct: Percent | None = None  # also time when the lowest cell first reaches this


class ScenarioFile(Section):
    version: Literal[1] = 1
    description: str = ""
    board: Any  # a shipped board, a file beside this one, or the tables of a board file
    runtime: Runtime = "direct"
    seed: int = Field(default=0, ge=0)
    set: dict[str, Any] = Field(default_factory=dict)  # keys of the board file
    set_direct: dict[str, Any] = Field(default_factory=dict)  # those that no real board could have
    cells: Cells = Cells()
    sensors: Sensors = Sensors()
    goal: Goal = Goal()
    steps: tuple[Step, ...] = Field(min_length=1)

    @field_validator("board")
    @classmethod
    def _named_or_given(cls, board: Any) -> Any:
        if not isinstance(board, str | dict):
            raise ValueError("give a board's name or file in quotes, or a [board] table")
        return board

    @model_validator(mode="after")
    def _delay_is_possible(self) -> Self:
        if self.sensors.delay_s and self.runtime != "direct":
            raise ValueError("sensors.delay_s: only the direct runtime can delay readings. Set it to 0")
        return self


@dataclass(frozen=True)
class Scenario:
    name: str
    file: ScenarioFile
    board: Board

    @property
    def longest_s(self) -> float:
        return sum(step.longest_s for step in self.file.steps)


def find_scenario(name_or_path: str | Path) -> Path:
    return find(name_or_path, SHIPPED, "scenario")


def load_scenario(
    name_or_path: str | Path, changes: Mapping[str, Any] | None = None, real_time: bool = False
) -> Scenario:
    """Read and check a scenario.

    `changes` has dotted keys. Those of the scenario ("seed", "cells.soc_pct", "steps.2.hours") change it,
    and all others ("flyback.law", "tick_ms") change its board. In `real_time` the whole firmware runs, at
    the board file's own tick.
    """
    path = find_scenario(name_or_path)
    source = str(name_or_path)
    values = read_versioned(path, VERSION)
    board_changes = {}
    for key, value in (changes or {}).items():
        if key.split(".")[0] in ScenarioFile.model_fields:
            _change(values, key, value, source)
        else:
            board_changes[key] = value
    if real_time and values.get("runtime", "direct") == "direct":
        values["runtime"] = "cpython"
    file = validate(ScenarioFile, values, source)

    skipped = ("tick_ms", "estimate_s") if real_time else ()
    overrides = {key: value for key, value in _flatten(file.set) if key not in skipped}
    if file.runtime == "direct":
        overrides |= dict(_flatten(file.set_direct), mcu=None)  # so it needs no pins, and a tick may be long
    overrides |= board_changes
    beside = Path() if "board" in (changes or {}) else path.parent
    try:
        board = _changed_board(partial(_load_board, file.board, path, beside), overrides)
    except BadInput as error:
        raise BadInput(f"{source}: in its board, {str(error).removeprefix(f'{path}: ')}") from error
    if file.runtime != "direct" and not board.mcu:
        raise BadInput(
            f"{source}: its board has no mcu or pins, so it runs only with --runtime direct, and no --serve."
        )
    scenario = Scenario(path.stem, file, board)
    try:
        _check_fits(scenario)
    except ValueError as error:
        raise BadInput(f"{source}: {error}.") from error
    return scenario


def _load_board(wanted: str | dict[str, Any], scenario: Path, beside: Path, changes: dict[str, Any]) -> Board:
    if isinstance(wanted, dict):
        return make_board(wanted, scenario, overrides=changes)
    return load_board(wanted, overrides=changes, beside=beside)


def _changed_board(load: Callable[[dict[str, Any]], Board], changes: dict[str, Any]) -> Board:
    """A mistake is laid at the board file's door only if it is there without the changes too."""
    try:
        return load(changes)
    except BadInput as error:
        reason = str(error).split(".toml: ", 1)[-1]
    unchanged = load({"mcu": None})
    for key in ("flyback.law", "passive.mode"):
        table = key.split(".")[0]
        if key in changes and getattr(unchanged, table) is None:
            if changes[key] == "off":
                return _changed_board(
                    load, {other: value for other, value in changes.items() if other != key}
                )
            raise BadInput(f"{key} cannot be chosen: the board has no [{table}] table. Leave it out.")
    raise BadInput(f"as [set] and the command line change it: {reason}")


def _change(values: dict[str, Any], key: str, value: Any, source: str) -> None:
    *tables, last = key.split(".")
    place: Any = values
    for part in tables:
        if isinstance(place, dict):
            place = place.setdefault(part, {})
        elif isinstance(place, list) and part.isdecimal() and 1 <= int(part) <= len(place):
            place = place[int(part) - 1]
        else:
            place = None
    if not isinstance(place, dict):
        raise BadInput(
            f"{source}: has no {key}. Name a key of a table, such as steps.1.hours, counting from 1."
        )
    place[last] = value


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _check_fits(scenario: Scenario) -> None:
    board, cells = scenario.board, scenario.file.cells
    count = board.pack.cells
    if len(cells.soc_pct) not in (1, board.pack.modules, count):
        raise ValueError(
            f"cells.soc_pct has {len(cells.soc_pct)} values. Give one, one for each of the "
            f"{board.pack.modules} modules, or one for each of the {count} cells"
        )
    for number, odd in enumerate(cells.odd, 1):
        if odd.cell > count:
            raise ValueError(f"cells.odd[{number}].cell: there is no cell {odd.cell}. Give 1 to {count}")
    for number, step in enumerate(scenario.file.steps, 1):
        step.check_fits(board, f"steps[{number}]")
    if scenario.longest_s * 1000 / board.tick_ms > MAX_TICKS:
        raise ValueError(
            f"steps: {scenario.longest_s / 3600:.0f} hours are more than {MAX_TICKS:,} ticks. "
            "Shorten them, or raise tick_ms under [set]"
        )
