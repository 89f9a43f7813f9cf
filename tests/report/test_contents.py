import json
import re
import tracemalloc

import pytest

from ubms_host.replay.opening import open_replay
from ubms_host.replay.replay import Tick
from ubms_host.replay.report import Report

CELL = "lg-18650hg2"


def table(path, rows):
    lines = ["time_s,current_a,v1,v2,temp_c", *(",".join(map(str, row)) for row in rows)]
    path.write_text("\n".join(lines))
    return path


def figures(page):
    return json.loads(re.search(r'id="figures">(.*?)</script>', page.read_text("utf-8"))[1])


def series(page, key, name):
    return next(trace["y"] for trace in figures(page)[key]["data"] if trace.get("name") == name)


def words(page):
    return re.search(r"<body>(.*?)<script", page.read_text("utf-8"), re.DOTALL)[1]


def test_a_spike_of_one_tick_shows_after_the_spans_have_merged(report_of, tmp_path):
    rows = [(k / 10, -9 if k == 3001 else -1, 3.7, 3.456 if k == 4003 else 3.7, 25) for k in range(6000)]
    page = report_of(table(tmp_path / "log.csv", rows), cell=CELL)
    assert len(figures(page)["current"]["x"]) < 2500
    assert min(series(page, "current", "current, least")) == -9
    assert min(filter(None, series(page, "voltage", "all readings"))) == 3.456
    assert figures(page)["current"]["x"][-1] == pytest.approx(599.9 / 60)


def test_a_fault_is_told_with_what_led_to_it_and_when_it_ended(report_of, tmp_path):
    volts = [round(4.1 + 0.002 * k, 3) for k in range(100)] + [4.1] * 60
    page = report_of(
        table(tmp_path / "log.csv", [(k, 1, 4.1, v, 25) for k, v in enumerate(volts)]), cell=CELL
    )
    assert "cell_overvoltage tripped: cell 2, 4.252 V, limit 4.250 V</b> at 76.0 s" in words(page)
    assert "In the 76 s before, cell 2 went from 4.100 to 4.252 V" in words(page)
    assert "It ended 33.0 s later." in words(page)
    assert series(page, "incident-0", "cell 2") == volts[: 77 + 30]


def test_a_gap_is_shaded_and_no_line_crosses_it(report_of, tmp_path):
    rows = [(start + k, -1, 3.7, 3.7, 25) for start in (0, 7200) for k in range(30)]
    page = report_of(table(tmp_path / "log.csv", rows), cell=CELL)
    assert series(page, "voltage", "1: v1") == [3.7] * 30 + [None] + [3.7] * 30
    [shade] = figures(page)["voltage"]["layout"]["shapes"]
    assert (shade["x0"], shade["x1"]) == pytest.approx((29 / 60, 120))


def test_a_trip_just_after_a_gap_is_told_with_the_reading_before_the_gap(report_of, tmp_path):
    rows = [(start + k, 0, 3.7, volts, 25) for start, volts in ((0, 3.65), (7229, 4.3)) for k in range(30)]
    page = report_of(table(tmp_path / "log.csv", rows), cell=CELL)
    assert "a gap of 02:00:00, before which cell 2 read 3.650 V" in words(page)


def test_a_failed_reading_is_a_hole_and_not_a_value(report_of):
    steps = [
        {"do": "rest", "seconds": 3},
        {"do": "inject", "defect": "silent_monitors"},
        {"do": "rest", "seconds": 4},
    ]
    page = report_of({"steps": steps})
    for key, name in (("voltage", "cell 1"), ("temperature", "hottest")):
        assert [value is None for value in series(page, key, name)] == [False] * 4 + [True] * 4
    assert "before its reading failed" in words(page)


def test_a_board_that_never_read_anything_still_has_a_report(report_of, tmp_path):
    page = report_of(
        table(tmp_path / "log.csv", [(k, 0, 3.7, "", 25) for k in range(9)] + [(9, 0, "", 3.7, 25)]),
        cell=CELL,
    )
    assert "not read" in words(page)
    assert "cell_reading tripped" in words(page)


def test_the_bleeders_map_shows_the_cell_that_was_bled(report_of):
    changes = {
        "flyback.law": "off",
        "cells.soc_pct": [50, 50, 50, 56, 50, 50],
        "steps": [{"do": "rest", "minutes": 5}],
    }
    [bleed] = figures(report_of(changes))["bleed"]["data"]
    assert [row[-1] for row in bleed["z"]] == [0, 0, 0, 100, 0, 0]


def test_a_what_if_lists_the_decisions_that_change(report_of, tmp_path):
    board = tmp_path / "strict.toml"
    board.write_text(
        f'name = "strict"\n[pack]\ncell = "{CELL}"\ncells_per_module = 3\nmodules = 2\n'
        f"[limits]\ncharge_max_c = 20\n"
    )
    page = report_of({"steps": [{"do": "rest", "seconds": 10}]}, board=board)
    assert "charging is blocked, but was allowed" in words(page)
    assert "matches the recording" not in words(page)


@pytest.mark.slow
def test_ten_times_the_ticks_and_trips_take_the_same_memory(tmp_path):
    replay = open_replay(table(tmp_path / "log.csv", [(0, 1, 3.7, 4.3, 25), (1, 1, 3.7, 4.3, 25)]), cell=CELL)
    tripping = next(iter(replay))
    assert tripping.events
    report = Report(replay)
    tracemalloc.start()
    peaks = []
    for ticks in (range(2500), range(2500, 25_000)):
        for k in ticks:
            report.add(Tick(k / 10, tripping.sample, tripping.state, [] if k % 50 else tripping.events))
        peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
