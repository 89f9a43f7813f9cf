"""What a converter scenario found, as JSON and as text."""

from dataclasses import asdict, dataclass
from typing import Any

FORMAT = 1


def _or(value: float | None, layout: str = ".4f", otherwise: str = "none") -> str:
    return otherwise if value is None else format(value, layout)


@dataclass(frozen=True)
class StepResult:
    inductance_pct: int  # the circuit's, of what the firmware is told
    from_a: float  # the core's references, so within its limits
    to_a: float
    battery_v: float
    settle_samples: int | None  # None: it did not settle
    stable: bool
    power_factor: float | None  # None: no power was asked for
    link_min_v: float
    link_max_v: float

    HEADINGS = "  from A    to A   battery V   samples to settle   power factor   link V"

    def line(self) -> str:
        return (
            f"{self.from_a:8.1f}{self.to_a:8.1f}{self.battery_v:12.1f}"
            f"{_or(self.settle_samples, 'd', 'never'):>20}{_or(self.power_factor):>15}"
            f"   {self.link_min_v:.1f} to {self.link_max_v:.1f}"
        )


@dataclass(frozen=True)
class OverloadResult:
    power_w: int
    peak_a: float
    final_a: float
    limit_a: float
    cell_min_v: float  # true voltages, not readings
    cell_max_v: float
    empty_v: float
    full_v: float
    trips: list[str]

    def lines(self) -> list[str]:
        return [
            f"Asked for {self.power_w} W: {self.peak_a:.1f} A at most (limit {self.limit_a:.1f} A), "
            f"and {self.final_a:.1f} A at the end. Trips: {', '.join(self.trips) or 'none'}.",
            f"The cells stay from {self.cell_min_v:.3f} to {self.cell_max_v:.3f} V, "
            f"and their window is {self.empty_v:.3f} to {self.full_v:.3f} V.",
        ]


def _slowest(steps: list[StepResult]) -> int | None:
    counts = [step.settle_samples for step in steps if step.settle_samples is not None]
    return max(counts) if len(counts) == len(steps) else None


def _worst_power_factor(steps: list[StepResult]) -> float | None:
    return min((step.power_factor for step in steps if step.power_factor is not None), default=None)


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_rounded(each) for each in value]
    return round(value, 4) if isinstance(value, float) else value


@dataclass(frozen=True)
class Result:
    name: str
    link_v: int
    steps: list[StepResult]
    overloads: list[OverloadResult]

    def _at(self, inductance_pct: int) -> list[StepResult]:
        return [step for step in self.steps if step.inductance_pct == inductance_pct]

    @property
    def link_error_pct(self) -> float:
        extremes = [volts for step in self.steps for volts in (step.link_min_v, step.link_max_v)]
        return 100 * max(abs(volts / self.link_v - 1) for volts in extremes)

    def as_json(self) -> dict[str, Any]:
        """Settling and power factor are the worst as designed; the link and `stable` cover every run."""
        values: dict[str, Any] = _rounded(
            {
                "version": FORMAT,
                "scenario": self.name,
                "settle_samples": _slowest(self._at(100)),
                "power_factor": _worst_power_factor(self._at(100)),
                "link_error_pct": self.link_error_pct,
                "stable": all(step.stable for step in self.steps),
                "trips": sorted({name for overload in self.overloads for name in overload.trips}),
                "steps": [asdict(step) for step in self.steps],
                "overloads": [asdict(overload) for overload in self.overloads],
            }
        )
        return values

    def lines(self) -> list[str]:
        lines = [f"{self.name}: simulated, switch by switch", "", StepResult.HEADINGS]
        lines += [*(step.line() for step in self._at(100)), ""]
        for inductance_pct in dict.fromkeys(step.inductance_pct for step in self.steps):
            steps = self._at(inductance_pct)
            verdict = "stable" if all(step.stable for step in steps) else "NOT stable"
            lines.append(
                f"Inductance {inductance_pct} %: {verdict}. Worst samples to settle: "
                f"{_or(_slowest(steps), 'd', 'never')}; power factor: {_or(_worst_power_factor(steps))}."
            )
        lines.append(f"The link stays within {self.link_error_pct:.1f} % of {self.link_v} V.")
        for overload in self.overloads:
            lines += ["", *overload.lines()]
        return lines
