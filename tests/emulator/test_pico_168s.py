"""The largest shipped board on the emulated Pico, against fourteen modelled monitors."""

import pytest

from bench.board import steady_figures
from bench.probe import Probe
from tests.hardware.rig import assert_replays_exactly
from ubms_host.config.board import load_board

pytestmark = pytest.mark.slow

TICKS = 40  # with those before them, enough for a second snapshot. `make bench` runs a thousand.


@pytest.fixture(scope="module")
def probe():
    probe = Probe(load_board("pico-168s"))
    probe.settle()
    return probe


@pytest.fixture(scope="module")
def figures(probe):
    return steady_figures(probe, TICKS)


def test_its_recording_replays_exactly(probe, figures, tmp_path):
    assert_replays_exactly(probe.terminal.recording, tmp_path, ticks=TICKS, snapshots=1)
    assert not probe.wiring.chain.misuse
    assert not probe.wiring.chain.unheard


def test_its_worst_tick_is_no_slower_than_measured_which_misses_the_750_000_cycle_target(figures):
    assert figures["tick_cycles_168"] <= 1_250_000


def test_its_free_heap_is_no_less_than_measured_which_misses_the_100_kb_target(figures):
    assert figures["free_ram_168"] >= 30_000


def test_its_worst_tick_takes_35_ms_with_its_waits_and_80_with_a_diagnostic(figures):
    assert figures["tick_wall_ms_168"] <= 35
    assert figures["tick_wall_ms_168_diagnostic"] <= 80


def test_its_steady_ticks_allocate_nothing(figures):
    assert figures["tick_alloc_bytes"] == 0
