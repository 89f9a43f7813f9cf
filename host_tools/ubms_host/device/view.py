"""What the monitor shows of a pack at one moment, in the units that people read."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

TREND_POINTS = 300


@dataclass(frozen=True)
class Cell:
    """None stands for a reading that failed, or an estimate that is not there yet."""

    name: str
    volts: float | None
    soc_pct: float | None
    resistance_mohm: float | None
    temp_c: float | None
    bleeding: bool


@dataclass(frozen=True)
class Module:
    cells: tuple[Cell, ...]
    duty_pct: float | None  # None where the board has no equalizers
    fan: bool


@dataclass(frozen=True)
class Fault:
    name: str
    level: str  # "warning", "tripped" or "latched"
    words: str


@dataclass(frozen=True)
class View:
    board: str
    time_s: int  # since the board started
    modules: tuple[Module, ...]
    current_a: float | None
    soc_pct: float | None
    sigma_pct: float
    health_pct: float
    temp_range_c: tuple[float, float] | None
    charge_limit_a: float | None  # None without permission
    discharge_limit_a: float | None
    balancing: str
    faults: tuple[Fault, ...]  # the gravest first

    @property
    def cells(self) -> list[Cell]:
        return [cell for module in self.modules for cell in module.cells]

    @property
    def cell_range_v(self) -> tuple[float, float] | None:
        volts = [cell.volts for cell in self.cells if cell.volts is not None]
        return (min(volts), max(volts)) if volts else None

    @property
    def spread_mv(self) -> float | None:
        extremes = self.cell_range_v
        return extremes and (extremes[1] - extremes[0]) * 1000

    @property
    def pack_v(self) -> float | None:
        volts = [cell.volts for cell in self.cells if cell.volts is not None]
        return sum(volts) if len(volts) == len(self.cells) else None


@dataclass(frozen=True)
class Standing:
    """How far what is shown can be trusted to be the present."""

    port: str
    trouble: str  # why the board is away, where that is known
    age_s: float | None  # of the latest tick; None before the first
    live: bool
    recording: str = ""  # the file's name
    recorded_bytes: int = 0

    def __str__(self) -> str:
        if self.live:
            return "live"
        if self.age_s is None:
            return "waiting for the board"
        return f"STALE for {self.age_s:.0f} s, the board is {self.trouble or 'silent'}"


@dataclass(frozen=True)
class Trend:
    title: str
    unit: str
    decimals: int
    value: Callable[[View], float | None]


TRENDS = (
    Trend("Current", "A", 1, lambda view: view.current_a),
    Trend("SoC", "%", 1, lambda view: view.soc_pct),
    Trend("Spread", "mV", 0, lambda view: view.spread_mv),
    Trend("Temp", "°C", 1, lambda view: view.temp_range_c and view.temp_range_c[1]),
)


class History:
    """The latest points of each trend, one for each second of the board's time."""

    def __init__(self) -> None:
        self.points: dict[Trend, deque[float]] = {trend: deque(maxlen=TREND_POINTS) for trend in TRENDS}
        self._second: int | None = None

    def add(self, view: View) -> None:
        if view.time_s == self._second:
            return
        self._second = view.time_s
        for trend, points in self.points.items():
            if (value := trend.value(view)) is not None:
                points.append(value)


def shown(value: float | None, form: str) -> str:
    return "--" if value is None else format(value, form)


def shown_range(extremes: tuple[float, float] | None, form: str) -> str:
    return "--" if extremes is None else f"{extremes[0]:{form}} to {extremes[1]:{form}}"


def plain_line(view: View) -> str:
    """The whole view in one line, for a pipe or a file."""
    allowed = [
        f"{direction} {'blocked' if limit is None else f'{limit:.1f} A'}"
        for direction, limit in (("charge", view.charge_limit_a), ("discharge", view.discharge_limit_a))
    ]
    faults = ", ".join(f"{fault.name} ({fault.level})" for fault in view.faults)
    return "  ".join(
        (
            f"{view.time_s:6} s",
            f"SoC {shown(view.soc_pct, '.1f')} %",
            f"{shown(view.pack_v, '.2f')} V",
            f"{shown(view.current_a, '+z.2f')} A",
            f"cells {shown_range(view.cell_range_v, '.3f')} V",
            f"{shown_range(view.temp_range_c, '.1f')} C",
            *allowed,
            f"bleeding {sum(cell.bleeding for cell in view.cells)}",
            f"faults: {faults or 'none'}",
        )
    )
