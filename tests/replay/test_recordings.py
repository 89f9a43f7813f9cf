import csv
import random
import tracemalloc
import zlib
from io import BytesIO
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.replay.recordings import rewritten, simulated, with_header
from tests.runtimes import same_everywhere
from ubms import core
from ubms.link import outbox
from ubms_host import open_replay
from ubms_host.config.board import shipped_boards
from ubms_host.errors import BadInput
from ubms_host.replay.events import Event
from ubms_host.replay.frames import FrameReader, note
from ubms_host.replay.recording import Recorded, Recording, Session

SAMPLES = Path(__file__).parents[1] / "samples"


def test_a_frame_carries_zlibs_crc_on_every_runtime():
    box = outbox.Outbox(8)
    with same_everywhere():
        for payload in (b"\x00", b"\xff" * 240, bytes(range(256))):
            box.put(outbox.TEXT, BytesIO(payload), len(payload))
        data = box.take()
    assert data[:7] == bytes.fromhex("fbb5 c6 01 0000 00")
    assert data[7:11] == zlib.crc32(data[:7]).to_bytes(4, "little")
    assert [len(frame.payload) for frame in FrameReader().feed(data)] == [1, 240, 240, 16]


def test_frames_are_found_however_the_bytes_are_split(recording):
    data = b"ubms> \xfb" + recording.read_bytes()[:5000]
    reader = FrameReader()
    assert [frame for byte in data for frame in reader.feed(bytes([byte]))] == FrameReader().feed(data)
    assert reader.skipped == 7


def test_a_recording_replays_to_every_integer(ubms, recording):
    status, out, _ = ubms("replay", recording)
    assert status == 0
    assert "Every integer matches: 302 ticks, 6 snapshots." in out
    assert "charge_hot tripped: sensor" in out


@pytest.mark.parametrize("field", ["in.cell_100uv", "in.current_ma", "out.bleed"])
def test_one_changed_value_is_named_with_its_tick(ubms, recording, tmp_path, field):
    layout = next(record for record in Recording(recording) if isinstance(record, Session)).tick

    def change(kind, payload):
        if kind != outbox.TICK or (values := layout.unpack(payload))["out.tick"] != 123:
            return payload
        if isinstance(values[field], int):
            values[field] += 1
        else:
            values[field][4] ^= 1
        return layout.pack(values)

    (tmp_path / "changed.ubms").write_bytes(rewritten(recording.read_bytes(), change))
    status, out, _ = ubms("replay", tmp_path / "changed.ubms")
    assert status == 1 and "first in tick 123 at 12.2 s" in out


def test_a_file_that_is_cut_off_opens_up_to_its_last_whole_frame(recording, tmp_path):
    (tmp_path / "cut.ubms").write_bytes(recording.read_bytes()[:-5])
    replay = open_replay(tmp_path / "cut.ubms").run()
    assert replay.ticks == 301 and replay.difference is None and "cut off" in replay.notes[0]


def test_damage_in_the_middle_costs_only_the_stretch_to_the_next_snapshot(recording, tmp_path):
    data = bytearray(recording.read_bytes())
    data[len(data) // 2] ^= 0x10
    (tmp_path / "damaged.ubms").write_bytes(data)
    replay = open_replay(tmp_path / "damaged.ubms").run()
    assert 302 - 50 <= replay.ticks < 302 and replay.difference is None
    assert replay.gaps.count == 1 and replay.end_s == pytest.approx(30.1, abs=1)


@pytest.mark.slow
@settings(max_examples=60)
@given(st.lists(st.tuples(st.sampled_from("cfsj"), st.floats(0, 1), st.floats(0, 1)), min_size=1, max_size=4))
def test_cut_flipped_and_spliced_bytes_never_give_a_wrong_value(recording, tmp_path_factory, harms):
    data = whole = recording.read_bytes()
    for harm, first, second in harms:
        at, other = int(first * max(len(data) - 1, 0)), int(second * len(whole))
        if harm == "c":
            data = data[:at] + data[at + other // 8 :]
        elif harm == "f":
            data = data[:at] + bytes(byte ^ 1 << other % 8 for byte in data[at : at + 1]) + data[at + 1 :]
        else:
            data = (
                data[:at]
                + (whole[other:][:9000] if harm == "s" else random.Random(other).randbytes(500))
                + data[at:]
            )
    path = tmp_path_factory.getbasetemp() / "harmed.ubms"
    path.write_bytes(data)
    truth = {r.values["out.tick"]: r.values for r in Recording(recording) if isinstance(r, Recorded)}
    try:
        replay = open_replay(path)
        for tick in replay:
            assert tick.recorded == truth[tick.outputs.tick]
        assert replay.difference is None
    except BadInput as error:
        assert "header" in str(error) or "snapshot" in str(error)


def test_a_restart_is_a_gap_as_long_as_the_hosts_clock_says(tmp_path):
    data = note(wall_time=1000) + simulated(3) + note(wall_time=1063, gap="unplugged") + simulated(2)
    (tmp_path / "two.ubms").write_bytes(data)
    replay = open_replay(tmp_path / "two.ubms").run()
    assert replay.gaps.entries == [(63, "unplugged")] and replay.end_s == 65 and replay.difference is None


def test_another_board_file_lists_where_the_decisions_change(ubms, recording, tmp_path):
    text = shipped_boards()["pico-6s"].read_text() + "\n[limits]\ncharge_trip_a = 1.0\n"
    (tmp_path / "strict.toml").write_text(text)
    status, out, _ = ubms("replay", recording, "--board", tmp_path / "strict.toml")
    assert status == 0 and "what-if" in out
    assert "2.0 s  charging is blocked, but was allowed" in out
    assert "charge_overcurrent is tripped, but was clear" in out


def test_another_profile_is_a_what_if_and_the_same_one_is_exact(recording):
    assert open_replay(recording, cell="lg-18650hg2").run().exact
    assert open_replay(recording, cell="a123-26650", capacity_ah=3).run().trips["cell_overvoltage"] == 1


def test_a_board_of_another_size_is_refused(ubms, recording):
    status, _, error = ubms("replay", recording, "--board", "pico-168s")
    assert status == 2 and "it has 6 cells, and that board has 168" in error


def test_a_recording_of_another_core_starts_from_its_estimates_and_says_so(recording, tmp_path):
    data = with_header(recording.read_bytes(), core=core.VERSION + 1, firmware="9.9")
    third = len(data) // 3
    start = data.index(outbox.SYNC + bytes([outbox.SNAPSHOT | outbox.FIRST]))
    (tmp_path / "other.ubms").write_bytes(data[:start] + data[third:])
    replay = open_replay(tmp_path / "other.ubms")
    errors = [
        abs(tick.outputs.soc_ppm - tick.recorded["out.soc_ppm"]) for tick in replay if tick.outputs.ready
    ]
    assert not replay.exact and "Firmware 9.9 has another core" in replay.notes[0]
    assert len(errors) > 100 and max(errors) < 5000 and replay.trips == {"charge_hot": 1}


def test_a_later_format_asks_for_an_upgrade(recording, tmp_path):
    (tmp_path / "later.ubms").write_bytes(with_header(recording.read_bytes(), format=99))
    with pytest.raises(BadInput, match="Upgrade ubms"):
        open_replay(tmp_path / "later.ubms")


def test_the_sample_of_format_1_opens_whole():
    """While the core's version is the sample's, the replay must be exact: a changed core needs a new one."""
    records = list(Recording(SAMPLES / "recording-1.ubms"))
    assert sum(isinstance(record, Recorded) for record in records) == 242
    assert [record.fault for record in records if isinstance(record, Event)] == ["charge_hot"]
    replay = open_replay(SAMPLES / "recording-1.ubms").run()
    assert replay.ticks == 242 and replay.difference is None and replay.trips == {"charge_hot": 1}
    assert replay.exact == (records[0].header["core"] == core.VERSION)


def test_exports_have_a_row_a_second_and_names_stay_text(ubms, tmp_path):
    names = ["=1+1", "<b>B</b>", "c", "d", "e", "f"]
    overrides = {"pack.cell_names": names, "mcu": None, "tick_ms": 2000, "estimate_s": 2, "consensus": None}
    (tmp_path / "run.ubms").write_bytes(simulated(10, overrides))
    ubms(
        "replay", tmp_path / "run.ubms", "--csv", tmp_path / "pack.csv", "--cells-csv", tmp_path / "cells.csv"
    )
    pack, cells = (
        list(csv.DictReader((tmp_path / name).read_text().splitlines())) for name in ("pack.csv", "cells.csv")
    )
    assert [float(row["time_s"]) for row in pack] == list(range(11))
    assert [row["name"] for row in cells[-6:-4]] == ["'=1+1", "<b>B</b>"]
    assert [float(row["soc_pct"]) for row in cells[-6:]] == pytest.approx([60, 60, 64, 57, 57, 57], abs=4)


def test_an_output_never_replaces_the_input(ubms, recording):
    before = recording.read_bytes()
    assert ubms("replay", recording, "--csv", recording)[0] == 2
    assert recording.read_bytes() == before


@pytest.mark.slow
def test_ten_times_the_recording_replays_in_the_same_memory(tmp_path):
    def peak(seconds):
        (tmp_path / "long.ubms").write_bytes(simulated(seconds, {"estimate_s": 10, "consensus": None}))
        replay = open_replay(tmp_path / "long.ubms")
        tracemalloc.start()
        try:
            assert replay.run().ticks > seconds
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(400) < 1.1 * peak(40)
