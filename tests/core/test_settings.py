import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.core.rig import Rig
from ubms import sample as inputs
from ubms import units
from ubms.core.settings import NUMBERS, SETTINGS


def test_a_changed_limit_acts_and_defaults_undoes_it():
    rig = Rig()
    rig.set("charge_max_c", "20")
    rig.run(2)
    assert rig.tripped == ["charge_hot"]
    rig.command(inputs.DEFAULTS)
    rig.run(10)
    assert not rig.tripped


@pytest.mark.parametrize(
    ("name", "text", "reason"),
    [
        ("over_v", "4.6", "within the ratings"),
        ("over_v", "4.1", "full_v (4.150 V) must be below over_v (4.100 V)"),
        ("charge_a", "3", "charge_a (3.00 A) must be below charge_trip_a"),
        ("charge_min_c", "-20", "within the ratings"),
        ("discharge_a", "-1", "within the ratings"),
    ],
)
def test_the_core_itself_refuses_a_setting_that_breaks_a_rule(name, text, reason):
    rig = Rig()
    number = NUMBERS[name]
    assert reason in rig.state.settings.refusal({number: SETTINGS[number].parse(text)})
    rig.set(name, text)
    assert not rig.state.settings.changed()


@given(st.lists(st.tuples(st.integers(-1, len(SETTINGS)), st.integers(-5, 50_000)), max_size=20))
def test_no_sequence_of_changes_passes_the_ratings(changes):
    rig = Rig(start=False)
    for number, value in changes:
        rig.command(inputs.SET, number, value)
    config, ratings = rig.state.config, rig.board.profile.ratings
    assert (
        ratings.min_v <= config["limit.under_100uv"] / 1e4 < config["limit.over_100uv"] / 1e4 <= ratings.max_v
    )
    assert 0 < config["limit.charge_ma"] < config["limit.charge_trip_ma"] <= ratings.max_charge_a * 1000


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("4.15", "100uv", 41500),
        ("-10", "dk", 2632),
        (".5", "ma", 500),
        ("+2.", "ma", 2000),
        ("4.10000", "100uv", 41000),
    ],
)
def test_typed_numbers_become_integers(text, unit, value):
    assert units.parse(text, unit) == value


@pytest.mark.parametrize(
    "text", ["", "-", ".", "4,2", "1e3", "4.2.1", "nan", "4.20001", "99999999", "--1", "4_2"]
)
def test_what_is_not_a_plain_decimal_is_refused(text):
    with pytest.raises(ValueError, match=r"not a number|decimals"):
        units.parse(text, "100uv")


def test_integers_are_shown_rounded_with_their_sign():
    shown = [
        units.quantity(*case) for case in ((41996, "100uv"), (-40, "ma"), (-4, "ma"), (2727, "dk"), (12, "w"))
    ]
    assert shown == ["4.200 V", "-0.04 A", "0.00 A", "-0.5 C", "12 W"]
