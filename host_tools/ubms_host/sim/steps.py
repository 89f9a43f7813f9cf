"""The `[[steps]]` of a scenario file: what each kind takes, and when it ends."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from ubms.core.faults import FAULTS
from ubms_host.config.files import Section
from ubms_host.sim.defects import DEFECTS

if TYPE_CHECKING:
    from ubms_host.config.board import Board

MAX_STEPS = 1_000_000  # with every repeat unrolled

Kind = Literal[
    "rest", "charge", "discharge", "drive", "pattern", "pulses", "repeat", "command", "inject", "mend"
]
Seconds = Annotated[float, Field(gt=0, le=1e9)]
CRate = Annotated[float, Field(ge=-200, le=200)]

_TIME = ("seconds", "minutes", "hours")
_CURRENT = ("current_a", "c_rate")
_PLACES = ("cell", "module", "sensor")

# kind -> (groups of keys of which it needs exactly one each, further keys that it may have)
_KEYS: dict[str, tuple[tuple[tuple[str, ...], ...], tuple[str, ...]]] = {
    "rest": ((_TIME,), ("until",)),
    "charge": ((_TIME, _CURRENT), ("until", "follow_limits", "hold_cell_v")),
    "discharge": ((_TIME, _CURRENT), ("until", "follow_limits")),
    "drive": ((_TIME, _CURRENT), ("until", "follow_limits")),
    "pattern": ((_TIME, ("pattern",)), ("until", "follow_limits")),
    "pulses": ((("c_rates",), ("pulse_s",), ("rest_s",)), ("until", "follow_limits")),
    "repeat": ((("times",), ("steps",)), ()),
    "command": ((("line",),), ()),
    "inject": ((("defect",),), (*_PLACES, "value")),
    "mend": ((("defect",),), _PLACES),
}


class Until(Section):
    """The first of these to come true ends the step early. All but `fault` are of the true pack."""

    soc_pct: float | None = Field(default=None, ge=0, le=100)  # the cells' mean reaches this
    cell_v: float | None = Field(default=None, ge=0, le=6)  # any cell reaches this
    below_c_rate: float | None = Field(default=None, gt=0)  # the current has flowed, and fallen to this
    spread_pct: float | None = Field(default=None, ge=0, le=100)
    idle_s: Seconds | None = None  # no bleeder or equalizer has run for this long
    fault: str | None = None  # this one trips, or "any"

    @field_validator("fault")
    @classmethod
    def _known(cls, name: str) -> str:
        names = ["any", *(fault.name for fault in FAULTS)]
        if name not in names:
            raise ValueError(f"there is no fault {name!r}. Give one of: {', '.join(names)}")
        return name


class Step(Section):
    do: Kind
    seconds: Seconds | None = None
    minutes: Seconds | None = None
    hours: Seconds | None = None
    until: Until = Until()
    current_a: float | None = Field(default=None, gt=0, le=2000)
    c_rate: float | None = Field(default=None, gt=0, le=200)
    hold_cell_v: float | None = Field(default=None, gt=0, le=6)  # the charger's voltage, over the cells
    follow_limits: bool = False  # ask for no more than the board says the pack can give or take
    pattern: tuple[tuple[Seconds, CRate], ...] = Field(default=(), min_length=1)
    c_rates: tuple[CRate, ...] = Field(default=(), min_length=1)
    pulse_s: Seconds = 1
    rest_s: Seconds = 1
    times: int = Field(default=1, ge=1)
    steps: tuple["Step", ...] = Field(default=(), min_length=1)
    line: str = Field(default="", max_length=80)
    defect: str = ""
    cell: int = Field(default=1, ge=1)
    module: int = Field(default=1, ge=1)
    sensor: int = Field(default=1, ge=1)
    value: float | None = None

    @field_validator("line")
    @classmethod
    def _leaves_the_run_alone(cls, line: str) -> str:
        if not (line.isascii() and line.isprintable()):
            raise ValueError("give one line of plain ASCII text")
        if line.lower().split()[:1] in (["record"], ["maintenance"]):
            raise ValueError("record and maintenance would end the run. Try them with `ubms sim --serve`")
        return line

    @model_validator(mode="after")
    def _has_the_keys_of_its_kind(self) -> Self:
        needs, may = _KEYS[self.do]
        given = self.model_fields_set - {"do"}
        takes = [*(key for group in needs for key in group), *may]
        if extra := sorted(given - set(takes)):
            raise ValueError(f"a {self.do} step takes no {extra[0]}. Its keys are: {', '.join(takes)}")
        for group in needs:
            if len(given.intersection(group)) != 1:
                one_of = "exactly one of " * (len(group) > 1)
                raise ValueError(f"a {self.do} step needs {one_of}{', '.join(group)}")
        if self.do in ("inject", "mend"):
            self._check_defect(given)
        if self.count > MAX_STEPS:
            raise ValueError(f"this repeats to more than {MAX_STEPS:,} steps. Lower times")
        return self

    def _check_defect(self, given: set[str]) -> None:
        if self.defect not in DEFECTS:
            raise ValueError(f"there is no defect {self.defect!r}. Give one of: {', '.join(DEFECTS)}")
        defect = DEFECTS[self.defect]
        if given.intersection(_PLACES) != {defect.place} - {""}:
            mend = f"give its {defect.place}, and no other place" if defect.place else "give it no place"
            raise ValueError(f"for {self.defect}, {mend}")
        if self.do == "inject" and defect.unit:
            if self.value is None or not defect.least <= self.value <= defect.most:
                raise ValueError(
                    f"{self.defect} needs a value from {defect.least:g} to {defect.most:g} {defect.unit}"
                )
        elif self.value is not None:
            raise ValueError(f"{self.defect} takes no value. Remove it")

    @property
    def place(self) -> int:
        """A defect's cell, module or sensor, counted from 0."""
        return max(self.cell, self.module, self.sensor) - 1

    @property
    def count(self) -> int:
        return self.times * sum(step.count for step in self.steps) if self.steps else 1

    @property
    def longest_s(self) -> float:
        if self.do == "repeat":
            return self.times * sum(step.longest_s for step in self.steps)
        if self.do == "pulses":
            return len(self.c_rates) * (self.pulse_s + self.rest_s)
        return self.seconds or 60 * (self.minutes or 60 * (self.hours or 0))

    def check_fits(self, board: "Board", where: str) -> None:
        counts = {"cell": board.pack.cells, "module": board.pack.modules, "sensor": board.config()["sensors"]}
        for place, count in counts.items():
            if getattr(self, place) > count:
                raise ValueError(
                    f"{where}.{place}: there is no {place} {getattr(self, place)}. Give 1 to {count}"
                )
        parts_s = [self.pulse_s, self.rest_s] if self.do == "pulses" else [part[0] for part in self.pattern]
        if parts_s and min(parts_s) * 1000 < board.tick_ms:
            raise ValueError(
                f"{where}: {min(parts_s):g} s is shorter than a tick of {board.tick_ms} ms. "
                "Lengthen it, or lower tick_ms under [set]"
            )
        for number, step in enumerate(self.steps, 1):
            step.check_fits(board, f"{where}.steps[{number}]")


def unrolled(steps: Iterable[Step]) -> Iterator[Step]:
    for step in steps:
        if step.do == "repeat":
            for _ in range(step.times):
                yield from unrolled(step.steps)
        else:
            yield step
