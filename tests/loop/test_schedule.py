"""What the loop does in each tick, and what it does when it is late."""

import pytest

from tests.loop.rig import UNEVEN


def test_the_gates_switch_at_the_duties_that_the_core_asks_for(rig):
    board = rig(soc=UNEVEN, boot_s=12)
    board.run(0.05)  # to between two measurements
    asked = [duty / 10_000 for duty in board.out.duty]
    assert any(asked)
    assert board.wiring.gates.duties() == pytest.approx(asked, abs=0.001)


@pytest.mark.parametrize("tick_ms", [100, 150, 250, 1000])
def test_an_adc_that_fails_while_the_board_runs_is_found_at_any_length_of_tick(rig, tick_ms):
    board = rig(overrides={"tick_ms": tick_ms}, boot_s=5)
    assert not board.tripped
    board.wiring.devices[0].adc.failing.add("CVST")
    board.run(30)
    assert "monitor_self_test" in board.tripped and not board.wiring.path.charge_on


def test_a_loop_that_keeps_running_late_opens_the_pack(rig):
    board = rig()
    for _ in range(20):
        board.virtual.stall(0.3)
        board.run(0.32)
    assert board.tripped == ["loop_overrun"] and not board.wiring.path.discharge_on
    assert not board.virtual.resets


def test_a_slow_save_is_no_overrun(rig):
    board = rig()
    storage = board.virtual.app.keeper._storage
    write = storage.write
    storage.write = lambda pieces: (board.wiring.clock.spend(1.6), write(pieces))
    assert "Saved." in board.type(b"save\r", 2.5)
    assert board.ask("faults") == "No faults and no warnings."
    assert not board.virtual.resets


def test_a_typed_command_is_obeyed_in_one_tick_only(rig):
    board = rig()
    board.ask("clear")
    board.wiring.demand_a = -100
    board.run(0.5)
    board.wiring.demand_a = 0
    board.run(10)
    assert board.tripped == ["extreme_current"]


def test_the_diagnostics_get_their_turn_even_if_every_tick_is_busy(rig):
    board = rig()
    balancer = board.virtual.app.state.balancer
    balancer.step, balancer.busy = lambda *arguments: None, True
    board.wiring.devices[0].adc.failing.add("CVST")
    board.run(30)
    assert "monitor_self_test" in board.tripped


def test_balancing_is_off_while_the_flash_is_marked_for_maintenance(rig):
    board = rig(soc=UNEVEN, boot_s=6)
    balancing = []

    class Watched(dict):
        def __setitem__(self, name, content):
            if name == "ubms.maintenance":
                balancing.append(any(board.wiring.gates.duties()) or bool(board.wiring.bleeding()))
            super().__setitem__(name, content)

    board.storage.files = Watched(board.storage.files)
    assert any(board.out.duty)
    board.type(b"maintenance\r", 3)
    assert balancing and not any(balancing)
