import random
from itertools import pairwise

import pytest

from tests.core.rig import Rig
from tests.runtimes import same_everywhere
from ubms import sample as inputs


def test_nothing_is_permitted_before_the_first_valid_reading():
    rig = Rig(start=False)
    assert not (rig.out.charge_ok or rig.out.discharge_ok)
    rig.cells(None)
    rig.tick()
    assert not (rig.out.charge_switch or rig.out.discharge_switch)


def test_a_pack_that_boots_beyond_a_limit_is_never_permitted_even_for_the_delay():
    rig = Rig(start=False)
    rig.temps(-5)
    rig.tick()
    assert (rig.out.charge_ok, rig.out.discharge_ok) == (False, True)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("cell_overvoltage", lambda rig: rig.cells(4.18)),
        ("cell_undervoltage", lambda rig: rig.cells(2.94)),
        ("charge_hot", lambda rig: rig.temps(38)),
        ("charge_cold", lambda rig: rig.temps(7)),
        ("discharge_overcurrent", lambda rig: rig.current(-9.5)),
    ],
)
def test_a_warning_comes_before_the_trip(name, change):
    rig = Rig()
    change(rig)
    rig.run(30)
    assert name in rig.warned
    assert rig.out.charge_ok and rig.out.discharge_ok


def test_a_reading_that_hovers_at_a_limit_trips_once_and_never_chatters():
    rig = Rig()
    noise = random.Random(1)
    seen = []
    for _ in range(3000):
        rig.cells(4.2 + noise.gauss(0, 0.003))
        rig.tick()
        seen.append((rig.out.charge_switch, rig.out.fault_levels[0]))
    assert sum(before != after for before, after in pairwise(seen)) <= 1
    assert rig.tripped == ["cell_overvoltage"]


def test_a_short_spike_does_not_trip():
    rig = Rig()
    rig.current(-15)
    rig.run(1.5)
    rig.current(-5)
    rig.run(10)
    assert not rig.events


def test_an_overvoltage_still_trips_on_time_when_every_other_reading_fails():
    rig = Rig()
    for tick in range(10):
        rig.cells(None if tick % 2 else 4.25)
        rig.tick()
    assert not rig.out.charge_ok


def test_a_trip_does_not_release_while_its_value_is_unknown():
    rig = Rig()
    rig.cells(4.25)
    rig.run(2)
    rig.cells(None)
    rig.run(60)
    assert "cell_overvoltage" in rig.tripped


def test_sensors_that_fail_in_turn_trip_though_none_does_alone():
    rig = Rig()
    for tick in range(16):
        rig.cells(None if tick % 3 == 0 else 3.7)
        rig.temps(None if tick % 3 == 1 else 25)
        rig.flag(inputs.CURRENT_FAILED, tick % 3 == 2)
        rig.tick()
    assert rig.tripped == ["stale_reading"]


def test_a_monitor_at_fault_raises_no_voltage_fault():
    rig = Rig()
    rig.sample.monitor_faults = inputs.SUPPLY
    rig.cells(1.2)
    rig.run(30)
    assert rig.tripped == ["monitor_supply"]


def test_the_third_overcurrent_latches_but_three_far_apart_do_not():
    def overload(rig):
        rig.current(-12)
        rig.until(lambda: not rig.out.discharge_ok)
        rig.current(0)
        rig.run(40, tick_s=1)

    rig = Rig()
    for _ in range(4):
        overload(rig)
        rig.run(600, tick_s=1)
    assert rig.out.discharge_ok
    for _ in range(3):
        assert rig.out.discharge_ok
        overload(rig)
    assert not rig.out.discharge_ok


def test_an_event_holds_the_fault_the_cell_the_value_and_the_limit():
    rig = Rig()
    rig.cells(4.1)
    rig.cells(4.262, 3)
    rig.run(2)
    assert rig.events == ["cell_overvoltage tripped: cell 3, 4.262 V, limit 4.200 V"]


def test_an_open_wire_is_named_by_monitor_and_pin():
    rig = Rig()
    rig.sample.monitor_faults, rig.sample.monitor_device, rig.sample.open_pin = inputs.OPEN_WIRE, 1, 0
    rig.run(1)
    assert rig.events == ["open_wire tripped: monitor 1 pin C0"]


def test_the_log_keeps_the_latest_events():
    rig = Rig()
    for step in range(40):
        rig.temps(41 + step / 10)
        rig.run(3, tick_s=1)
        rig.temps(25)
        rig.run(11, tick_s=1)
    assert len(rig.events) == 32
    assert "44.9 C" in rig.events[-1] and "41.8 C" in rig.events[0]


def test_cells_that_relax_after_a_charge_are_not_named_as_falling():
    rig = Rig()
    rig.current(1)
    rig.cells(4.0)
    rig.cells(3.95, 1)
    rig.run(10)
    rig.current(0)
    for second in range(3600):
        settled = 1 - 0.5 ** (second / 120)
        rig.cells(4.0 - 0.06 * settled)
        rig.cells(3.95 - 0.09 * settled, 1)
        rig.tick(1)
    assert "cell_falling" not in rig.tripped


def test_each_falling_cell_is_named():
    rig = Rig()
    rig.run(660, tick_s=60)
    for hour in range(50):
        rig.cells(3.7 - 0.001 * hour, 2)
        rig.cells(3.7 - 0.0011 * hour, 5)
        rig.run(120, tick_s=60)
        if hour == 20:
            assert not rig.events
    assert sorted(event[:28] for event in rig.events) == [f"cell_falling latched: cell {k}" for k in (2, 5)]


def test_the_kernels_give_the_same_integers_everywhere_at_the_extremes():
    rig = Rig()
    chance = random.Random(2)
    with same_everywhere() as proof:
        for _ in range(25):
            for values in (rig.sample.cell_100uv, rig.sample.temp_dk):
                for k in range(len(values)):
                    values[k] = chance.choice((0, 1, 37000, 65534, 65534, 65535))
            rig.sample.current_ma = chance.choice((0, 0, inputs.MAX_CURRENT_MA, -inputs.MAX_CURRENT_MA))
            rig.state.falling.rest_ms = 1 << 20
            rig.tick(chance.choice((0, 0.1, 60)))
        rig.current(0)
        rig.temps(25)
        for volts in (3.7, 3.7, 3.6):
            rig.cells(3.7)
            rig.cells(volts, 2)
            rig.state.falling.rest_ms = 1 << 20
            rig.tick(60)
    assert {"readings.scan", "protection.judge", "falling.find_fall"} <= set(proof.cycles)


def test_a_cell_that_the_equalizer_feeds_is_still_named_if_it_falls():
    rig = Rig()
    rig.state.balancer.step = lambda *arguments: None
    rig.state.balancer.current_ua[1] = 200_000
    rig.cells(3.65, 2)
    rig.run(720, tick_s=60)
    rig.cells(3.63, 2)
    rig.run(2)
    assert rig.tripped == ["cell_falling"]


def test_a_low_cell_that_has_stopped_falling_can_be_cleared_after_half_an_hour():
    rig = Rig()
    rig.run(720, tick_s=60)
    rig.cells(3.65, 2)
    for minutes, tripped in ((25, ["cell_falling"]), (10, [])):
        rig.run(60 * minutes, tick_s=60)
        rig.command(inputs.CLEAR)
        assert rig.tripped == tripped


def test_a_pack_that_boots_deeply_discharged_is_never_charged():
    rig = Rig(start=False)
    rig.cells(1.2, 2)
    for _ in range(120):
        rig.tick()
        assert not rig.out.charge_switch
    assert "deep_discharge" in rig.tripped


def test_a_permission_does_not_return_on_readings_that_are_not_yet_checked():
    rig = Rig()
    rig.sample.monitor_faults = inputs.LINK
    rig.run(1)
    rig.sample.monitor_faults = inputs.UNCHECKED
    for _ in range(100):
        rig.tick()
        assert not (rig.out.charge_switch or rig.out.discharge_switch)


def test_a_value_that_became_unknown_latches_nothing():
    rig = Rig()
    for _ in range(2):
        rig.current(-12)
        rig.run(2)
        rig.current(0)
        rig.run(31, tick_s=1)
    rig.current(-12)
    rig.tick()
    rig.flag(inputs.CURRENT_FAILED)
    rig.run(5)
    assert rig.tripped == ["current_sensor"]


def test_a_latch_that_is_cleared_is_logged_and_gets_its_three_trips_again():
    rig = Rig()
    for _ in range(2):
        for _ in range(3):
            assert rig.out.discharge_ok
            rig.current(-12)
            rig.run(2)
            rig.current(0)
            rig.run(40, tick_s=1)
        assert not rig.out.discharge_ok
        rig.command(inputs.CLEAR)
        assert rig.events[-1] == "discharge_overcurrent cleared"


def test_a_warning_outlasts_its_cause_by_three_seconds():
    rig = Rig()
    rig.temps(38)
    rig.run(10)
    assert (rig.out.warnings, rig.out.faults) == (1, 0)
    rig.temps(25)
    assert rig.until(lambda: not rig.warned) == 3


def test_a_fault_that_was_building_does_not_fade_while_its_value_is_unknown():
    rig = Rig()
    rig.current(-12)
    for _ in range(2):  # so that the next trip would latch, and waits for a reading
        rig.run(2)
        rig.current(0)
        rig.run(31, tick_s=1)
        rig.current(-12)
    rig.run(1.9)
    rig.flag(inputs.CURRENT_FAILED)
    rig.run(0.4)
    rig.flag(inputs.CURRENT_FAILED, False)
    rig.tick()
    assert (rig.tripped, rig.out.faults) == (["discharge_overcurrent"], 1)


def test_one_wild_reading_at_boot_latches_nothing():
    rig = Rig(start=False)
    rig.cells(1.2)
    rig.tick()
    rig.cells(3.7)
    rig.run(30)
    assert not rig.tripped


def test_a_pack_that_boots_unread_is_judged_without_delay_at_its_first_reading():
    rig = Rig(start=False)
    rig.temps(None)
    rig.run(0.3)
    rig.temps(-5)
    rig.tick()
    assert (rig.out.charge_ok, rig.out.discharge_ok) == (False, True)


def test_each_trip_is_logged_once_with_its_own_cell_or_sensor():
    rig = Rig()
    for change in (
        lambda: rig.temps(41, 2),
        lambda: rig.temps(4, 1),
        lambda: rig.temps(None, 2),
        lambda: rig.cells(None, 4),
    ):
        change()
        rig.run(3)
    assert [event.split(",")[0] for event in rig.events] == [
        "charge_hot tripped: sensor 2",
        "charge_cold tripped: sensor 1",
        "temperature_sensor tripped: sensor 2",
        "cell_reading tripped: cell 4",
    ]
