"""Expected values are the paper's: its equations (3) and (4), its example 1 and its table 1."""

import json

import numpy as np
import pytest

from ubms_host.lab.design import cells, response
from ubms_host.lab.design.graph import load_graph

G = [[-2, 1, 0, 1, 0], [1, -2, 0, 0, 1], [0, 0, -2, 1, 1], [1, 0, 1, -2, 0], [1, 1, 1, 0, -3]]
G_C = [
    [-1, 0.46, 0, 0.54, 0],
    [0.4, -1, 0, 0, 0.6],
    [0, 0, -1, 0.36, 0.64],
    [0.45, 0, 0.55, -1, 0],
    [0.31, 0.31, 0.38, 0, -1],
]
A = np.diag([0, -1 / (2.8325e-4 * 21.647), -1 / (41.962e-4 * 56.673)])
B = np.array([1 / 21.647, 1 / 21.647, 1 / 56.673])
C = np.array([[1, -1, -1], [0, 1, 0], [0, 0, 1]])
PRINTED_GAIN = [-3.4753, 42.4434, -3.4585]


def largest_errors(weights, gain, delays_s, step_s=0.004):
    """Euler's method on the paper's equation (2), with a delay for each step."""
    errors = [np.outer(np.linspace(0.1, 0.5, 5), [1, 0, 0])]
    for delay_s in delays_s:
        now, then = errors[-1], errors[max(len(errors) - 1 - int(delay_s / step_s), 0)]
        errors.append(now + step_s * (now @ A + weights @ now - np.outer(then @ C.T @ gain, B)))
    return np.abs(errors)[:, :, 0].max(axis=1)


@pytest.mark.parametrize(("weighting", "expected"), [("unit", G), ("betweenness", G_C)])
def test_the_weights_are_the_papers(weighting, expected):
    assert load_graph("five-cell").weights(weighting).round(2).tolist() == expected


@pytest.mark.slow
@pytest.mark.parametrize(("weighting", "papers_s"), [("unit", 0.3452), ("betweenness", 0.3489)])
def test_the_largest_delay_is_the_papers_and_its_gain_converges(ubms, weighting, papers_s):
    status, output, errors = ubms("design", "five-cell", "--weights", weighting, "--json")
    plan = json.loads(output)
    assert (status, "100 %" in errors) == (0, True)
    assert plan["max_delay_s"] == pytest.approx(papers_s, rel=0.03)
    assert (plan["max_delay_s"] > 0.349) == (weighting == "betweenness")
    assert plan["margin"] > 0

    times_s = np.arange(0, 1.5 * plan["settling_s"], 0.004)
    jumping = np.random.default_rng(0).choice([0, 0.5, 1], len(times_s) // 50 + 1).repeat(50)
    for shares in (jumping, times_s / plan["max_delay_s"] % 1, np.ones_like(times_s)):
        errors = largest_errors(np.array(plan["weights"]), plan["gain"], shares * plan["max_delay_s"])
        assert errors[-1] < 0.02 * errors[0]


def test_the_simulation_agrees_with_eulers_method_and_the_printed_gain_has_the_wrong_sign():
    model, weights = cells.model_of(load_graph("five-cell").cell), np.array(G, dtype=float)
    gain = [-value for value in PRINTED_GAIN]
    times_s = np.arange(0, 30, 0.004)
    errors = largest_errors(weights, gain, [0.3452 * response.swinging(t / 0.3452) for t in times_s])
    settled_s = 0.004 * np.flatnonzero(errors > 0.02 * errors[0])[-1]

    assert response.of_cells(model, weights, gain, 0.3452).settling_s == pytest.approx(settled_s, rel=0.02)
    assert response.of_cells(model, weights, PRINTED_GAIN, 0.3452).settling_s is None


@pytest.mark.slow
def test_a_delay_that_cannot_be_met_is_explained(ubms):
    status, output, errors = ubms("design", "five-cell", "--delay", 1)
    assert (status, output) == (2, "")
    assert "for a delay of 1 s: the condition holds up to 0.34" in errors
