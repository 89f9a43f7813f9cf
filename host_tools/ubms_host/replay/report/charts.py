"""The report's charts over the whole replay, and the one of each trip."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import median
from typing import NamedTuple

from ubms.core.faults import FAULTS
from ubms.sample import FAILED
from ubms_host.config.units import from_dk
from ubms_host.replay.replay import Replay
from ubms_host.replay.report import figure as look
from ubms_host.replay.report.figure import Figure, Series, TimeAxis, label
from ubms_host.replay.report.incidents import Incident
from ubms_host.replay.report.timeline import Span, Timeline

MOST_LINES = len(look.PALETTE)  # more cells than this are drawn as a heat map

_MOST_MARKS = 30


class Chart(NamedTuple):
    key: str
    title: str
    caption: str
    figure: Figure


def volts(values: Iterable[int | None]) -> Series:
    return [None if value in (None, FAILED) else (value or 0) / 10_000 for value in values]


def amps(values: Iterable[int | None], sign: int = 1) -> Series:
    return [None if value is None else sign * value / 1000 for value in values]


def celsius(values: Iterable[int | None]) -> Series:
    return [None if value is None else from_dk(value) for value in values]


def points(values: Iterable[int | None]) -> Series:
    return [None if value is None else round(value / 10_000, 2) for value in values]


def cell_titles(replay: Replay) -> list[str]:
    """Each cell's number, and its name if it has one."""
    return [
        f"cell {number}" if name == str(number) else f"{number}: {name}"
        for number, name in enumerate(replay.cell_names, 1)
    ]


class Charts:
    def __init__(
        self, replay: Replay, timeline: Timeline, incidents: Sequence[Incident], axis: TimeAxis
    ) -> None:
        self._replay = replay
        self._timeline = timeline
        self._spans = timeline.spans
        self._axis = axis
        self._trips_s = sorted({incident.time_s for incident in incidents})[:_MOST_MARKS]
        self._cells = [label(title) for title in cell_titles(replay)]
        self._modules = [f"module {module + 1}" for module in range(replay.config["modules"])]

    def of_cells(self) -> Iterator[Chart]:
        yield self._voltages()
        if len(self._cells) > 1:
            columns = [_from_median(volts(span.first.cell_100uv), 1000, 1) for span in self._spans]
            caption = "A cell that parts from the rest only under load has more resistance."
            yield Chart(
                "voltage-spread", "Voltage against the median cell", caption, self._by_cell(columns, "mV")
            )

    def of_charge(self) -> Iterator[Chart]:
        moments = [span.first if span.first.cell_soc_ppm else None for span in self._spans]
        figure = self._figure("%")
        least = points(max(at.soc_ppm - 2 * at.sigma_ppm, 0) if at else None for at in moments)
        most = points(min(at.soc_ppm + 2 * at.sigma_ppm, 10**6) if at else None for at in moments)
        figure.band("± 2 sigma", least, most, look.BLUE)
        figure.line("pack", points(at.soc_ppm if at else None for at in moments), look.BLUE, 2)
        if len(self._cells) > 1:
            for name, pick, colour in (("fullest cell", max, look.RED), ("emptiest cell", min, look.GREEN)):
                figure.line(name, points(pick(at.cell_soc_ppm) if at else None for at in moments), colour, 1)
        yield Chart("soc", "State of charge", "The band is the filter's own doubt.", figure)
        if len(self._cells) > 1:
            unknown = [None] * len(self._cells)
            columns = [
                _from_median(points(moment.cell_soc_ppm), 1, 2) if moment else unknown for moment in moments
            ]
            caption = "Balancing draws these together."
            yield Chart(
                "soc-spread", "SoC against the median cell", caption, self._by_cell(columns, "points")
            )

    def of_load(self) -> Iterator[Chart]:
        line = self._timeline
        figure = self._figure("A")
        least, most = amps(line.least("current_ma")), amps(line.most("current_ma"))
        figure.band("range", least, most, look.BLUE, 0.35)
        figure.data[-1]["showlegend"] = False
        figure.line("current, most", most, look.BLUE, 1)
        figure.line("current, least", least, look.BLUE, 1)
        for name, sign, colour in (("charge", 1, look.GREEN), ("discharge", -1, look.RED)):
            limits = amps(line.least(f"{name}_limit_ma"), sign)
            figure.line(f"{name} limit", limits, colour, 1, dash="dash", visible="legendonly")
        caption = "Positive is charging. Click a limit in the legend to see what the board offered."
        yield Chart("current", "Current", caption, figure)

        figure = self._figure("°C", 200)
        figure.line("hottest", celsius(line.most("hot_dk")), look.RED)
        figure.line("coldest", celsius(line.least("cold_dk")), look.BLUE)
        yield Chart("temperature", "Temperature", "", figure)

    def of_balancing(self) -> Iterator[Chart]:
        if any(span.duty for span in self._spans):
            columns = self._means(lambda span: span.duty, len(self._modules), 0.01)
            if len(self._modules) <= MOST_LINES // 2:
                figure = self._lines(self._modules, columns, "duty, %")
            else:
                figure = self._map(self._modules, columns, "module", "%", colorscale=look.RISING, zmin=0)
            yield Chart("duty", "Equalizers", "A higher duty sends more on to the next module.", figure)
        share = {"colorscale": look.RISING, "zmin": 0, "zmax": 100}
        if any(span.bleed for span in self._spans):
            columns = self._means(lambda span: span.bleed, len(self._cells), 100)
            figure = self._map(self._cells, columns, "cell", "%", **share)
            yield Chart("bleed", "Bleeders", "The share of the time that each was on.", figure)
        if any(span.fan for span in self._spans):
            columns = self._means(lambda span: span.fan, len(self._modules), 100)
            figure = self._map(self._modules, columns, "module", "%", **share)
            yield Chart("fan", "Fans", "The share of the time that each was on.", figure)

    def of_faults(self) -> Iterator[Chart]:
        rows = [
            row
            for row in range(len(FAULTS))
            if any(s.fault_levels and s.fault_levels[row] for s in self._spans)
        ]
        if not rows:
            return
        names = ["discharge blocked", "charge blocked", *(FAULTS[row].name for row in rows)]
        permissions = zip(
            self._timeline.least("discharge_ok"), self._timeline.least("charge_ok"), strict=True
        )
        columns = [
            [
                *(0 if ok else 2 for ok in allowed),
                *(span.fault_levels[row] if span.fault_levels else 0 for row in rows),
            ]
            for span, allowed in zip(self._spans, permissions, strict=True)
        ]
        figure = self._figure("", 50 + 24 * len(names))
        scale = ((0, "#f7f7f7"), (1 / 3, "#f5c542"), (2 / 3, look.RED), (1, "#5c120d"))
        figure.heatmap(
            names,
            columns,
            "",
            colorscale=scale,
            zmin=0,
            zmax=3,
            showscale=False,
            hovertemplate=None,
            hoverinfo="x+y",
        )
        figure.layout["yaxis"] |= {"side": "right", "tickvals": list(range(len(names))), "ticktext": names}
        yield Chart("faults", "When", "Yellow is a warning, red a trip, and dark red a latch.", figure)

    def _voltages(self) -> Chart:
        figure = self._figure("V", 280)
        least, most = volts(self._timeline.least("low_100uv")), volts(self._timeline.most("high_100uv"))
        figure.band("all readings", least, most, look.BLUE, 0.12)
        if len(self._cells) <= MOST_LINES:
            for cell, name in enumerate(self._cells):
                figure.line(
                    name, volts(span.first.cell_100uv[cell] for span in self._spans), look.PALETTE[cell], 1.2
                )
        else:
            figure.line("highest cell", most, look.RED)
            figure.line("lowest cell", least, look.BLUE)
        return Chart("voltage", "Cell voltages", "The band holds every reading, however brief.", figure)

    def _by_cell(self, columns: Sequence[Series], unit: str) -> Figure:
        if len(self._cells) <= MOST_LINES:
            return self._lines(self._cells, columns, unit)
        # One wild cell should not bleach all the others.
        sizes = sorted(abs(value) for column in columns for value in column if value) or [1]
        reach = sizes[len(sizes) * 98 // 100]
        return self._map(
            self._cells, columns, "cell", unit, colorscale=look.DIVERGING, zmin=-reach, zmax=reach
        )

    def _lines(self, names: Sequence[str], columns: Sequence[Series], y_title: str) -> Figure:
        figure = self._figure(y_title)
        for name, values, colour in zip(names, zip(*columns, strict=True), look.PALETTE, strict=False):
            figure.line(name, values, colour, 1.2)
        return figure

    def _map(
        self, rows: Sequence[str], columns: Sequence[Series], y_title: str, unit: str, **more: object
    ) -> Figure:
        figure = self._figure(y_title, 50 + max(min(16 * len(rows), 340), 2 * len(rows), 96))
        figure.heatmap(rows, columns, unit, **more)
        return figure

    def _means(self, sums: Callable[[Span], Sequence[int]], count: int, scale: float) -> list[Series]:
        """The last span is the last tick alone, and goes on with the means of the one before it."""
        columns: list[Series] = [
            [round(scale * total / span.ticks) for total in [*sums(span), *[0] * count][:count]]
            for span in self._spans
            if span.ticks
        ]
        return columns + columns[-1:] * (len(self._spans) - len(columns))

    def _figure(self, y_title: str, height: int = 250) -> Figure:
        place = self._axis.place
        x = [place(span.first.time_s) for span in self._spans]
        breaks = [k for k, span in enumerate(self._spans) if span.after_gap]
        figure = Figure(x, f"time, {self._axis.unit}", y_title, height, breaks)
        for start_s, end_s in self._timeline.gaps:
            figure.shade(place(start_s), place(end_s))
        for time_s in self._trips_s:
            figure.mark(place(time_s))
        return figure


def lead_up(incident: Incident) -> Figure:
    """What the fault watches, with the current, in the time round its trip."""
    event = incident.event
    ticks = incident.before + incident.after
    levels = [tick.levels for tick in ticks]
    x = [round(tick.time_s - incident.time_s, 3) for tick in ticks]
    own_name = f"{event.place_kind} {event.place}"
    current = amps(level.current_ma for level in levels)
    watches_heat = event.unit == "dk" or event.place_kind == "sensor"
    figure = Figure(
        x, "seconds from the trip", "A" if event.unit == "ma" else "°C" if watches_heat else "V", 240
    )
    figure.mark(0)
    if event.unit == "ma":
        figure.line("current", current, look.INK, 2)
        sign = -1 if (incident.before[-1].levels.current_ma or 0) < 0 else 1
        figure.limit(sign * event.limit / 1000)
        return figure

    if watches_heat:
        figure.line("hottest", celsius(level.hot_dk for level in levels), look.RED, 1)
        figure.line("coldest", celsius(level.cold_dk for level in levels), look.BLUE, 1)
    else:
        figure.line("highest cell", volts(level.high_100uv for level in levels), look.RED, 1)
        figure.line("lowest cell", volts(level.low_100uv for level in levels), look.BLUE, 1)
    if any(tick.own is not None for tick in ticks):
        figure.line(own_name, (celsius if watches_heat else volts)(tick.own for tick in ticks), look.INK, 2)
    if event.unit and event.value == incident.before[-1].own:  # the limit is on the reading itself
        figure.limit(from_dk(event.limit) if watches_heat else event.limit / 10_000)
    figure.strip_below("A")
    figure.line("current", current, look.GREEN, yaxis="y2")
    return figure


def _from_median(values: Series, scale: float, decimals: int) -> Series:
    middle = median([value for value in values if value is not None] or [0])
    return [None if value is None else round(scale * (value - middle), decimals) for value in values]
