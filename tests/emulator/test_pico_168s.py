"""The largest shipped board on the emulated Pico, against fourteen modelled monitors."""

import pytest

from bench.board import float_cycles, part_figures, steady_figures
from bench.probe import Probe
from tests.hardware.rig import assert_replays_exactly
from ubms_host.config.board import load_board

pytestmark = pytest.mark.slow

TICKS = 61  # so that one takes a snapshot, which is the longest job. `make bench` runs a thousand.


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


def test_its_worst_tick_takes_750_000_cycles_at_most(figures):
    assert figures["tick_cycles_168"] <= 750_000


def test_it_leaves_100_kb_of_heap_free(figures):
    assert figures["free_ram_168"] >= 100_000


def test_its_worst_tick_takes_35_ms_with_its_waits_and_80_with_a_diagnostic(figures):
    assert figures["tick_wall_ms_168"] <= 35
    assert figures["tick_wall_ms_168_diagnostic"] <= 80


def test_its_steady_ticks_allocate_nothing(figures):
    assert figures["tick_alloc_bytes"] == 0


def test_its_filter_takes_1500_cycles_a_cell_at_most_and_a_fiftieth_of_the_floats(probe, figures):
    cycles = part_figures(probe, 10)["soc_cycles_per_cell"]
    assert 0 < cycles <= 1500
    assert float_cycles(probe.board) / cycles >= 50
