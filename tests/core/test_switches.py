from itertools import groupby

from tests.core.rig import Rig
from ubms import sample as inputs


def test_an_empty_pack_can_be_charged_and_its_blocked_switch_spares_its_diode():
    rig = Rig()
    rig.cells(2.8)
    rig.run(3)
    assert (rig.out.charge_switch, rig.out.discharge_switch) == (True, False)
    rig.current(1)
    rig.tick()
    assert rig.out.discharge_switch and not rig.out.discharge_ok
    rig.current(-1)
    rig.tick()
    assert not rig.out.discharge_switch


def test_a_full_pack_can_be_discharged_and_its_blocked_switch_opens_when_the_load_stops():
    rig = Rig()
    rig.cells(4.22)
    rig.run(2)
    rig.current(-1)
    rig.tick()
    assert rig.out.charge_switch and rig.out.discharge_switch
    rig.current(0)
    rig.tick()
    assert not rig.out.charge_switch


def test_a_blocked_switch_stays_open_when_the_current_is_unknown():
    rig = Rig()
    rig.cells(4.22)
    rig.current(-1)
    rig.run(2)
    rig.flag(inputs.CURRENT_FAILED)
    rig.tick()
    assert not rig.out.charge_switch


def test_a_current_that_comes_and_goes_closes_the_blocked_switch_once_a_second_at_most():
    rig = Rig()
    rig.cells(4.22)
    rig.run(2)
    levels = []
    for tick in range(100):
        rig.current(-(tick % 2))
        rig.tick()
        levels.append(rig.out.charge_switch)
    assert 0 < sum(level for level, _ in groupby(levels)) <= 10


def test_a_deeply_discharged_pack_is_not_charged_even_once_it_recovers():
    rig = Rig()
    rig.cells(1.0)
    rig.run(11)
    rig.cells(3.4)
    rig.run(300, tick_s=1)
    assert not rig.out.charge_switch


def test_the_main_contactor_waits_for_the_load_side_and_overlaps_the_precharge():
    rig = Rig(contactors=True, start=False)
    rig.load_share = 0.94
    rig.run(2)
    assert (rig.out.precharge, rig.out.main_contactor, rig.out.discharge_switch) == (True, False, False)
    rig.load_share = 0.96
    rig.tick()
    assert (rig.out.precharge, rig.out.main_contactor, rig.out.discharge_ok) == (True, True, False)
    rig.run(0.2)
    assert (rig.out.precharge, rig.out.main_contactor, rig.out.discharge_switch) == (False, True, True)


def test_a_load_side_far_above_the_pack_is_not_closed_onto():
    rig = Rig(contactors=True, start=False)
    rig.load_share = 1.2
    rig.run(30)
    assert rig.tripped == ["precharge_failed"]


def test_a_shorted_load_gets_three_tries_and_clear_gives_three_more():
    rig = Rig(contactors=True, start=False)
    rig.load_share = 0
    for _ in range(2):
        levels = []
        for _ in range(600):
            rig.tick()
            levels.append(rig.out.precharge)
            assert not rig.out.main_contactor
        assert sum(level for level, _ in groupby(levels)) == 3
        rig.command(inputs.CLEAR)


def test_a_contactor_that_is_welded_at_boot_is_never_precharged():
    rig = Rig(contactors=True, start=False)
    rig.contact = True
    for _ in range(20):
        rig.tick()
        assert not rig.out.precharge
    assert rig.tripped == ["contactor_welded"]


def test_a_contactor_stays_closed_for_the_permitted_direction_and_signals_the_other():
    rig = Rig(contactors=True)
    rig.cells(2.8)
    rig.current(1)
    rig.run(60)
    assert (rig.out.main_contactor, rig.out.charge_switch, rig.out.discharge_switch) == (True, True, False)


def test_a_load_that_ignores_its_signal_opens_the_contactor_and_gets_two_recovery_closes():
    rig = Rig(contactors=True)
    rig.cells(2.8)
    levels = []
    for _ in range(4000):
        rig.current(-2 if rig.out.main_contactor else 0)
        rig.tick()
        levels.append(rig.out.main_contactor)
    closed_s = [len(list(run)) / 10 for level, run in groupby(levels) if level]
    assert len(closed_s) == 3 and max(closed_s) <= 5.1
    assert "forbidden_current latched" in rig.events


def test_a_trickle_into_a_full_pack_opens_the_contactor_before_it_adds_a_point():
    rig = Rig(contactors=True)
    rig.cells(4.22)
    rig.current(0.04)
    seconds = 0
    while rig.out.main_contactor:
        rig.tick(1)
        seconds += 1
        assert 0.04 * seconds / 3600 < rig.board.profile.capacity_ah / 100
    assert seconds > 60


def test_a_charger_with_a_pulsed_load_adds_no_charge_through_the_spared_switch():
    rig = Rig()
    rig.cells(4.22)
    rig.run(2)
    net_mc = 0
    for tick in range(3000):
        rig.current(-0.3 if tick % 12 == 0 else 2.5 * rig.out.charge_switch)
        rig.tick()
        net_mc += rig.sample.charge_mc
        assert net_mc <= 250  # one tick of the charger


def test_a_precharge_that_a_fault_cuts_short_counts_as_a_try():
    rig = Rig(contactors=True, start=False)
    rig.load_share = 0
    levels = []
    for _ in range(1000):
        rig.flag(inputs.CURRENT_FAILED, rig.out.precharge)
        rig.tick()
        levels.append(rig.out.precharge)
    assert sum(level for level, _ in groupby(levels)) == 3 and rig.tripped == ["precharge_failed"]


def test_a_blocked_switch_stays_closed_while_the_permitted_current_lasts_and_closes_again_after_a_pause():
    rig = Rig()
    rig.cells(4.22)
    rig.run(2)
    for _ in range(2):
        rig.current(-1)
        for _ in range(30):
            rig.tick()
            assert rig.out.charge_switch
        rig.current(0)
        rig.run(1.1)
        assert not rig.out.charge_switch


def test_charge_that_slipped_through_a_blocked_switch_must_flow_back_through_its_diode():
    rig = Rig()
    rig.cells(4.22)
    rig.current(-1)
    rig.run(2)
    rig.current(2.5)
    rig.tick(2)  # 5 coulombs
    rig.current(-0.5)
    assert rig.until(lambda: rig.out.charge_switch) == 5 / 0.5


def test_a_pack_that_is_too_cold_to_charge_still_offers_its_discharge_switch():
    rig = Rig()
    rig.temps(0)
    rig.run(3)
    assert (rig.out.charge_switch, rig.out.discharge_switch) == (False, True)


def test_a_full_pack_behind_a_contactor_signals_its_charger_to_stop():
    rig = Rig(contactors=True)
    rig.cells(4.22)
    rig.run(2)
    assert (rig.out.main_contactor, rig.out.charge_switch, rig.out.discharge_switch) == (True, False, True)


def test_no_signal_is_given_until_the_main_contacts_have_stopped_bouncing():
    rig = Rig(contactors=True, start=False)
    while not rig.out.main_contactor:
        rig.tick(0.05)
    for _ in range(4):
        assert rig.out.precharge and not (rig.out.charge_switch or rig.out.discharge_switch)
        rig.tick(0.05)
    assert rig.out.charge_switch and not rig.out.precharge


def test_a_contactor_that_does_not_close_never_lets_a_load_draw_through_the_precharge_resistor():
    rig = Rig(contactors=True, start=False)
    rig.contact = False
    for _ in range(30):
        rig.tick()
        assert not (rig.out.charge_switch or rig.out.discharge_switch)
    assert rig.tripped == ["contactor_open"]


def test_a_contactor_with_no_auxiliary_contact_closes_without_one():
    rig = Rig(contactors=True, start=False, feedback=False)
    rig.contact = False
    rig.run(5)
    assert rig.out.discharge_switch and not rig.tripped


def test_the_main_contactor_does_not_close_on_a_reading_that_failed():
    rig = Rig(contactors=True, start=False)
    rig.until(lambda: rig.out.precharge)
    rig.flag(inputs.CURRENT_FAILED)  # the same sensor gives the load side's voltage
    rig.run(0.3)
    assert rig.out.precharge and not rig.out.main_contactor


def test_a_precharge_does_not_begin_on_a_reading_that_failed():
    rig = Rig(contactors=True, start=False)
    rig.load_share = 0
    rig.until(lambda: rig.out.precharge)
    rig.until(lambda: not rig.out.precharge)
    rig.run(4.8)
    rig.flag(inputs.CURRENT_FAILED)
    rig.run(0.4)  # past the end of the rest, and short of the sensor's trip
    assert not (rig.out.precharge or rig.tripped)


def test_a_precharge_that_works_forgives_the_tries_before_it():
    rig = Rig(contactors=True, start=False)
    for _ in range(2):
        rig.load_share = 0
        for _ in range(2):
            rig.until(lambda: rig.out.precharge)
            rig.until(lambda: not rig.out.precharge)
        rig.load_share = 1
        rig.until(lambda: rig.out.discharge_switch)
        rig.temps(60)
        rig.until(lambda: not rig.out.main_contactor)
        rig.temps(25)


def test_the_current_that_precharges_the_load_is_not_forbidden_to_an_empty_pack():
    rig = Rig(contactors=True, start=False)
    rig.cells(2.8)
    rig.load_share = 0.5
    rig.until(lambda: rig.out.precharge)
    rig.current(-0.5)
    rig.run(2.5)
    assert "forbidden_current" not in rig.warned + rig.tripped


def test_a_trickle_is_forgotten_once_the_pack_may_be_charged_again():
    rig = Rig(contactors=True)
    rig.cells(4.22)
    rig.current(0.04)
    rig.run(1000, tick_s=1)
    rig.cells(4.0)
    rig.run(120, tick_s=1)
    assert "forbidden_current latched" not in rig.events
    assert rig.out.charge_switch and not (rig.tripped or rig.warned)
