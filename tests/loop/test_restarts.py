"""What survives a restart, a power cut and a new board file."""

from pathlib import Path
from unittest import mock

import pytest

from tests.loop.rig import UNEVEN
from ubms import store

BOTH_PORTS = pytest.mark.parametrize("name", ["pico-6s", "pyboard-6s"])


def latch_extreme_current(board):
    board.wiring.demand_a = -100
    board.run(0.5)
    board.wiring.demand_a = 0
    assert "extreme_current" in board.tripped


@BOTH_PORTS
def test_a_setting_outlives_a_restart_only_once_saved_and_defaults_undoes_it(rig, name):
    board = rig(name)
    shipped = board.ask("get full_v")
    assert "not saved" in board.ask("set full_v 4.1")
    latch_extreme_current(board)  # which saves, but not the setting
    board.reboot()
    assert board.ask("get full_v") == shipped

    board.ask("set full_v 4.1")
    assert board.ask("save") == "Saved."
    board.reboot()
    assert "4.100 V" in board.ask("get full_v") and "not saved" not in board.ask("get full_v")
    board.ask("defaults")
    board.ask("save")
    board.reboot()
    assert board.ask("get full_v") == shipped


@BOTH_PORTS
def test_a_latch_and_its_event_outlive_a_restart_until_cleared(rig, name):
    board = rig(name)
    latch_extreme_current(board)
    board.reboot(4)
    assert not board.wiring.path.discharge_on
    assert "run 1 00:00:0" in board.ask("events") and "extreme_current latched: 40.96 A" in board.ask(
        "events"
    )
    assert board.ask("clear") == "extreme_current is cleared."
    board.reboot()
    assert board.wiring.path.discharge_on


def test_a_trip_acts_before_it_is_saved_and_the_equalizers_are_off_for_the_save(rig):
    board = rig(soc=UNEVEN, boot_s=6)
    storage = board.virtual.app.keeper._storage
    write, seen = storage.write, []
    storage.write = lambda blob: (seen.append(dict(board.wiring.levels)), write(blob))
    assert any(board.out.duty)
    board.ask("save")
    latch_extreme_current(board)
    assert [(levels["GP0"], levels["GP2"], levels["GP11"]) for levels in seen[:2]] == [(0, 0, 1), (0, 0, 0)]
    assert "loop_overrun" not in board.ask("faults")


@pytest.mark.slow
@BOTH_PORTS
def test_a_power_cut_at_any_write_of_a_save_leaves_the_old_state_or_the_new(rig, name):
    board = rig(name)
    board.ask("set full_v 4.1")
    board.ask("save")
    files, backup = dict(board.storage.files), bytes(board.storage.backup)
    found = []
    while "4.050" not in found:
        board.storage.backup[:] = backup
        board.storage.files.update(files)
        board.virtual.app.state.settings.change({1: 40_500})
        board.storage.cut_at_write = board.storage.writes + len(found)
        board.type(b"save\r", 0.9)
        board.storage.cut_at_write = None
        assert not board.virtual.app.state.history.corrupt
        if len(board.virtual.resets) == len(found):
            board.reboot()
        found.append(f"{board.virtual.app.state.config['limit.full_100uv'] / 1e4:.3f}")
    assert set(found[:-1]) == {"4.100"} and len(found) > 3


@BOTH_PORTS
def test_a_damaged_state_is_a_named_fault_until_it_is_discarded(rig, name):
    board = rig(name)
    board.ask("save")
    if name == "pico-6s":
        board.storage.files["ubms.state"] = board.storage.files["ubms.state"][:-1]
    else:
        board.storage.backup[20] ^= 1
        board.storage.backup[2048 + 20] ^= 1
    for _ in range(2):
        board.reboot()
        assert board.tripped == ["settings_corrupt"] and not board.wiring.path.charge_on
        assert board.ask("keep").startswith("refused") and board.ask("save").startswith("refused")
    board.ask("discard")
    assert board.wiring.path.charge_on
    board.reboot()
    assert not board.tripped


@pytest.mark.parametrize(("answer", "full_v"), [("keep", "4.100 V"), ("discard", "4.200 V")])
def test_after_another_board_file_the_user_keeps_or_discards_the_state(rig, answer, full_v):
    board = rig()
    board.ask("set full_v 4.1")
    board.ask("save")
    latch_extreme_current(board)
    board.reflash({"limits.charge_a": 1})
    board.reboot(4)
    assert board.tripped == ["extreme_current", "settings_foreign"]
    board.ask(answer)
    board.reboot()
    assert board.tripped == ["extreme_current"]
    assert full_v in board.ask("get full_v")[:30]
    assert "extreme_current latched" in board.ask("events")


def test_kept_settings_never_pass_the_new_boards_limits(rig):
    board = rig()
    board.ask("set full_v 4.19")
    board.ask("save")
    board.reflash({"limits.full_v": 4.0, "limits.over_v": 4.1})
    assert "board file's are used" in board.ask("keep")
    assert "4.000 V" in board.ask("get full_v")


def test_a_save_that_fails_is_reported_and_protection_goes_on(rig):
    board = rig()
    board.storage.failure = 28
    assert "failed" in board.ask("save")
    assert board.tripped == ["save_failed"] and board.out.charge_ok


@BOTH_PORTS
@pytest.mark.parametrize("trouble", ["hang", "exception"])
def test_the_third_watchdog_reset_latches_the_pack_off(rig, name, trouble):
    board = rig(name, soc=UNEVEN)
    for _ in range(3):
        assert board.wiring.path.discharge_on
        if trouble == "hang":
            board.virtual.stall()
        else:
            board.virtual.throw(MemoryError())
            board.run(0.05)
            assert board.wiring.all_off()
        board.run(4)
    board.virtual.crashes.clear()
    board.reboot(4)
    assert board.tripped == ["watchdog_resets"] and not board.wiring.path.discharge_on
    assert "stays" in board.ask("clear")
    assert board.ask("events").count("watchdog reset,") == 3


def test_a_start_that_cannot_read_the_saved_state_still_ends_the_bleeding(rig):
    class NoRoomForTheState(dict):
        def __getitem__(self, name):
            if name == "ubms.state":
                raise MemoryError
            return super().__getitem__(name)

    board = rig(soc=UNEVEN, boot_s=6)
    board.storage.files = NoRoomForTheState(board.storage.files)
    board.run(0.05)  # to between two measurements
    assert board.wiring.bleeding()
    board.reboot(0.5)  # well within the monitors' own watchdog
    assert isinstance(board.virtual.crashes.pop(), MemoryError)
    assert board.wiring.all_off()


def test_the_state_saved_in_format_1_still_opens(rig):
    board = rig()
    board.storage.files["ubms.state"] = (Path(__file__).parents[1] / "samples" / "state-1.bin").read_bytes()
    board.reboot()
    board.ask("keep")
    assert board.tripped == ["extreme_current"]
    assert "4.100 V" in board.ask("get full_v")
    assert "extreme_current latched: 40.96 A" in board.ask("events")
    assert board.virtual.app.state.estimator.restore(
        store.decode(board.storage.files["ubms.state"]).estimates[0]
    )


def test_a_latch_is_saved_once_the_storage_works_again(rig):
    board = rig(overrides={"tick_ms": 500})
    board.storage.failure = 28
    latch_extreme_current(board)
    board.run(1)
    board.storage.failure = None
    board.run(32)
    board.reboot()
    assert board.tripped == ["extreme_current"]


def test_maintenance_is_refused_when_the_restart_could_not_be_marked(rig):
    board = rig()
    board.storage.failure = 28
    assert "strap" in board.ask("maintenance")
    board.run(3)
    assert not board.virtual.resets


def test_a_latch_is_saved_once_there_is_memory_for_it_again(rig):
    board = rig()
    estimator = board.virtual.app.state.estimator
    estimator.saved = mock.Mock(side_effect=MemoryError)
    board.wiring.demand_a = -100
    board.run(1)
    board.wiring.demand_a = 0
    assert "save_failed" in board.tripped and not board.virtual.resets
    del estimator.saved
    board.run(32)
    board.reboot()
    assert "extreme_current" in board.tripped


def test_a_saved_limit_protects_the_pack_after_a_restart(rig):
    board = rig()
    board.ask("set charge_max_c 30")
    board.ask("save")
    board.wiring.sensor_c[0] = 35
    board.reboot(4)
    assert board.tripped == ["charge_hot"] and not board.wiring.path.charge_on


def test_a_latch_is_saved_even_when_the_wear_budget_is_spent(rig):
    board = rig()
    board.virtual.app.keeper.in_hand = 0
    latch_extreme_current(board)
    board.reboot()
    assert board.tripped == ["extreme_current"]


def test_a_trip_that_does_not_latch_is_still_in_the_log_after_two_restarts_with_its_run(rig):
    board = rig()
    board.reboot()
    board.wiring.sensor_c[0] = 80
    board.run(3)
    board.wiring.sensor_c[0] = 25
    board.reboot()
    assert board.ask("status").startswith("pico-6s, run 3")
    assert board.ask("events").startswith("run 2")


def test_a_save_that_works_ends_the_fault_of_one_that_failed(rig):
    board = rig()
    board.storage.failure = 28
    board.ask("save")
    board.storage.failure = None
    assert board.ask("save") == "Saved."
    board.run(0.3)
    assert not board.tripped


def test_another_board_files_state_is_not_written_over_while_it_waits_for_an_answer(rig):
    board = rig()
    board.reflash({"limits.charge_a": 1})
    writes = board.storage.writes
    board.run(10)
    assert board.tripped == ["settings_foreign"] and board.storage.writes == writes


def test_maintenance_saves_the_state_first(rig):
    board = rig(boot_s=4)
    before = board.storage.files["ubms.state"]
    board.type(b"maintenance\r", 3)
    assert board.virtual.at_prompt and board.storage.files["ubms.state"] != before
