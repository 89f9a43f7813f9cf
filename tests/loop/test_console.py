import random
import re
from collections import deque
from unittest import mock

import pytest

from tests.loop.rig import UNEVEN
from ubms.core.settings import SETTINGS
from ubms.link.commands import COMMANDS
from ubms.link.outbox import TICK
from ubms_host.device.stream import START, Stream
from ubms_host.replay.opening import open_replay


@pytest.mark.parametrize("name", ["pico-6s", "pyboard-6s"])
def test_status_and_cells_show_the_pack(rig, name):
    board = rig(name, soc=UNEVEN, boot_s=4)
    status = board.ask("status")
    pack_v = float(re.search(r"pack +([\d.]+) V", status)[1])
    assert pack_v == pytest.approx(sum(board.pack.quiet_voltages()), abs=0.02)
    assert "(cell 3)" in status and "faults     none" in status and "charge     allowed" in status

    rows = [line.split() for line in board.ask("cells").splitlines()[1:]]
    assert [float(row[1]) for row in rows] == pytest.approx(board.pack.quiet_voltages(), abs=0.003)
    assert [float(row[2]) for row in rows] == pytest.approx([100 * soc for soc in UNEVEN], abs=3)


def test_help_lists_every_command_and_each_answers_within_80_columns(rig):
    board = rig()
    assert [line.split()[0] for line in board.ask("help").splitlines()] == [name for name, *_ in COMMANDS]
    for name, *_ in COMMANDS[:-1]:
        reply = board.ask(name)
        assert reply and max(map(len, reply.splitlines())) <= 80, name


def test_a_line_can_be_edited_ended_any_way_and_recalled(rig):
    board = rig()
    for keys in (b"verx\x7fsion\r", b"VERSION\n", b"  version \r\n", b"\x1b[A\r", b"ver\x1b[Dsion\r"):
        reply = board.type(keys)
        assert reply.count("ubms 0.") == reply.count("\nubms> ") == 1, keys


def test_mistakes_are_answered_with_the_mend(rig):
    board = rig()
    assert board.ask("stats") == "Unknown command: stats. Type `help` for the list."
    assert board.ask("set over_v") == "Usage: set NAME VALUE"
    assert board.ask("set over 4") == "Unknown setting: over. Type `get` for the list."
    assert board.ask("set over_v 4,1").startswith("refused: 4,1 is not a number")
    assert "within the ratings" in board.ask("set over_v 4.5")
    assert "must be one of: off, charge, voltage" in board.ask("set passive_mode on")
    assert "refused: ?5" in board.type("set charge_min_c \N{MINUS SIGN}5\r".encode())
    assert "too long" in board.type(b"set charge_a 1" + b" " * 80 + b"0\r", 1)
    assert not board.virtual.app.state.settings.changed()


def test_ctrl_c_prints_a_hint_and_protection_goes_on(rig):
    board = rig()
    assert "maintenance" in board.type(b"sta\x03")
    board.wiring.sensor_c[0] = 70
    board.run(2.5)
    assert board.wiring.all_off()
    assert "sensor 1, 70.0 C" in board.ask("faults")


@pytest.mark.parametrize("name", ["pico-6s", "pyboard-6s"])
def test_ctrl_c_while_the_app_starts_does_not_stop_it(rig, name):
    board = rig(name, boot_s=0.055)
    assert board.virtual.app is None
    board.type(b"\x03", 2)
    assert board.out.discharge_ok


def test_with_no_monitor_nothing_is_driven_and_status_names_the_link(rig):
    board = rig(boot_s=0)
    board.wiring.chain.connected = 0
    for _ in range(50):
        board.run(0.05)
        assert board.wiring.all_off()
    assert "faults     monitor_link" in board.ask("status").splitlines()


@pytest.mark.parametrize("name", ["pico-6s", "pyboard-16s"])
def test_maintenance_refuses_while_current_flows_unless_forced(rig, name):
    board = rig(name, boot_s=4)
    board.wiring.demand_a = -2
    board.run(0.3)
    assert board.ask("maintenance").startswith("refused: -2.00 A is flowing")
    board.type(b"maintenance force\r", 5)
    assert board.virtual.at_prompt and board.wiring.all_off()
    assert [cause for _, cause in board.virtual.resets] == ["requested"]
    board.reboot()
    assert "watchdog" not in board.ask("events")


def test_the_strap_gives_a_plain_prompt_with_everything_off(rig):
    board = rig(boot_s=0)
    board.wiring.strap_held = True
    board.run(5)
    assert board.virtual.at_prompt and board.wiring.all_off() and not board.virtual.resets


def test_a_damaged_configuration_is_named_and_drives_nothing(rig):
    board = rig()
    board.storage.files["ubms.cfg"] = board.storage.files["ubms.cfg"].replace(b'"cells":6', b'"cells":5')
    board.reboot(3)
    assert "config_corrupt" in board.type(b"status\r")
    assert board.wiring.all_off()
    board.type(b"\x03")
    assert board.virtual.at_prompt


@pytest.mark.parametrize("name", ["pico-6s", "pyboard-6s"])
@pytest.mark.parametrize("host_reads", [True, False])
def test_junk_on_the_console_changes_nothing_and_delays_no_tick(rig, name, host_reads):
    board = rig(name, boot_s=3)
    board.virtual.write(b"record on\r")
    board.virtual.host_reads = host_reads
    chance = random.Random(3)
    for _ in range(10):
        board.virtual.write(chance.randbytes(400))
        board.run(0.3)
        assert board.virtual.app.sample.elapsed_ms <= 102
    assert board.virtual.cable.blocked_s == 0
    assert not board.tripped and not board.virtual.app.state.settings.changed()


@pytest.mark.parametrize("name", ["pico-6s", "pyboard-16s"])
def test_a_recording_begun_mid_run_replays_exactly_with_its_commands_and_trips(rig, tmp_path, name):
    board = rig(name, boot_s=3)
    board.ask("set discharge_max_c 50")
    board.wiring.demand_a = -1
    board.start_recording()
    recording = board.record(2)
    board.virtual.write(b"set charge_max_c 20\r")
    recording += board.record(9)
    (tmp_path / "run.ubms").write_bytes(recording)
    replay = open_replay(tmp_path / "run.ubms").run()
    assert replay.exact and replay.difference is None and replay.snapshots and not replay.gaps.count
    assert replay.trips == {"charge_hot": 1}


def test_a_recording_resumes_after_the_host_stalls_and_ends_when_it_leaves(rig, tmp_path):
    board = rig()
    board.start_recording()
    recording = board.record(2)
    board.virtual.host_reads = False
    board.run(4)
    board.virtual.host_reads = True
    recording += board.record(3)
    (tmp_path / "run.ubms").write_bytes(recording)
    replay = open_replay(tmp_path / "run.ubms").run()
    assert replay.difference is None and replay.gaps.count == 1 and replay.end_s > 7
    board.run(11)
    assert board.ask("version").startswith("ubms ")


@pytest.mark.parametrize("name", ["pico-6s", "pico-168s", "pyboard-16s"])
def test_every_setting_can_be_changed_with_the_configuration_that_start_up_leaves(rig, name):
    board = rig(name)
    for setting in SETTINGS:
        for value in setting.choices:
            assert setting.name in board.ask(f"set {setting.name} {value}")
    assert "5.00 A" in board.ask("set discharge_a 5")
    assert "board file's" in board.ask("defaults")
    assert "cell.grid" not in board.virtual.app.state.config


def test_a_reply_that_fails_says_so_and_protection_goes_on(rig):
    board = rig()
    board.virtual.app.state.balancer.describe = mock.Mock(side_effect=MemoryError)
    assert board.ask("status").endswith("The command failed (MemoryError()).")
    assert "No faults" in board.ask("faults")
    assert board.out.charge_ok and not board.virtual.resets


@pytest.mark.parametrize("delay_s", [0.004, 0.024, 0.08, 0.15])
def test_a_host_that_is_slow_to_acknowledge_still_gets_a_large_packs_ticks(rig, delay_s):
    board = rig("pico-168s")
    board.virtual.write(START)
    stream, answers, ticks = Stream(), deque(), 0
    for _ in range(4000):
        board.run(0.002)
        frames, answer = stream.feed(board.virtual.read())
        ticks += sum(frame.kind == TICK and frame.last for frame in frames)
        answers.append((board.virtual.now + delay_s, answer))
        while answers[0][0] <= board.virtual.now:
            board.virtual.write(answers.popleft()[1])
    assert ticks >= 70  # of 80, less those before the header was out
