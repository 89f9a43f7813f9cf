"""One run of `ubms design`: the weights, the certified gain and what it does, as text or as JSON."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ubms_host.config.balancing import Consensus
from ubms_host.config.files import validate
from ubms_host.errors import BadInput
from ubms_host.lab.design import cells, modules, response
from ubms_host.lab.design.graph import USUAL_DELAY_S, Graph
from ubms_host.lab.design.lmi import Certificate, Matrix

MAX_DELAY_S = 86_400


@dataclass(frozen=True)
class Plan:
    graph: Graph
    weighting: str
    weights: Matrix
    certificate: Certificate
    max_delay_s: float  # may be longer than the delay that the gain is fastest for
    response: response.Response

    def as_json(self) -> dict[str, Any]:
        return {
            "weights": (self.weights.round(12) + 0.0).tolist(),
            "max_delay_s": self.max_delay_s,
            "gain": self.certificate.gain,
            "design_delay_s": self.certificate.delay_s,
            "board_delay_s": self.graph.board_delay_s,
            "decay_per_s": self.certificate.rate_per_s,
            "margin": self.certificate.margin,
            **self.response._asdict(),
            "board_lines": None if self.graph.cell else self._board_lines(),
        }

    def as_text(self) -> str:
        graph, certificate, run = self.graph, self.certificate, self.response
        facts = {
            "Largest certified delay": f"{self.max_delay_s:g} s",
            "Gain": f"K = {certificate.gain}" if graph.cell else f"{certificate.gain:g} a second",
            "Fastest for a delay of": f"{certificate.delay_s:g} s",
            "The board's own delay": f"{graph.board_delay_s:g} s" if graph.board_delay_s else "",
            "Certified rate of decay": f"{certificate.rate_per_s:.3g} a second",
            "Checked by eigenvalues": f"the least is {certificate.margin:.2g}, and all must be above 0",
            "Settling time, to 2 %": f"{_time(run.settling_s)}, simulated with a varying delay",
            "Cells agree, to 2 %": _time(run.agreement_s) if graph.cell else "",
            "Total input": f"{run.total_input:.4g} A s" if graph.cell else "",
        }
        kind = "cells" if graph.cell else "modules"
        lines = [f"{graph.name}: {len(self.weights)} {kind}, {self.weighting} weights", ""]
        lines += [f"{name:<25}{value}" for name, value in facts.items() if value]
        if graph.cell:
            lines += ["", "Weights", *("".join(f"{value + 0:7.2f}" for value in row) for row in self.weights)]
            return "\n".join([*lines, "", "This is the paper's model. For a board's lines, give the board."])
        lines += [
            "",
            "These figures hold until the equalizers saturate. A real ring is one-way and slow,",
            "so a large spread takes far longer, and the certificate does not cover that stretch.",
            *filter(None, [graph.note]),
            "",
            'Put this in the board file, and law = "consensus" in its [flyback] table:',
            "",
            self._board_lines(),
        ]
        return "\n".join(lines)

    def _board_lines(self) -> str:
        rows = (", ".join(f"{weight:g}" for weight in row) for row in _board_weights(self.weights))
        return "\n".join(
            [
                "[consensus]",
                f"gain_per_s = {self.certificate.gain}",
                f"max_delay_s = {self.max_delay_s}",
                "weights = [",
                *(f"    [{row}]," for row in rows),
                "]",
            ]
        )


def make_plan(graph: Graph, weighting: str, delay_s: float | None, report: Callable[[float], None]) -> Plan:
    if delay_s is not None and not cells.MIN_DELAY_S <= delay_s <= MAX_DELAY_S:
        raise BadInput(
            f"--delay {delay_s:g} cannot be met. Give {cells.MIN_DELAY_S} to {MAX_DELAY_S} seconds."
        )
    try:
        plan = (_for_cells if graph.cell else _for_modules)(graph, weighting, delay_s, report)
    except BadInput as error:
        raise BadInput(f"{graph.name}: {error}") from error
    report(1)
    return plan


def _for_cells(graph: Graph, weighting: str, delay_s: float | None, report: Callable[[float], None]) -> Plan:
    assert graph.cell
    weights, model = graph.weights(weighting), cells.model_of(graph.cell)
    certificate = cells.design(model, weights, delay_s, report)
    assert isinstance(certificate.gain, list)
    run = response.of_cells(model, weights, certificate.gain, certificate.delay_s)
    return Plan(graph, weighting, weights, certificate, certificate.delay_s, run)


def _for_modules(
    graph: Graph, weighting: str, delay_s: float | None, report: Callable[[float], None]
) -> Plan:
    if delay_s and graph.board_delay_s and delay_s < graph.board_delay_s:
        raise BadInput(
            f"--delay {delay_s:g} cannot be met: the board's own delay is {graph.board_delay_s:g} s "
            "(two ticks and two estimates). Give at least that, or shorten its estimate_s."
        )
    weights = graph.weights(weighting)
    printed = _board_weights(weights)
    table = {"gain_per_s": modules.GAIN_STEP, "max_delay_s": 1, "weights": printed}
    validate(Consensus, table, "a board cannot hold this graph")
    # What is certified is what the firmware will keep of the printed weights.
    kept = np.round(np.array(printed) / modules.WEIGHT_STEP) * modules.WEIGHT_STEP
    kept -= np.diag(kept.sum(axis=1))
    designer = modules.Designer(kept, report)
    certificate = designer.fastest(delay_s or graph.board_delay_s or USUAL_DELAY_S)
    assert isinstance(certificate.gain, float)
    longest_s = delay_s or max(designer.longest_delay_s(certificate.gain), certificate.delay_s)
    run = response.of_modules(kept, certificate.gain, certificate.delay_s)
    return Plan(graph, weighting, weights, certificate, longest_s, run)


def _board_weights(weights: Matrix) -> list[list[float]]:
    return [[round(weight, 4) if weight > 0 else 0 for weight in row] for row in weights.tolist()]


def _time(seconds: float | None) -> str:
    return (
        "longer than the simulation"
        if seconds is None
        else f"{seconds:.4g} s"
        if seconds < 1000
        else f"{seconds:.0f} s"
    )
