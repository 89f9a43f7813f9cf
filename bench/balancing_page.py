"""Runs every method on the shipped scenarios, and rewrites the table and the plot of docs/balancing.md."""

import re
import shutil
import sys
from pathlib import Path

import plotly.graph_objects as go
from playwright.sync_api import sync_playwright
from plotly.subplots import make_subplots

from bench.balancing import ALWAYS_BLEED, AT_REST, DELAYED_CONSENSUS, TUNED_PI, Changes, Run, run

PAGE = Path(__file__).parents[1] / "docs" / "balancing.md"
BLEEDERS_ALONE = {"flyback.law": "off"}
METHODS: dict[str, dict[str, Changes]] = {
    "flyback-rig": {
        "flow": {},
        "pi": {"flyback.law": "pi"},
        "consensus": {"flyback.law": "consensus"},
        "bleed by charge": BLEEDERS_ALONE,
        "bleed by voltage": BLEEDERS_ALONE | {"passive.mode": "voltage"},
    },
    "ring-14": {
        "flow": {},
        "pi": TUNED_PI,
        "consensus": {"flyback.law": "consensus"},
        "consensus, 120 s late": DELAYED_CONSENSUS,
        "bleed by charge": BLEEDERS_ALONE,
        "flow, at rest": AT_REST,
        "pi, at rest": AT_REST | TUNED_PI,
    },
    "bus-charge": {
        "no balancing": {"passive.mode": "off"},
        "always bleed": ALWAYS_BLEED,
        "bleed by voltage": {"passive.mode": "voltage"},
        "bleed by charge": {},
        "bleed by charge, no fans": {"passive.fan_as_load": False},
    },
}
# Okabe and Ito's palette, which colour-blind readers can tell apart. A variant is in the table alone.
PLOTTED = {
    "flow": "#0072B2",
    "pi": "#E69F00",
    "consensus": "#009E73",
    "bleed by charge": "#D55E00",
    "bleed by voltage": "#CC79A7",
    "always bleed": "#56B4E9",
    "no balancing": "#777777",
}

Runs = dict[tuple[str, str], Run]


def table(runs: Runs) -> str:
    lines = [
        "| Scenario | Method | Spread, points | Within 1 point, h | At 10 %, min | Moved, Wh | Lost, Wh |",
        "|---|---|---|---|---|---|---|",
    ]
    for (scenario, method), result in runs.items():
        even_s, charged_s = result["time_to_balance_s"], result["time_to_soc_s"]
        row = [
            f"`{scenario}`" if method == next(iter(METHODS[scenario])) else "",
            method,
            f"{result['start_spread_pct']:.1f} to {result['true_spread_pct']:.2f}",
            "never" if even_s is None else f"{even_s / 3600:.1f}",
            "" if charged_s is None else f"{charged_s / 60:.0f}",
            f"{result['energy_moved_wh']:.1f}" if result["energy_moved_wh"] else "",
            f"{result['energy_lost_wh']:.3g}",
        ]
        lines.append(f"| {' | '.join(row)} |")
    return "\n".join(lines)


def plot(runs: Runs) -> go.Figure:
    figure = make_subplots(
        2, len(METHODS), shared_xaxes=True, subplot_titles=list(METHODS), vertical_spacing=0.06
    )
    named = set()
    for (scenario, method), result in runs.items():
        if method not in PLOTTED:
            continue
        for row, key in enumerate(("spread_pct", "lost_wh"), 1):
            line = go.Scatter(
                x=[point["time_s"] / 3600 for point in result["trace"]],
                y=[point[key] for point in result["trace"]],
                mode="lines",
                name=method,
                line={"color": PLOTTED[method]},
                showlegend=method not in named,
            )
            figure.add_trace(line, row, list(METHODS).index(scenario) + 1)
            named.add(method)
    figure.add_hline(1, row=1, line={"dash": "dot", "width": 1})
    figure.update_yaxes(rangemode="tozero")
    figure.update_yaxes(title="True spread, points of SoC", row=1, col=1)
    figure.update_yaxes(title="Energy lost, Wh", row=2, col=1)
    figure.update_xaxes(title="Hours", row=2)
    return figure.update_layout(
        template="simple_white",
        width=960,
        height=560,
        margin={"t": 40, "r": 20},
        legend={"orientation": "h", "y": -0.14},
    )


def main() -> None:
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not chromium:
        sys.exit("The plot is drawn in a browser. Put chromium on PATH.")
    runs: Runs = {}
    for scenario, methods in METHODS.items():
        for method, changes in methods.items():
            print(f"{scenario}: {method}", file=sys.stderr)
            runs[scenario, method] = run(scenario, changes)
    PAGE.write_text(
        re.sub(r"(?m)^\| Scenario \| Method(.*\n)(\|.*\n)*", table(runs) + "\n", PAGE.read_text())
    )
    with sync_playwright() as driver:
        page = driver.chromium.launch(
            executable_path=chromium, args=["--disable-background-networking"]
        ).new_page()
        page.set_content(plot(runs).to_html(config={"staticPlot": True}))
        page.locator(".plot-container .svg-container").screenshot(
            path=PAGE.parent / "images" / "balancing.png"
        )
    print(table(runs))


if __name__ == "__main__":
    main()
