"""The report's HTML. Every text that came from a file passes through `escape` or `_json` here."""

import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from plotly.offline import get_plotlyjs

from ubms import VERSION
from ubms.core.faults import FAULTS
from ubms.link.pages import blocks_words
from ubms.sample import FAILED
from ubms.units import duration, number, quantity
from ubms_host.replay.replay import Listing, Replay, Tick
from ubms_host.replay.report.charts import Chart, Charts, cell_titles, lead_up
from ubms_host.replay.report.figure import Figure, TimeAxis
from ubms_host.replay.report.incidents import MOST_OF_A_FAULT, Incident, Incidents
from ubms_host.replay.report.timeline import Timeline
from ubms_host.wording import counted

_HERE = Path(__file__).parent
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
_OPEN_INCIDENTS = 4
_OPEN_ENTRIES = 12
_BLOCKS = {fault.name: fault.blocks for fault in FAULTS}


def render(replay: Replay, timeline: Timeline, incidents: Incidents) -> str:
    page = _Page(replay, timeline, incidents)
    body = page.body(timeline.last) if timeline.last else "<p>There are no ticks to show.</p>"
    title = escape(replay.path.name)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title} - ubms report</title>
<style>{(_HERE / "page.css").read_text(encoding="utf-8")}</style>
</head>
<body>
<h1>{title}</h1>
{body}
<footer>Made by ubms {VERSION}.</footer>
<script type="application/json" id="figures">{_json(page.figures)}</script>
<script>{get_plotlyjs()}</script>
<script>{(_HERE / "page.js").read_text(encoding="utf-8")}</script>
</body>
</html>
"""


class _Page:
    def __init__(self, replay: Replay, timeline: Timeline, incidents: Incidents) -> None:
        self._replay = replay
        self._timeline = timeline
        self._incidents = incidents.kept
        self._axis = TimeAxis.spanning(replay.end_s - replay.start_s)
        self.figures: dict[str, dict[str, Any]] = {}

    def body(self, last: Tick) -> str:
        replay = self._replay
        charts = Charts(replay, self._timeline, self._incidents, self._axis)
        changes = self._listing("Decisions that differ from the recording", replay.changes)
        sections = {
            "Faults": self._charts(charts.of_faults()) + self._faults(last),
            "What changes": changes,
            "Cells": self._charts(charts.of_cells()),
            "Charge": self._charts(charts.of_charge()),
            "Current and heat": self._charts(charts.of_load()),
            "Balancing": self._charts(charts.of_balancing()) or "<p>No bleeder, equalizer or fan ran.</p>",
            "At the end": self._cell_table(last),
            "Log": self._listing("Events", replay.events) + self._listing("Gaps", replay.gaps),
        }
        shown = [(title, title.lower().replace(" ", "-"), html) for title, html in sections.items() if html]
        return "\n".join(
            [
                self._summary(last),
                "<nav>" + "".join(f'<a href="#{key}">{title}</a>' for title, key, _ in shown) + "</nav>",
                *(f'<section id="{key}"><h2>{title}</h2>\n{html}</section>' for title, key, html in shown),
            ]
        )

    def _summary(self, last: Tick) -> str:
        replay, line = self._replay, self._timeline
        estimates = [span.first for span in line.spans if span.first.cell_soc_ppm]
        socs = [estimates[0].soc_ppm, estimates[-1].soc_ppm] if estimates else []
        spreads = [max(at.cell_soc_ppm) - min(at.cell_soc_ppm) for at in estimates[:1] + estimates[-1:]]
        trips = replay.trips.total()
        tiles = {
            "Length": duration(round(replay.end_s - replay.start_s)),
            "SoC": _from_to(socs, "ppm", "→"),
            "SoC spread": _from_to(spreads, "ppm", "→").replace("%", "points") if replay.cells > 1 else "",
            "Cells": _from_to(_range(line.least("low_100uv"), line.most("high_100uv")), "100uv"),
            "Current": _from_to(_range(line.least("current_ma"), line.most("current_ma")), "ma"),
            "Charge in, out": f"{line.charged_mc / 3.6e6:.2f}, {line.discharged_mc / 3.6e6:.2f} Ah",
            "Temperature": _from_to(_range(line.least("cold_dk"), line.most("hot_dk")), "dk"),
            "Trips": f"{trips}, {last.outputs.faults} standing" if trips or last.outputs.faults else "none",
        }
        cells = counted(replay.cells, "cell")
        what = f"{replay.config.text('name')}: {cells}, {replay.ticks:,} ticks.".removeprefix("cells: ")
        if replay.difference:
            verdict = (
                f'<span class="bad">The replay differs, first in {escape(str(replay.difference))}.</span>'
            )
        else:
            verdict = (
                '<span class="good">The replay matches the recording in every integer.</span>' * replay.exact
            )
        notes = list(replay.notes)
        if line.ticks_per_span > 1:
            notes.append(f"Each point in a chart stands for {line.ticks_per_span} ticks.")
        if line.gaps:
            notes.append("Grey stretches are gaps in the file.")
        notes.append("Drag across a chart to zoom them all, and double-click to return.")
        return (
            f"<p>{escape(what)} {verdict}</p><dl>"
            + "".join(f"<div><dt>{name}</dt><dd>{text}</dd></div>" for name, text in tiles.items() if text)
            + f'</dl><p class="note">{"<br>".join(map(escape, notes))}</p>'
        )

    def _charts(self, charts: Iterable[Chart]) -> str:
        return "".join(
            f"<h3>{chart.title} <small>{chart.caption}</small></h3>"
            f"{self._plot(chart.key, chart.figure, 'linked')}\n"
            for chart in charts
        )

    def _plot(self, key: str, figure: Figure, kind: str) -> str:
        self.figures[key] = figure.as_json()
        return (
            f'<div class="plot {kind}" data-figure="{key}" style="height:{figure.layout["height"]}px"></div>'
        )

    def _faults(self, last: Tick) -> str:
        parts = [self._incident(count, incident) for count, incident in enumerate(self._incidents)]
        for name, count in self._replay.trips.items():
            if count > MOST_OF_A_FAULT:
                parts.append(f"<p>{name} tripped {count - MOST_OF_A_FAULT} more times: see the log.</p>")
        for name in last.faults:
            if name not in self._replay.trips:
                parts.append(
                    f"<p>{name} stands at the end. It tripped before the file began, or in a gap.</p>"
                )
        return "\n".join(parts) or "<p>Nothing tripped.</p>"

    def _incident(self, count: int, incident: Incident) -> str:
        event = incident.event
        ending = "It still stood at the end."
        if incident.released_s is not None:
            ending = f"It ended {incident.released_s - incident.time_s:.1f} s later."
        meaning = (
            f"{event.words[:1].upper()}{event.words[1:]}. It blocks {blocks_words(_BLOCKS[event.fault])}."
        )
        return (
            f'<details class="incident"{" open" * (count < _OPEN_INCIDENTS)}>'
            f"<summary><b>{escape(str(event))}</b> at {self._axis.words(incident.time_s)}</summary>"
            f"<p>{escape(meaning)} {escape(_what_led_to(incident))} {ending}</p>"
            f"{self._plot(f'incident-{count}', lead_up(incident), 'alone')}</details>"
        )

    def _listing(self, title: str, listing: Listing) -> str:
        if not listing.count:
            return ""
        rows = [(self._axis.words(time_s), text) for time_s, text in listing.entries]
        cut = f", of which the first {len(rows)} are listed" * (listing.count > len(rows))
        return (
            f"<details{' open' * (listing.count <= _OPEN_ENTRIES)}>"
            f"<summary>{title}: {listing.count}{cut}</summary>"
            f"{_table(('Time', 'What'), rows, 'listing')}</details>"
        )

    def _cell_table(self, last: Tick) -> str:
        estimator = last.state.estimator
        spans = self._timeline.spans
        ticks = sum(span.ticks for span in spans)
        estimates = (
            (estimator.soc_ppm, "ppm"),
            (estimator.sigma_ppm, "ppm"),
            (estimator.r_chg_uohm, "uohm"),
            (estimator.r_dis_uohm, "uohm"),
            (estimator.capacity_mah, "mah"),
        )
        rows = [
            (
                title,
                "--" if reading == FAILED else number(reading, "100uv"),
                *(number(values[cell], unit) if estimator.ready else "--" for values, unit in estimates),
                f"{100 * sum(span.bleed[cell] for span in spans if span.bleed) / ticks:.0f}",
            )
            for cell, (title, reading) in enumerate(
                zip(cell_titles(self._replay), last.sample.cell_100uv, strict=True)
            )
        ]
        head = (
            "Cell",
            "V",
            "SoC, %",
            "Sigma",
            "R charge, mΩ",
            "R discharge, mΩ",
            "Capacity, Ah",
            "Bleeding, % of time",
        )
        return '<p class="note">Click a heading to sort.</p>' + _table(head, rows, "cells")


def _what_led_to(incident: Incident) -> str:
    event, first, last = incident.event, incident.before[0], incident.before[-1]
    own = (f"{event.place_kind} {event.place}", "dk" if event.place_kind == "sensor" else "100uv")
    if any(point.own is not None for point in incident.before):
        watched = (*own, [point.own for point in incident.before])
    else:
        watched = ("the lowest cell", "100uv", [point.levels.low_100uv for point in incident.before])
    moves = []
    for name, unit, values in (
        watched,
        ("the current", "ma", [p.levels.current_ma for p in incident.before]),
    ):
        if known := [value for value in values if value is not None]:
            lost = " before its reading failed" * (values[-1] is None)
            if len({number(value, unit) for value in known}) == 1:
                moves.append(f"{name} stayed at {quantity(known[0], unit)}{lost}")
            else:
                moves.append(f"{name} went from {_from_to([known[0], known[-1]], unit)}{lost}")

    if len(incident.before) == 1:
        sentences = ["Nothing is known of the time before it."]
    else:
        sentences = [
            f"In the {last.time_s - first.time_s:g} s before, {', and '.join(moves) or 'nothing was read'}."
        ]
    if earlier := incident.before_gap:
        reading = (
            "" if earlier.own is None else f", before which {own[0]} read {quantity(earlier.own, own[1])}"
        )
        sentences.append(
            f"Until then there is a gap of {duration(round(first.time_s - earlier.time_s))}{reading}."
        )
    if incident.warned_s is not None:
        sentences.append(f"It had been a warning for {incident.time_s - incident.warned_s:.1f} s.")
    if incident.already:
        sentences.append(f"Already standing: {', '.join(incident.already)}.")
    return " ".join(sentences)


def _range(least: Iterable[int | None], most: Iterable[int | None]) -> list[int]:
    known = [value for values in (least, most) for value in values if value is not None]
    return [min(known), max(known)] if known else []


def _from_to(ends: Sequence[int], unit: str, between: str = "to") -> str:
    return f"{number(ends[0], unit)} {between} {quantity(ends[1], unit)}" if ends else "not read"


def _table(head: Sequence[str], rows: Iterable[Sequence[str]], kind: str) -> str:
    headings = "".join(f"<th>{heading}</th>" for heading in head)
    body = "\n".join("<tr>" + "".join(f"<td>{escape(text)}</td>" for text in row) + "</tr>" for row in rows)
    table = f'<table class="{kind}"><thead><tr>{headings}</tr></thead><tbody>{body}</tbody></table>'
    return f'<div class="scroll">{table}</div>'


def _json(value: Any) -> str:
    """With no `<`, nothing in it can end the script element."""
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")
