"""`ubms design`"""

import json
from enum import StrEnum
from typing import Annotated

import typer

from ubms_host.cli.progress import progress


class Weighting(StrEnum):
    UNIT = "unit"
    BETWEENNESS = "betweenness"


def design(
    graph: Annotated[
        str, typer.Argument(metavar="GRAPH", help="A board, a scenario, a graph file, or five-cell.")
    ],
    weights: Annotated[Weighting, typer.Option(help="How the graph's links are weighted.")] = Weighting.UNIT,
    delay: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Give the fastest gain for this delay."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Design a consensus gain, and certify its delay."""
    from ubms_host.lab.design.graph import load_graph
    from ubms_host.lab.design.plan import make_plan

    loaded = load_graph(graph)
    with progress("Solving") as report:
        plan = make_plan(loaded, weights.value, delay, report)
    print(json.dumps(plan.as_json()) if as_json else plan.as_text())
