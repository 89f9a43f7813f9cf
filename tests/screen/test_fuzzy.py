"""Every expected value is worked out from the paper's equations (2) to (6) and its table II."""

import numpy as np
import pytest

from ubms_host.lab.screen import fuzzy


@pytest.mark.parametrize(
    ("x", "expected"),
    [
        (0, (1, 0, 0)),
        (0.2, (1, 0, 0)),
        (0.25, (0.75, 0.25, 0)),
        (0.3, (0.5, 0.5, 0)),
        (0.4, (0, 1, 0)),
        (0.6, (0, 1, 0)),
        (0.72, (0, 0.4, 0.6)),
        (0.8, (0, 0, 1)),
        (1, (0, 0, 1)),
    ],
)
def test_the_memberships_follow_the_three_trapezoids(x, expected):
    assert fuzzy.memberships(x) == pytest.approx(expected)


RULES = {
    "Low": ["400", "040", "004"],
    "Middle": ["310", "301", "130", "031", "103", "013"],
    "High": ["220", "202", "022", "211", "121", "112"],
}


@pytest.mark.parametrize(("kind", "counts"), [(kind, case) for kind in RULES for case in RULES[kind]])
def test_each_of_the_fifteen_rules_gives_its_class(kind, counts):
    xs = [x for x, count in zip((0.1, 0.5, 0.9), counts, strict=True) for _ in range(int(count))]
    assert fuzzy.judge(xs)[0] == kind


def test_the_score_weighs_each_group_by_its_largest_membership():
    # W = 0.75, 1, 0.6 and 1, so (0.1875 + 0.5 + 0.432 + 0.9) / 3.35.
    assert fuzzy.judge([0.25, 0.5, 0.72, 0.9]) == ("High", pytest.approx(0.602836, abs=1e-6))


def test_edges_are_grouped_by_load_and_level_whatever_their_sign():
    edges = [(0, 1), (1, 0), (0, -1.02), (0, 3), (-3, 0), (1, 3)]
    assert fuzzy.group_of_edges(np.array(edges, dtype=float)) == [0, 2, 0, 1, 3, 1]


def test_cells_rank_by_falling_score_within_their_class():
    mohm = np.array([[10, 10, 10, 10], [20, 20, 20, 20], [11, 11, 11, 19], [15, 15, 15, 15.0]])
    grades = fuzzy.grades(mohm, [0, 1, 2, 3])
    assert grades == [("Low", 0, 3), ("Low", 1, 1), ("Middle", pytest.approx(0.3), 1), ("Low", 0.5, 2)]
    assert fuzzy.in_order(grades) == [1, 3, 0, 2]
