import csv
import math

import pytest

from ubms.sample import HELD
from ubms_host import open_replay

HEADER = "time_s,current_a,voltage_v,temp_c\n"


def table(tmp_path, rows):
    (tmp_path / "in.csv").write_text(HEADER + "".join(",".join(map(str, row)) + "\n" for row in rows))
    return tmp_path / "in.csv"


def read(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_slow_rows_are_crossed_a_second_at_a_time_with_their_charge_counted_exactly(tmp_path):
    path = table(tmp_path, [(60 * k, -0.1234 if k else 0, 3.8 - k / 1000, 25) for k in range(11)])
    ticks = [
        (tick.sample.charge_mc, tick.sample.flags & HELD) for tick in open_replay(path, cell="lg-18650hg2")
    ]
    assert len(ticks) == 601 and sum(not held for _, held in ticks) == 11
    assert sum(charge for charge, _ in ticks) == round(-123.4 * 600)


def test_a_gap_is_marked_and_counts_no_charge(ubms, tmp_path):
    path = table(tmp_path, [(k + 1800 * (k > 9), -1, 3.7, 25) for k in range(20)])
    assert sum(tick.sample.charge_mc for tick in open_replay(path, cell="lg-18650hg2")) == -18_000
    _, out, _ = ubms("replay", path, "--cell", "lg-18650hg2", "--csv", tmp_path / "out.csv")
    assert "no rows for 00:30:01" in out and len(read(tmp_path / "out.csv")) == 20


def test_a_table_reports_its_progress_to_the_end(tmp_path):
    path, done = table(tmp_path, [(k, -1, 3.7, 25) for k in range(1001)]), []
    open_replay(path, cell="lg-18650hg2", progress=done.append).run()
    assert done == sorted(done) and done[0] < 0.01 and done[-1] == 1


def test_a_fault_in_a_table_is_reported_and_the_status_stays_0(ubms, tmp_path):
    path = table(tmp_path, [(k, 1, 3.9, -5) for k in range(20)])
    status, out, _ = ubms("replay", path, "--cell", "lg-18650hg2", "--csv", tmp_path / "out.csv")
    last = read(tmp_path / "out.csv")[-1]
    assert status == 0 and "charge_cold tripped: sensor 1, -5.0 C" in out
    assert (last["faults"], float(last["charge_limit_a"]), float(last["current_a"])) == ("charge_cold", 0, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "Add --cell"),
        (("--cell", "nothing"), "nothing: no such"),
        (("--cell", "lg-18650hg2", "--soc", "101"), "from 0 to 100"),
        (("--cell", "lg-18650hg2", "--capacity", "0"), "--capacity"),
        (("--board", "pico-6s"), "it has 1 cell, and pico-6s has 6"),
    ],
)
def test_bad_arguments_are_named(ubms, tmp_path, arguments, message):
    status, _, error = ubms("replay", table(tmp_path, [(k, 0, 3.7, 25) for k in range(3)]), *arguments)
    assert status == 2 and message in error


def test_a_failed_replay_leaves_the_old_output(ubms, tmp_path):
    (tmp_path / "out.csv").write_text("mine")
    path = table(tmp_path, [(k, 5000 * (k > 5), 3.7, 25) for k in range(9)])
    assert ubms("replay", path, "--cell", "lg-18650hg2", "--csv", tmp_path / "out.csv")[0] == 2
    assert (tmp_path / "out.csv").read_text() == "mine"


@pytest.mark.parametrize("guess", [30, 90])
def test_a_guess_30_points_wrong_is_forgotten_on_a_real_drive_cycle(ubms, data, tmp_path, guess):
    rows = read(data / "cells" / "lg-18650hg2" / "us06_25C.csv")
    truth = {float(row["time_s"]): 100 * (1 + float(row["ah"]) / 2.778) for row in rows}
    start_s = next(time_s for time_s, soc in truth.items() if soc <= 60)
    given = [list(row.values())[:4] for row in rows if float(row["time_s"]) >= start_s]
    ubms(
        "replay",
        table(tmp_path, given),
        "--cell",
        "lg-18650hg2",
        "--soc",
        guess,
        "--csv",
        tmp_path / "out.csv",
    )
    estimates = {float(row["time_s"]): row["soc_pct"] for row in read(tmp_path / "out.csv")}
    errors = [float(estimates[time_s]) - soc for time_s, soc in truth.items() if time_s >= start_s + 600]
    assert math.hypot(*errors) / math.sqrt(len(errors)) <= 2 and max(map(abs, errors)) <= 4


@pytest.mark.slow
def test_the_two_leaking_cells_of_a_real_pack_are_named_and_no_other(ubms, data):
    status, out, _ = ubms("replay", data / "packs" / "lfp_252s_rest_day.csv", "--cell", "a123-26650")
    named = [
        line.split("cell_falling latched: ")[1][:8]
        for line in out.splitlines()
        if "cell_falling latched" in line
    ]
    assert status == 0 and sorted(named) == ["cell 112", "cell 116"]
