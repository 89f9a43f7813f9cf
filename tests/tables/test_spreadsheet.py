import csv

import pytest

from ubms_host.replay.spreadsheet import spreadsheet


def saved(tmp_path, values):
    with spreadsheet(tmp_path / "out.csv", ["name"]) as sheet:
        sheet.write(values)
    with (tmp_path / "out.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))[1]


@pytest.mark.parametrize("text", ["=1+1", "+1", "-A1", "@SUM(A1)", " =1", "\t1", "\r=1"])
def test_text_that_could_start_a_formula_stays_text(tmp_path, text):
    assert saved(tmp_path, [text]) == ["'" + text]


def test_numbers_and_other_text_are_written_as_they_are(tmp_path):
    assert saved(tmp_path, [-1.5, None, 'a "b",\nc=é']) == ["-1.5", "", 'a "b",\nc=é']
