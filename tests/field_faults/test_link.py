"""Faults that users of other BMSs met on the monitors' link, through the real driver and the whole loop."""

import json
from math import inf
from pathlib import Path

import pytest

from tests.field_faults.chains import WHOLE, bled, chain_of, samples, worst_error_v
from tests.loop.rig import rig
from ubms_host.config.monitor_chips import MODES

__all__ = ["rig"]
VECTORS = json.loads((Path(__file__).parents[1] / "frontend" / "vectors.json").read_text())


def test_a_monitor_that_reads_6_5535_volts_with_a_good_pec_is_a_measurement_fault(rig):
    board = chain_of(rig, "LTC6813", high=[2])
    soc_ppm = board.out.soc_ppm
    board.wiring.devices[1].adc.dead = True
    for _ in samples(board, 3):
        assert not board.wiring.bleeding()
    assert board.tripped == ["cell_reading", "temperature_sensor"] and not board.out.main_contactor
    assert "overvoltage" not in board.ask("events")
    assert abs(board.out.soc_ppm - soc_ppm) < 1000


def test_a_dropped_conversion_does_not_pass_old_voltages_as_new(rig):
    board = chain_of(rig)
    ticks = samples(board, 1)
    next(ticks)
    board.wiring.demand_a = -20
    board.wiring.chain.corrupt("ADCV")
    sample = next(ticks)
    assert sample.pec_errors == 1 and worst_error_v(board, sample) < 0.003


@pytest.mark.parametrize("chip", ["LTC6804", "LTC6813"])
@pytest.mark.parametrize("pause_s", [0.004, 0.005, 0.006, 0.007, 1.5])
def test_a_pause_before_any_frame_still_ends_the_tick_with_true_readings(rig, chip, pause_s):
    # The MCU's watchdog would end a pause that lets real chips sleep, so these sleep sooner.
    board = chain_of(rig, chip, high=[2], keys={"tick_ms": 1000, "monitor.diagnostic_s": 10}, boot_s=4)
    wiring = board.wiring
    for device, idle_ms in zip(wiring.devices, (6.7, 4.3, 5.5), strict=True):
        device.timing.idle_s, device.timing.sleep_s = idle_ms / 1000, 1.2
    frames_left = [0]

    def pause_once():
        frames_left[0] -= 1
        if frames_left[0] == 0:
            wiring.clock.spend(pause_s)

    wiring.chain.before_frame = pause_once
    ticks = samples(board, inf)
    for frame in range(1, 30):
        next(ticks)
        frames_left[0] = frame
        for device in wiring.devices:
            device.adc.cell_gain = 1 + frame / 10_000  # so that an old reading is a wrong one
        wiring.sensor_c[5] = 20 + frame / 2
        sample = next(ticks)
        frames_left[0] = 0
        assert sample.cell_100uv[-1] / 10_000 == pytest.approx(
            board.pack.paused_voltages()[-1] * (1 + frame / 10_000), abs=0.0002
        )
        assert 0xFFFF not in sample.cell_100uv
        assert sample.temp_dk[5] == pytest.approx(2732 + 200 + 5 * frame, abs=1)
    assert not board.virtual.resets


def test_only_the_high_cell_of_the_nearest_device_is_bled(rig):
    board = chain_of(rig, high=[0, 8])
    board.wiring.chain.frames = frames = []
    board.run(3)
    assert bled(board) == [0, 8]
    # The vendor's frame for cells 1 and 9 of the nearest of three has their bits in its last block.
    vendors = next(v for v in VECTORS["config_writes"] if (v["chip"], len(v["devices"])) == ("LTC6811", 3))
    expected = bytes.fromhex(vendors["WRCFGA"])
    bleeding = next(frame for frame in frames if frame[:4] == expected[:4] and any(frame[8::8]))
    assert (bleeding[24:26], bleeding[8:10], bleeding[16:18]) == (expected[24:26], b"\0\0", b"\0\0")


@pytest.mark.parametrize("devices", [1, 2, 3, 16])
def test_no_write_is_malformed_on_a_chain_of_any_length(rig, devices):
    board = chain_of(rig, "LTC6813", devices, high=[18 * devices - 1], boot_s=4)
    chain = board.wiring.chain
    assert chain.counts["WRCFGA"] > 10 and chain.counts["WRCFGB"] > 10 and not chain.misuse
    assert bled(board) == [18 * devices - 1]


@pytest.mark.parametrize("mode", MODES)
def test_every_command_has_the_right_pec_in_every_mode(rig, mode):
    board = chain_of(rig, "LTC6812", 1, keys={"monitor.adc_mode": mode, "tick_ms": 500}, boot_s=0)
    board.wiring.chain.frames = frames = []
    board.run(3)
    known = {bytes.fromhex(vector["frame"]) for vector in VECTORS["commands"] if "LTC6812" in vector["chips"]}
    assert {frame[:4] for frame in frames} <= known
    assert board.wiring.chain.counts["ADOW"] and board.out.valid


@pytest.mark.parametrize("device", range(3))
def test_a_corrupt_block_of_any_group_is_counted_and_mended_within_the_tick(rig, device):
    board = chain_of(rig, "LTC6813", keys={"monitor.thermistors": [1, 6, 9], "monitor.diagnostic_s": 10})
    ticks = samples(board, inf)
    for kind, groups in (("CFG", "AB"), ("CV", "ABCDEF"), ("AUX", "ABCD"), ("STAT", "AB")):
        for group in groups:
            assert next(ticks).pec_errors == 0
            board.wiring.chain.corrupt(f"RD{kind}{group}", device)
            assert next(ticks).pec_errors == 1 and board.out.valid


@pytest.mark.parametrize("name", ["RDCFGA", "RDCVD", "RDAUXB", "RDSTATA", "RDSTATB"])
def test_a_lasting_pec_error_is_a_fault_that_clears_when_it_ends(rig, name):
    board = chain_of(rig)
    board.wiring.chain.corrupt(name, 1, inf)
    board.run(1)
    assert board.tripped == ["monitor_link"] and "monitor 2" in board.ask("faults")
    board.wiring.chain.mend()
    board.run(5)
    assert not board.tripped


@pytest.mark.parametrize("test", ["CVST", "AXST", "STATST", "DIAGN", "ADOL"])
def test_a_failed_self_test_is_a_fault_that_clears_when_it_passes(rig, test):
    board = chain_of(rig, keys={"monitor.diagnostic_s": 0.2})
    board.wiring.devices[2].adc.failing.add(test)
    board.run(4)
    assert board.tripped == ["monitor_self_test"] and "monitor 3" in board.ask("faults")
    board.wiring.devices[2].adc.failing.clear()
    board.run(7)
    assert not board.tripped


@pytest.mark.parametrize("chip", WHOLE)
def test_a_healthy_chain_of_any_chip_never_trips_through_a_whole_round_of_tests(rig, chip):
    board = chain_of(rig, chip, 2, high=[3])
    assert all(board.out.valid and not sample.pec_errors for sample in samples(board, 11))
    assert not board.tripped and not board.wiring.chain.misuse
