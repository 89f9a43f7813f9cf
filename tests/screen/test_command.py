import csv

import numpy as np
import pytest

from ubms_host.sim.scenario import load_scenario

HEADER = "cell,current_before_a,current_after_a,voltage_before_v,voltage_after_v"
EDGES = [(0, -1), (-1, 0), (0, 3), (3, 0)]
MOHM = {"a": 20, "b": 24, "c": 24.2, "d": 24.4, "e": 24.6, "f": 27, "g": 30, "h": 22}


def edge_table(mohm=MOHM, edges=EDGES):
    rows = (
        f"{name},{before},{after},{3.6 + before * r / 1000:.5f},{3.6 + after * r / 1000:.5f}\n"
        for name, r in mohm.items()
        for before, after in edges
    )
    return f"{HEADER}\n{''.join(rows)}"


def series(*mohm, prefix=""):
    """Rows of time, current and each cell's voltage. The current is noisy, and one edge takes two rows."""
    amps = np.array([0, 0, -1, -1, 0, 0, 1.2, 3, 3, 0, 0]) + np.random.default_rng(0).normal(0, 0.002, 11)
    return "".join(
        f"{prefix}{time},{current:.4f},{','.join(f'{3.6 + current * r / 1000:.6f}' for r in mohm)}\n"
        for time, current in enumerate(amps)
    )


@pytest.fixture
def screen(ubms, tmp_path):
    """Screen files given as name=text. Gives the rows of the CSV by cell, and all that was printed."""

    def run(*options, **files):
        paths = [tmp_path / f"{name}.csv" for name in files]
        for path, text in zip(paths, files.values(), strict=True):
            path.write_text(text)
        status, output, errors = ubms("screen", *paths, *options, "--csv", tmp_path / "out.txt")
        if status:
            assert status == 2
            return None, errors
        with (tmp_path / "out.txt").open(newline="") as file:
            return {row["cell"]: row for row in csv.DictReader(file)}, output

    return run


def picked(rows):
    return [name for name, row in rows.items() if row["picked"] == "1"]


def test_the_cells_most_alike_are_picked_dealt_and_drawn(screen):
    rows, output = screen("--pick", 4, "--modules", 2, cells=edge_table())
    assert list(rows["a"]) == ["cell", "class", "score", "rank", "picked", "module"]
    assert {name: rows[name]["module"] for name in picked(rows)} == {"b": "1", "c": "2", "d": "2", "e": "1"}
    assert output.count("48.600 mOhm in all") == 2
    assert "|####" in output
    assert output.splitlines()[-2].split()[-2:] == ["0.2236", f"{np.std(list(MOHM.values())):.4f}"]


def test_the_fuzzy_method_picks_from_the_top_of_low(screen):
    assert picked(screen("--pick", 2, "--method", "fuzzy", cells=edge_table())[0]) == ["f", "g"]


FORMS = {
    "a file a cell": {name: "time_s,current_a,voltage_v\n" + series(r) for name, r in MOHM.items()},
    "a pack": {
        "pack": "time_s,current_a," + ",".join(f"v{n}" for n in range(1, 9)) + "\n" + series(*MOHM.values())
    },
    "cells one below another": {
        "all": "cell,time_s,current_a,voltage_v\n"
        + "".join(series(r, prefix=f"{name},") for name, r in MOHM.items())
    },
    "a German spreadsheet": {"cells": "Batch 3\n" + edge_table().upper().replace(",", ";").replace(".", ",")},
    "rows in any order": {
        "cells": "\n".join([HEADER, *sorted(edge_table().split()[1:], key=lambda row: (row[0], row[-3:]))])
    },
    "a line of totals": {"cells": edge_table() + "Total,16,17,115.2,115.3\n"},
    "the other sign": {"cells": edge_table({name: -r for name, r in MOHM.items()})},
    "two batches with the same names": {
        "x": edge_table(dict(zip("1234", list(MOHM.values())[:4], strict=True))),
        "y": edge_table(dict(zip("1234", list(MOHM.values())[4:], strict=True))),
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_test_gives_the_same_scores(screen, form):
    rows, output = screen("--pick", 4, **FORMS[form])
    expected = [(r - 20) / 10 for r in MOHM.values()]
    assert [float(row["score"]) for row in rows.values()] == pytest.approx(expected, abs=0.001)
    assert [row["picked"] for row in rows.values()] == list("01111000")
    assert "on 4 edges" in output


@pytest.mark.parametrize(
    ("bad", "why"),
    [
        (edge_table({"x": 24}, EDGES[:3]), "missing edge 4 (3 A to 0 A)"),
        (edge_table({"x": 24}).replace(",3.57600\n", ",\n"), "missing edge 1"),
        (edge_table({"x": 24}).replace(",3.57600\n", ",oops\n"), "line 34: 'oops'"),
        (edge_table({"x": -24}), "negative resistance at edge 1"),
        (edge_table({"x": 0}), "no change of voltage"),
        (edge_table({"x": 2400}), "wild value at edge 1 (0 A to -1 A): 2400 mOhm"),
        (edge_table({"x": 70}), "wild value"),
        (edge_table({"x": 0.5}), "wild value"),
    ],
)
def test_a_bad_cell_is_named_and_set_aside_and_changes_no_other(screen, bad, why):
    clean, _ = screen("--pick", 4, cells=edge_table())
    rows, output = screen("--pick", 4, cells=edge_table() + bad.removeprefix(f"{HEADER}\n"))
    assert f"Set aside x: {why}" in output
    assert list(rows.pop("x").values()) == ["x", "Set aside", "", "", "0", ""]
    assert rows == clean


def test_capacities_count_from_a_column_or_from_a_file_of_their_own(screen):
    capacity = dict.fromkeys(MOHM, 3.0) | {"c": 2.4}
    column = [f"{HEADER},capacity_ah", *(f"{row},{capacity[row[0]]}" for row in edge_table().split()[1:])]
    own = "Cell,Capacity (mAh)\n" + "".join(f"{name},{ah * 1000:.0f}\n" for name, ah in capacity.items())
    assert picked(screen("--pick", 3, cells="\n".join(column))[0]) == ["b", "d", "e"]
    assert picked(screen("--pick", 3, cells=edge_table(), sizes=own)[0]) == ["b", "d", "e"]


def test_identical_cells_are_all_low_and_any_will_do(screen):
    rows, output = screen("--pick", 2, "--modules", 2, cells=edge_table(dict.fromkeys("abc", 25)))
    assert {(row["class"], row["score"]) for row in rows.values()} == {("Low", "0.0")}
    assert (len(picked(rows)), "the same resistances" in output) == (2, True)


def test_a_test_at_one_current_says_which_groups_are_empty(screen):
    rows, output = screen("--pick", 4, cells=edge_table(edges=EDGES[:2]))
    assert picked(rows) == list("bcde")
    assert "No edge has the load applied at high current or removed at high current" in output


def test_names_stay_text_in_the_terminal_and_in_csv(screen):
    rows, output = screen("--pick", 1, cells=edge_table({"=1+1": 20, "[red]x": 21, "\x1b[2J": 22}))
    assert list(rows) == ["'=1+1", "[red]x", "\x1b[2J"]
    assert "[red]x" in output
    assert "\x1b" not in output


@pytest.mark.parametrize(
    ("options", "text", "cause"),
    [
        (("--pick", 9), edge_table(), "--pick 9 is more than the 8 usable cells"),
        (("--pick", 5, "--modules", 2), edge_table(), "5 cells do not make 2 equal modules"),
        (("--pick", 1), edge_table({"a": 0}), "Set aside: 1, such as 'a' (no change of voltage"),
        (("--pick", 1), edge_table().replace("voltage_after_v", "x"), "needs a voltage_after_v column"),
        (("--pick", 1), "time_s,current_a,voltage_v\n0,0,3.7\n1,0,3.7\n", "no current edges"),
        (("--pick", 1), "cell,capacity_ah\na,3\n", "no current edges"),
        (("--pick", 1), HEADER, "no rows of numbers"),
        (
            ("--pick", 1),
            "time_s,current_a,voltage_v\n" + "".join(f"{n},{n % 2},3.7\n" for n in range(600)),
            "not a drive cycle",
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else None,
)
def test_what_cannot_be_screened_is_explained(screen, options, text, cause):
    rows, errors = screen(*options, cells=text)
    assert rows is None
    assert "cells.csv" in errors
    assert cause in errors


def test_the_input_is_never_overwritten(ubms, tmp_path):
    (path := tmp_path / "cells.csv").write_text(edge_table())
    assert ubms("screen", path, "--pick", 2, "--csv", path)[0] == 2
    assert path.read_text() == edge_table()


@pytest.mark.parametrize(
    ("name", "papers", "neighbours"), [("lfp_35ah", 0.066, 0.027), ("lmo_10ah", 1.236, 0.078)]
)
def test_on_real_cells_each_method_has_the_spread_found_independently(screen, data, name, papers, neighbours):
    text = (data / f"screening/{name}.csv").read_text()
    mohm = {}
    for cell, *values in csv.reader(text.splitlines()[1:]):
        before_a, after_a, before_v, after_v = map(float, values)
        mohm.setdefault(cell, []).append(1000 * (after_v - before_v) / (after_a - before_a))

    def spread(method):
        rows, _ = screen("--pick", 12, "--method", method, cells=text)
        return round(np.std([mohm[cell] for cell in picked(rows)], axis=0).mean(), 3)

    assert spread("fuzzy") == papers
    assert spread("tightest") <= neighbours


@pytest.mark.slow
def test_a_recorded_pulse_test_screens_its_weak_cells_out(ubms, tmp_path):
    scenario = load_scenario("pulse-test")
    weak = {str(odd.cell) for odd in scenario.file.cells.odd}
    ubms("sim", "pulse-test", "--record", tmp_path / "test.ubms")
    sound = scenario.board.pack.cells - len(weak)
    assert ubms("screen", tmp_path / "test.ubms", "--pick", sound, "--csv", tmp_path / "out.csv")[0] == 0
    with (tmp_path / "out.csv").open(newline="") as file:
        assert {row["cell"] for row in csv.DictReader(file) if row["picked"] == "0"} == weak != set()
