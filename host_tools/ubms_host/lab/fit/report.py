"""A fit in words and in plots."""

from html import escape

import numpy as np
from plotly import graph_objects as go
from plotly.subplots import make_subplots

from ubms_host.lab.fit.fitting import Fit, Trace

MOST_POINTS = 3000
_PAGE = """<!doctype html>
<html lang="en">
<head><meta charset="utf-8"><title>{title}</title></head>
<body style="font-family: sans-serif; max-width: 70em; margin: auto">
<h1>{title}</h1>
<pre style="white-space: pre-wrap">{words}</pre>
{plots}
</body>
</html>
"""


def lines(fit: Fit) -> list[str]:
    profile, slow = fit.profile, fit.found.slow
    ratings, model = profile.ratings, profile.model
    width = max(len(trace.test.path.name) for trace in fit.traces)
    table = [
        f"{trace.test.path.name:{width}}  {'dynamic' if trace.test.dynamic else 'steady':8}"
        f"{round(trace.test.celsius):4}  {100 * trace.test.soc[0]:5.0f}  "
        f"{trace.rms_mv:8.1f}  {trace.test.start}"
        for trace in fit.traces
    ]
    errors_mv = [trace.rms_mv for trace in fit.traces]
    return [
        f"{'File':{width}}  Kind       C  SoC %  Error mV  Start",
        *table,
        "",
        f"Capacity: {profile.capacity_ah:g} Ah, from the {slow.hours:.0f} h discharge "
        f"at {slow.celsius:.0f} C in {slow.test.path.name}.",
        f"Time constants: {', '.join(f'{seconds:g}' for seconds in model.time_constants_s)} s.",
        f"Voltage error: {np.median(errors_mv):.1f} mV RMS in the median test, from 5 to 95 % SoC.",
        f"Ratings: {ratings.empty_v:g} to {ratings.full_v:g} V, {ratings.max_charge_a:g} A in charge and "
        f"{ratings.max_discharge_a:g} A in discharge.",
        *(f"Note: {note}" for note in profile.notes),
    ]


def page(fit: Fit) -> str:
    """One file that needs no network."""
    figures = [_tables(fit), *map(_test, fit.traces)]
    plots = [figure.to_html(full_html=False, include_plotlyjs=k == 0) for k, figure in enumerate(figures)]
    title = escape(f"Fit of {fit.profile.name}")
    return _PAGE.format(title=title, words=escape("\n".join(lines(fit))), plots="\n".join(plots))


def _tables(fit: Fit) -> go.Figure:
    model = fit.profile.model
    figure = make_subplots(cols=2, subplot_titles=("Open-circuit voltage", "Series resistance in discharge"))
    figure.add_scatter(x=np.linspace(0, 100, len(model.ocv_v)), y=model.ocv_v, showlegend=False, row=1, col=1)
    for at in model.at:
        mohm = np.add(at.r_dis_mohm, np.array(at.r_knee_mohm) * model.knee_c / (model.knee_c + 1))
        name = f"{at.celsius:g} C{'' if at.measured else ', not measured'}"
        dash = "solid" if at.measured else "dot"
        figure.add_scatter(x=model.soc_pct, y=mohm, name=name, mode="lines", line_dash=dash, row=1, col=2)
    figure.update_xaxes(title="SoC, %").update_yaxes(title="V", col=1).update_yaxes(title="mOhm at 1C", col=2)
    return figure.update_layout(template="plotly_white", height=400)


def _test(trace: Trace) -> go.Figure:
    test = trace.test
    rows = np.unique(np.searchsorted(test.time_s, np.linspace(0, test.time_s[-1], MOST_POINTS)))
    hours, volts, model_v = (
        values[rows].astype(np.float32) for values in (test.time_s / 3600, test.volts, trace.model_v)
    )
    figure = make_subplots(rows=2, shared_xaxes=True, row_heights=[0.65, 0.35], vertical_spacing=0.04)
    for name, values, row in (
        ("Measured", volts, 1),
        ("Model", model_v, 1),
        ("Error", 1000 * (volts - model_v), 2),
    ):
        figure.add_scatter(x=hours, y=values, name=name, mode="lines", line_width=1, row=row, col=1)
    reach_mv = max(20, 5 * trace.rms_mv)
    figure.update_yaxes(title="V", row=1).update_yaxes(title="mV", range=[-reach_mv, reach_mv], row=2)
    title = escape(f"{test.path.name}: {trace.rms_mv:.1f} mV RMS")
    return figure.update_xaxes(title="Hours", row=2).update_layout(
        title=title, template="plotly_white", height=420
    )
