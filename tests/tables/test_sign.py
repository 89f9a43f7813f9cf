import pytest

from ubms_host.errors import BadInput

# A rest, a charge at 1 A, a rest and a discharge at 2 A, through 50 mOhm.
AMPS = [0, 1, 1, 1, 0, -2, -2, -2, 0]
VOLTS = [3.70, 3.75, 3.76, 3.77, 3.72, 3.62, 3.60, 3.58, 3.68]
STATES = ["Rest", *["CC Chg"] * 3, "Rest", *["CC DChg"] * 3, "Rest"]


def log(amps, volts=VOLTS, current="Current (A)", **more):
    rows = zip(range(0, 60 * len(amps), 60), amps, volts, *more.values(), strict=True)
    header = ["Time (s)", current, "Voltage (V)", *more]
    return "".join(",".join(map(str, row)) + "\n" for row in [header, *rows])


def currents(table):
    return [row.current_a for row in table.rows()]


@pytest.mark.parametrize(("factor", "told"), [(1, "when charging"), (-1, "when discharging")])
def test_the_voltage_at_current_steps_shows_the_sign(table, factor, told):
    opened = table(log([factor * amps for amps in AMPS]))
    assert currents(opened) == AMPS
    assert f"positive {told} (from the voltage at 4 current steps)" in opened.assumed


def test_a_steady_current_that_lowers_the_voltage_is_a_discharge(table):
    assert currents(table(log([2, 2, 2], [3.9, 3.88, 3.86]))) == [-2, -2, -2]


def test_a_current_with_no_sign_takes_it_from_the_state_column(table):
    assert currents(table(log(list(map(abs, AMPS)), Status=STATES))) == AMPS


def test_a_current_with_no_sign_takes_it_from_the_counters_which_may_restart(table):
    counters = {
        "Charge_Capacity(mAh)": [0, 17, 33, 50, 50, 0, 0, 0, 0],
        "Discharge_Capacity(mAh)": [0] * 5 + [33, 67, 100, 100],
    }
    opened = table(log(list(map(abs, AMPS)), **counters))
    assert currents(opened) == AMPS
    assert [row.ah for row in opened.rows()][-1] == pytest.approx(0.05 - 0.1)


def test_a_counter_with_no_sign_is_not_passed_on(table):
    opened = table(log(AMPS, **{"Amp-hr": [0, 0.017, 0.033, 0.05, 0, 0.033, 0.067, 0.1, 0]}))
    assert {row.ah for row in opened.rows()} == {None}


def test_separate_charge_and_discharge_currents_are_joined(table):
    out = {"Discharge Current (A)": [max(-amps, 0) for amps in AMPS]}
    assert currents(table(log([max(amps, 0) for amps in AMPS], current="Charge Current (A)", **out))) == AMPS


def test_a_current_with_no_sign_and_no_state_is_refused(table):
    with pytest.raises(BadInput, match="one sign while the cell both charges and discharges"):
        table(log(list(map(abs, AMPS))))


def test_a_sign_that_nothing_shows_is_refused_until_it_is_given(table):
    flat = log([2, 2, 2], [3.3, 3.3, 3.3])
    with pytest.raises(BadInput, match=r"which sign.*positive=charge"):
        table(flat)
    assert currents(table(flat, "positive=discharge")) == [-2, -2, -2]


def test_the_projects_own_heading_is_positive_when_charging_and_a_doubt_is_told(table):
    opened = table(log([2, 2, 2], [3.9, 3.88, 3.86], current="current_a"))
    assert currents(opened) == [2, 2, 2]
    assert "though the voltage suggests otherwise" in opened.assumed
