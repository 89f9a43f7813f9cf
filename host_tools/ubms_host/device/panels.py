"""The monitor's panels, as styled text. None of it is parsed as markup, so names stay as typed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rich.cells import cell_len, set_cell_size
from rich.filesize import decimal
from rich.text import Text

from ubms_host.device.view import Cell, Module, Standing, Trend, View, shown, shown_range

GOOD, WARN, BAD = "#7ec97e", "#f2c14e", "#ff6b6b"
LOW, HIGH, BAR, MUTED = "#6cb6ff", "#ffa657", "#4f9d8f", "#8b949e"
BLEEDING = "↓"
MAX_FAULT_LINES = 4
MAX_NAME_WIDTH = 16

_HEIGHTS = "▁▂▃▄▅▆▇"  # none is full, so that rows stay apart
_MAP_LABEL_WIDTH = 3
_MAP_NOTE_WIDTH = 4
_MAP_SLOT_WIDTH = 6  # a bar, four digits and the bleeding mark


@dataclass(frozen=True)
class Quantity:
    """Something that the bars can show."""

    title: str
    unit: str
    value: Callable[[Cell], float | None]
    least_span: float  # bars zoom in on the cells' differences, but not so far that noise looks like one

    def scale(self, view: View) -> tuple[float, float]:
        values = self.values(view) or [0.0]
        low, high = min(values), max(values)
        margin = max((self.least_span - (high - low)) / 2, (high - low) / 10)
        return low - margin if low < 0 else max(low - margin, 0), high + margin

    def values(self, view: View) -> list[float]:
        return [value for cell in view.cells if (value := self.value(cell)) is not None]


QUANTITIES = (
    Quantity("Voltage", "mV", lambda cell: cell.volts and cell.volts * 1000, 50),
    Quantity("SoC", "%", lambda cell: cell.soc_pct, 5),
    Quantity("Resistance", "mΩ", lambda cell: cell.resistance_mohm, 1),
    Quantity("Temperature", "°C", lambda cell: cell.temp_c, 5),
)


def title(standing: Standing, view: View | None) -> Text:
    state_style = GOOD if standing.live else WARN if standing.age_s is None else f"bold reverse {BAD}"
    text = Text.assemble((f"ubms {view.board if view else ''} ", "bold"), (f" {standing} ", state_style))
    if standing.recording:
        text.append(f" ● recording {standing.recording} ({decimal(standing.recorded_bytes)}) ", HIGH)
    return text.append(f" {standing.port}", MUTED)


def trend_label(trend: Trend, points: Sequence[float]) -> Text:
    """A trend's line is stretched to its extremes, so its label gives them."""
    low, high = (f"{pick(points):z.{trend.decimals}f}" if points else "--" for pick in (min, max))
    return Text.assemble(
        (f"{trend.title} ", MUTED), f"{low if low == high else f'{low}…{high}'} {trend.unit}"
    )


def summary(view: View) -> Text:
    text = Text(no_wrap=True, overflow="ellipsis")
    text.append_tokens(
        (
            ("SoC ", MUTED),
            (f"{shown(view.soc_pct, '.1f')} %", "bold"),
            ("" if view.soc_pct is None else f" ±{view.sigma_pct:.1f}", MUTED),
            (f"  {shown(view.pack_v, '.2f')} V  {shown(view.current_a, '+z.2f')} A", "bold"),
            ("  Cells ", MUTED),
            (f"{shown_range(view.cell_range_v, '.3f')} V  {shown_range(view.temp_range_c, '.0f')} °C\n", ""),
        )
    )
    for direction, limit_a in (("Charge", view.charge_limit_a), ("Discharge", view.discharge_limit_a)):
        text.append(f"{direction} ", MUTED)
        text.append(*(("blocked  ", f"bold {BAD}") if limit_a is None else (f"≤ {limit_a:.1f} A  ", GOOD)))
    if view.soc_pct is not None:
        text.append_tokens((("Health ", MUTED), (f"{view.health_pct:.0f} %  ", "")))
    return text.append_tokens((("\nBalancing ", MUTED), (view.balancing, "")))


def faults(view: View) -> Text:
    if not view.faults:
        return Text("No faults", GOOD)
    crowded = len(view.faults) > MAX_FAULT_LINES
    listed = view.faults[: MAX_FAULT_LINES - crowded]
    lines = [
        Text.assemble(
            (f"{fault.level.upper()} ", "bold"),
            fault.words,
            (f" ({fault.name})", MUTED),
            style=WARN if fault.level == "warning" else BAD,
        )
        for fault in listed
    ]
    if crowded:
        lines.append(Text(f"and {len(view.faults) - len(listed)} more: type faults", WARN))
    return Text("\n", no_wrap=True, overflow="ellipsis").join(lines)


def legend(view: View, quantity: Quantity) -> Text:
    low, high = quantity.scale(view)
    text = Text().append(f"{quantity.title} in {quantity.unit}", "bold")
    numbered = enumerate(map(quantity.value, view.cells), 1)
    known = [(value, number) for number, value in numbered if value is not None]
    if not known:
        return text.append("  not known", MUTED)
    text.append(f"  bars {_short(low)} to {_short(high)}", MUTED)
    text.append(f"  low cell {min(known)[1]}", LOW).append(f"  high cell {max(known)[1]}", HIGH)
    return text.append(f"  {BLEEDING} bleeding", WARN)


class _Bars:
    """Where each cell's value lies on the scale, and its colour."""

    def __init__(self, view: View, quantity: Quantity) -> None:
        self._value = quantity.value
        self._low, self._high = quantity.scale(view)
        values = quantity.values(view)
        self._extremes = {min(values): LOW, max(values): HIGH} if len(set(values)) > 1 else {}

    def colour(self, cell: Cell) -> str | None:
        value = self._value(cell)
        return BAD if cell.volts is None else None if value is None else self._extremes.get(value)

    def draw(self, cell: Cell, width: int, upright: bool = False) -> tuple[str, str]:
        value = self._value(cell)
        if value is None:
            return " " * width, ""
        fraction = (value - self._low) / (self._high - self._low)
        colour = self.colour(cell) or BAR
        if upright:
            return _HEIGHTS[min(int(fraction * len(_HEIGHTS)), len(_HEIGHTS) - 1)] * width, colour
        return ("▆" * max(round(fraction * width), 1)).ljust(width), colour


def cell_table(view: View, quantity: Quantity, width: int) -> Text:
    """A row for each cell, with all that is known of it."""
    bars = _Bars(view, quantity)
    name_width = min(max(cell_len(cell.name) for cell in view.cells), MAX_NAME_WIDTH)
    figures = f"{'V':>7}{'SoC %':>7}{'mΩ':>7}{'°C':>6}   "
    module_width = 0 if len(view.modules) == 1 and not _note(view.modules[0]) else 16
    bar_width = max(width - 5 - name_width - len(figures) - module_width, 2)
    heading = " " * (5 + name_width + bar_width) + figures + ("Module" if module_width else "")
    text = Text(no_wrap=True, overflow="crop").append("Cell" + heading[4:], MUTED)
    number = 0
    for module_number, module in enumerate(view.modules, 1):
        for place, cell in enumerate(module.cells):
            number += 1
            text.append(f"\n{number:>3} {set_cell_size(cell.name, name_width)} ", bars.colour(cell))
            text.append(*bars.draw(cell, bar_width))
            text.append(f"{shown(cell.volts, '.4f'):>7}", BAD if cell.volts is None else None)
            text.append(f"{shown(cell.soc_pct, '.1f'):>7}{shown(cell.resistance_mohm, '.2f'):>7}")
            text.append(f"{shown(cell.temp_c, '.1f'):>6} ")
            text.append(f"{BLEEDING} " if cell.bleeding else "  ", WARN)
            if module_width and place == 0:
                text.append(f"{module_number:<2} {_note(module)}", MUTED)
    return text


def cell_map(view: View, quantity: Quantity, width: int) -> Text:
    """A row for each module, with one quantity of its cells. A long module takes several rows."""
    bars = _Bars(view, quantity)
    room = width - _MAP_LABEL_WIDTH - _MAP_NOTE_WIDTH
    count = len(view.modules[0].cells)
    rows_each = -(-count // max(room // _MAP_SLOT_WIDTH, 1))
    across = -(-count // rows_each)
    slot = max(room // across, _MAP_SLOT_WIDTH)
    bar_width = min(max(slot - _MAP_SLOT_WIDTH - 1, 1), 3)
    rows = []
    for number, module in enumerate(view.modules, 1):
        for start in range(0, count, across):
            row = Text().append(f"{'' if start else number:>2} ", MUTED)
            for cell in module.cells[start : start + across]:
                value, colour = quantity.value(cell), bars.colour(cell)
                row.append(*bars.draw(cell, bar_width, upright=True))
                row.append(f"{'--' if value is None else _short(value):>4}", colour and f"bold {colour}")
                row.append((BLEEDING if cell.bleeding else "").ljust(slot - bar_width - 4), WARN)
            if start == 0:
                row.append(
                    f"{module.duty_pct:3.0f}%" if module.duty_pct else " fan" if module.fan else "", MUTED
                )
            rows.append(row)
    return Text("\n", no_wrap=True, overflow="crop").join(rows)


def _note(module: Module) -> str:
    duty = [] if module.duty_pct is None else [f"duty {module.duty_pct:.0f} %"]
    return " ".join(duty + ["fan"] * module.fan)


def _short(value: float) -> str:
    """As many decimals as fit in four characters."""
    return next((text for decimals in (2, 1) if len(text := f"{value:.{decimals}f}") <= 4), f"{value:.0f}")
