"""Faults that users of other BMSs met: SoC lost at a restart, flash worn out, and a clock that wraps."""

import math
from types import SimpleNamespace

import pytest

from tests.core.rig import Rig as CoreRig
from tests.loop.rig import UNEVEN, rig
from ubms.keeper import Keeper

__all__ = ["rig"]
WRAP_S = 2**30 / 1000
SLOW = {"tick_ms": 500}


@pytest.mark.slow
def test_an_lfp_pack_that_restarts_at_83_percent_stays_within_2_points(rig):
    board = rig("pyboard-16s", soc=1.0, overrides=SLOW, boot_s=8)
    board.wiring.demand_a = -2.5 * board.board.profile.capacity_ah
    while board.pack.soc(0) > 0.83:
        board.run(1)
    before_ppm = board.out.soc_ppm
    board.wiring.demand_a = 0
    board.reboot(30)
    assert abs(board.out.soc_ppm - before_ppm) < 20_000
    assert abs(board.out.soc_ppm / 1e6 - board.pack.soc(0)) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cycles_a_day", "least", "most"), [(0, 300, 400), (1, 20_000, 50_000), (24, 80_000, 105_184)]
)
def test_a_year_of_saves_stays_within_the_wear_budget(cycles_a_day, least, most):
    state = CoreRig().state
    state.estimator.ready = state.outputs.ready = True
    keeper = Keeper(state, SimpleNamespace(write=lambda blob: None), None, False)
    state.estimator.saved = bytes
    for minute in range(0, 365 * 1440, 2):
        phase = 2 * math.pi * cycles_a_day * minute / 1440
        state.log.uptime_s = state.outputs.uptime_s = 60 * minute
        state.outputs.soc_ppm = round(500_000 + 450_000 * math.sin(phase))
        state.outputs.current_ma = 1000 if cycles_a_day else 0
        if keeper.due():
            keeper.save()
    assert least <= keeper.saves <= most


def test_a_board_that_restarts_again_and_again_earns_no_saves_by_it(rig):
    board = rig()
    board.wiring.chain.connected = 0
    for _ in range(70):
        board.reboot(1.5)
    writes = board.storage.writes
    board.reboot(1.5)
    assert board.storage.writes == writes


@pytest.mark.parametrize("name", ["pico-6s", "pyboard-16s"])
@pytest.mark.parametrize("wrap_at_s", [0.3, 1.0, 4.0])
def test_nothing_opens_and_trips_keep_their_time_when_the_clock_wraps(rig, name, wrap_at_s):
    board = rig(name, soc=UNEVEN if name == "pico-6s" else 0.6, uptime_s=WRAP_S - wrap_at_s, boot_s=3)
    assert board.out.discharge_ok and not board.tripped
    board.wiring.sensor_c[0] = 80
    board.run(1.8)
    assert board.out.discharge_ok
    board.run(0.7)
    assert not board.wiring.path.discharge_on and not board.virtual.resets


@pytest.mark.slow
def test_a_contactor_stays_closed_and_a_trip_holds_through_fifty_days():
    pack = CoreRig(contactors=True)
    pack.temps(2)
    for _ in range(50 * 1440):
        pack.tick(60)
        assert pack.out.main_contactor and not pack.out.charge_ok
    assert pack.out.uptime_s == 50 * 86_400 + 1
