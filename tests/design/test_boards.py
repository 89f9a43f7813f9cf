import json
import math
import re
import tomllib

import numpy as np
import pytest

from ubms_host import shipped
from ubms_host.config.board import load_board
from ubms_host.lab.design.graph import load_graph
from ubms_host.lab.design.modules import Designer

STEPS_A_DELAY = 50


def spreads(table, gain_factor, share, delays):
    """Euler's method on the law as a board file states it, over that many of the longest delay."""
    weights = np.array(table["weights"])
    law = np.eye(len(weights)) + np.diag(weights.sum(axis=1)) - weights
    step = gain_factor * table["gain_per_s"] * table["max_delay_s"] / STEPS_A_DELAY
    errors = [np.random.default_rng(1).normal(size=len(weights))]
    for now in range(delays * STEPS_A_DELAY):
        flows = -law @ errors[max(now - share(now), 0)]
        errors.append(errors[-1] + step * (flows - flows.mean()))
    return np.ptp(errors, axis=1) / np.ptp(errors[0])


@pytest.mark.slow
def test_the_rings_certified_gain_is_stable_and_fastest_and_one_far_above_is_not(ubms):
    plan = json.loads(ubms("design", "ring-14", "--delay", 120, "--json")[1])
    table = tomllib.loads(plan["board_lines"])["consensus"]
    assert (table["max_delay_s"], table["gain_per_s"], len(table["weights"])) == (120, plan["gain"], 14)

    def longest(now):
        return STEPS_A_DELAY

    def slowest(gain_factor):
        return max(spreads(table, gain_factor, share, 40)[-STEPS_A_DELAY:].max() for share in shares)

    shares = (longest, lambda now: now % STEPS_A_DELAY, lambda now: 0)
    assert slowest(1) < 3 * math.exp(-plan["decay_per_s"] * 39 * 120) < 0.001
    assert slowest(1) < min(slowest(0.7), slowest(1.4))
    assert spreads(table, 3, longest, 40)[-1] > 100


def test_the_certificate_lies_just_inside_the_known_limit_for_a_varying_delay():
    """de/dt = -a e(t - h(t)) is stable for every h(t) <= H exactly when a H < 3/2 (Myshkis)."""
    pair = np.array([[-1.0, 1], [1, -1]])  # its one mode has a = 3 k
    assert 1.3 < 3 * Designer(pair).longest_delay_s(1) < 1.5


def test_a_complex_mode_is_not_certified_past_its_limit_for_a_steady_delay():
    one_way = np.roll(np.eye(3), 1, axis=1) - np.eye(3)
    mode = complex(2.5, math.sqrt(3) / 2)
    limit_s = (math.pi / 2 - np.angle(mode)) / abs(mode)
    assert 0.7 * limit_s < Designer(one_way).longest_delay_s(1) < limit_s


@pytest.mark.slow
def test_the_printed_lines_mend_a_board_whose_certificate_is_too_short(ubms, tmp_path):
    text = (shipped.BOARDS / "pico-6s/board.toml").read_text()
    text = re.sub(r"(?ms)^\[consensus\].*?(?=^\[[a-z]|\Z)", "", re.sub(r"(?m)^estimate_s.*", "", text))
    board = tmp_path / "board.toml"
    board.write_text(
        f"estimate_s = 30\n{text}\n"
        "[consensus]\ngain_per_s = 0.05\nmax_delay_s = 5\nweights = [[0, 1], [1, 0]]"
    )

    status, output, _ = ubms("design", board)
    board.write_text(f"estimate_s = 30\n{text}\n{output[output.index('[consensus]') :]}")

    assert status == 0
    assert "The board's own delay    60.2 s" in output
    assert load_board(board, overrides={"flyback.law": "consensus"}).consensus.max_delay_s > 60.2


@pytest.mark.parametrize(
    ("graph", "options", "cause"),
    [
        ("links = [[1, 2], [3, 4]]", (), "cannot agree. No link lets nodes 1, 2 hear nodes 3, 4"),
        ("nodes = 3\nlinks = [[1, 2]]", (), "Add one, such as [1, 3]"),
        ("directed = true\nlinks = [[1, 2], [1, 3]]", (), "cannot agree"),
        ("links = [[1, 1]]", (), "joins a node to itself"),
        ("links = [[0, 1]]", (), "links[1][1]"),
        ("link = [[1, 2]]", (), "Did you mean links?"),
        ("version = 2", (), "Upgrade ubms"),
        (f"links = {[[1, other] for other in range(2, 40)]}", (), "a board cannot hold this graph"),
        ("pyboard-16s", (), "its one module"),
        ("six-cell", (), "no such graph, board or scenario"),
        ("pico-6s", ("--delay", 1), "the board's own delay is 2.2 s"),
        ("five-cell", ("--delay", "nan"), "cannot be met"),
        ("five-cell", ("--delay", 0), "cannot be met"),
    ],
)
def test_what_cannot_be_designed_is_explained(ubms, tmp_path, graph, options, cause):
    if "=" in graph:
        (tmp_path / "graph.toml").write_text(graph)
        graph = tmp_path / "graph.toml"
    status, output, errors = ubms("design", graph, *options)
    assert (status, output) == (2, "")
    assert cause in errors


def test_a_graph_file_of_version_1_opens_also_as_windows_saves_it(tmp_path):
    sample = shipped.BOARDS.parent / "tests/samples/graph-v1.toml"
    (tmp_path / "graph.toml").write_text(sample.read_text(), encoding="utf-16", newline="\r\n")
    # Of the six pairs of a chain of four, three use an end link and four the middle one.
    expected = [[-1, 1, 0, 0], [3 / 7, -1, 4 / 7, 0], [0, 4 / 7, -1, 3 / 7], [0, 0, 1, -1]]
    for path in (sample, tmp_path / "graph.toml"):
        assert load_graph(str(path)).weights("betweenness") == pytest.approx(np.array(expected))
