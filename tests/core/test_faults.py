"""Every row of the table: when it trips, what it blocks, and how it releases."""

from collections.abc import Callable
from typing import NamedTuple

import pytest

from tests.core.rig import Rig
from ubms import sample as inputs
from ubms.core import faults


class Case(NamedTuple):
    cause: Callable
    mend: Callable
    trip_s: float
    release_s: float
    permits: str  # c to charge, d to discharge, b to bleed
    latches: bool = False
    contactors: bool = False


def healthy(rig):
    rig.cells(3.7)
    rig.temps(25)
    rig.current(0)
    rig.sample.flags = rig.sample.monitor_faults = 0
    rig.contact, rig.load_share = None, 1.0


def cells(volts, only=None):
    return lambda rig: rig.cells(volts, only)


def temps(celsius):
    return lambda rig: rig.temps(celsius, 2)


def current(amperes):
    return lambda rig: rig.current(amperes)


def monitor(bit):
    return lambda rig: setattr(rig.sample, "monitor_faults", bit)


def flag(bit):
    return lambda rig: rig.flag(bit)


def history(name, value):
    return lambda rig: setattr(rig.state.history, name, value)


def bad_tap(rig):
    rig.cells(4.85, 2)
    rig.cells(2.55, 3)


def leak(rig):
    rig.run(660, tick_s=60)
    rig.run(3)
    rig.until(lambda: rig.state.estimator.fresh)  # the check comes in the next tick
    rig.cells(3.6, 4)


def never_charges(rig):
    rig.flag(inputs.CURRENT_FAILED)
    rig.run(1)
    rig.flag(inputs.CURRENT_FAILED, False)
    rig.load_share = 0.5
    rig.until(lambda: rig.out.precharge)


def weld(rig):
    rig.contact = True
    rig.flag(inputs.CURRENT_FAILED)
    rig.until(lambda: not rig.out.main_contactor)


def ignored_block(rig):
    rig.temps(45)
    rig.until(lambda: not rig.out.charge_ok)
    rig.current(1)


def steady(rig):
    rig.until(lambda: rig.out.uptime_s >= 60)


def reported(part, name, place):
    """Stand in for a part that finds this for itself; its own tests show that it does."""

    def report(rig):
        owner = getattr(rig.state, part)
        owner.step = owner.clear = lambda *arguments: None
        setattr(owner, name, place)

    return report


def advice(part, name, trip_s, release_s):
    return Case(reported(part, name, 2), reported(part, name, 0), trip_s, release_s, "cdb")


# A part's finding reaches the table a tick later, and a fault with no delay takes the tick that sees it.
CASES = {
    "cell_overvoltage": Case(cells(4.21), cells(4.09), 1, 10, "db"),
    "cell_undervoltage": Case(cells(2.89), cells(3.21), 2, 10, "c"),
    "deep_discharge": Case(cells(0.9), healthy, 10, 3, "", latches=True),
    "charge_hot": Case(temps(40.1), temps(37), 2, 10, "db"),
    "charge_cold": Case(temps(4.9), temps(8), 2, 10, "db"),
    "discharge_hot": Case(temps(55.1), temps(50), 2, 10, ""),
    "discharge_cold": Case(temps(-10.1), temps(-7), 2, 10, ""),
    "charge_overcurrent": Case(current(3.01), healthy, 2, 30, "db"),
    "discharge_overcurrent": Case(current(-10.01), healthy, 2, 30, "cb"),
    "extreme_current": Case(current(-20.01), healthy, 0.1, 3, "", latches=True),
    "cell_spread": Case(lambda rig: (rig.current(1), rig.cells(3.19, 2)), healthy, 10, 10, "cd"),
    "cell_falling": Case(leak, healthy, 0.1, 3, "cd", latches=True),
    "sense_tap": Case(bad_tap, healthy, 0.5, 3, ""),
    "monitor_link": Case(monitor(inputs.LINK), healthy, 0.5, 3, ""),
    "cell_reading": Case(cells(None, 5), healthy, 0.5, 3, ""),
    "open_wire": Case(monitor(inputs.OPEN_WIRE), healthy, 0.5, 3, ""),
    "monitor_self_test": Case(monitor(inputs.SELF_TEST), healthy, 0.5, 3, ""),
    "monitor_supply": Case(monitor(inputs.SUPPLY), healthy, 0.5, 3, ""),
    "monitor_sum": Case(monitor(inputs.SUM_OF_CELLS), healthy, 0.5, 3, ""),
    "monitor_hot": Case(monitor(inputs.DIE_HOT), healthy, 0.5, 10, ""),
    "monitor_config": Case(monitor(inputs.CONFIG_LOST), healthy, 0.5, 3, ""),
    "temperature_sensor": Case(temps(None), healthy, 1, 3, ""),
    "current_sensor": Case(flag(inputs.CURRENT_FAILED), healthy, 0.5, 3, ""),
    "stale_reading": Case(monitor(inputs.UNCHECKED), healthy, 1.5, 3, ""),
    "loop_overrun": Case(flag(inputs.OVERRUN), healthy, 1, 10, ""),
    "watchdog_resets": Case(history("watchdog_resets", 3), steady, 0.1, 2.9, "", latches=True),
    "settings_corrupt": Case(history("corrupt", True), history("corrupt", False), 0.1, 0.1, ""),
    "settings_foreign": Case(history("foreign", True), history("foreign", False), 0.1, 0.1, ""),
    # Three tries of 3 s, with two rests of 5 s between them
    "precharge_failed": Case(never_charges, healthy, 19.1, 3, "", latches=True, contactors=True),
    "contactor_welded": Case(weld, healthy, 0.6, 3.1, "", latches=True, contactors=True),
    "contactor_open": Case(
        lambda rig: setattr(rig, "contact", False), healthy, 0.6, 3.1, "", latches=True, contactors=True
    ),
    "forbidden_current": Case(ignored_block, healthy, 3.1, 60.1, ""),
    "save_failed": Case(flag(inputs.SAVE_FAILED), healthy, 0.1, 0.1, "cdb"),
    "cell_resistance": advice("estimator", "outlier_cell", 0.1, 60),
    "cell_stray": advice("balancer", "stray_cell", 10, 60),
    "bleed_capped": advice("balancer", "capped_cell", 0.1, 3),
    "equalizer_silent": advice("balancer", "silent_module", 0.1, 3),
    "equalizer_refused": advice("balancer", "refused_module", 10, 60),
}


def test_every_fault_has_a_case():
    assert list(CASES) == [fault.name for fault in faults.FAULTS]


@pytest.mark.parametrize("name", CASES)
def test_a_fault_trips_on_time_blocks_what_it_should_and_releases_on_time(name):
    case = CASES[name]
    rig = Rig(case.contactors)
    assert rig.out.charge_ok and rig.out.discharge_ok and not rig.tripped

    case.cause(rig)
    assert rig.until(lambda: name in rig.tripped) == case.trip_s
    protection = rig.state.protection
    permits = "c" * bool(rig.out.charge_ok) + "d" * bool(rig.out.discharge_ok) + "b" * protection.balance_ok
    assert permits == case.permits
    assert protection.equalize_ok == (permits == "cdb")
    assert any(event.startswith(name) for event in rig.events)

    if name not in ("precharge_failed", "contactor_open"):  # their cause ends when the contactor opens
        rig.command(inputs.CLEAR)
        assert name in rig.tripped

    case.mend(rig)
    if case.latches:
        rig.run(case.release_s - 0.2)
        rig.command(inputs.CLEAR)
        assert name in rig.tripped
        rig.run(100, tick_s=1)
        assert name in rig.tripped
        rig.command(inputs.CLEAR)
        assert name not in rig.tripped
    else:
        assert rig.until(lambda: name not in rig.tripped) == case.release_s


def test_each_rows_constant_is_its_place_in_the_table():
    assert [getattr(faults, fault.name.upper()) for fault in faults.FAULTS] == list(range(faults.ROWS))
