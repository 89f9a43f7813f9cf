import csv
import math
from itertools import pairwise

import pytest

from ubms_host.sim.cells import Cell
from ubms_host.sim.chemistry import LFP, NMC
from ubms_host.sim.pack import Circuit, Pack, make_cells


def pack_of(*cells, chemistry=NMC, **circuit):
    return Pack(chemistry, cells, Circuit(**circuit))


@pytest.mark.parametrize("step_s", [0.05, 1, 60])
def test_an_ampere_for_six_minutes_is_a_tenth_of_an_ampere_hour(step_s):
    pack = pack_of(Cell(2.0, 0.5), Cell(4.0, 0.5))
    pack.current_a = 1.0
    for _ in range(round(360 / step_s)):
        pack.advance(step_s)
    assert pack.live_socs() == pytest.approx([0.55, 0.525])
    assert pack.charge_c == pytest.approx(360)


def test_the_nmc_cell_has_the_pulse_resistance_measured_on_an_hg2():
    pack = pack_of(Cell(2.778, 0.55))
    rest_v = pack.terminal_v(0)
    pack.current_a = -3.0
    pack.advance(1)
    assert (rest_v - pack.terminal_v(0)) / 3 == pytest.approx(0.0204, rel=0.1)
    pack.advance(8.5)
    assert (rest_v - pack.terminal_v(0)) / 3 == pytest.approx(0.0268, rel=0.1)


@pytest.mark.parametrize(
    ("chemistry", "file", "capacity_ah"),
    [(NMC, "lg-18650hg2/mixed2_25C.csv", 2.778), (LFP, "a123-26650/udds_25C.csv", 2.578)],
)
def test_the_cell_follows_the_drive_cycle_that_it_was_fitted_to(data, chemistry, file, capacity_ah):
    with (data / "cells" / file).open() as text:
        rows = [{key: float(value) for key, value in row.items()} for row in csv.DictReader(text)]
    pack = pack_of(Cell(capacity_ah, 1.0), chemistry=chemistry)
    pack.state.hysteresis[0] = 1.0
    errors = []
    for before, row in pairwise(rows):
        pack.current_a = row["current_a"]
        pack.state.temp_c[0] = row["temp_c"]
        pack.advance(row["time_s"] - before["time_s"])
        if 0.05 < pack.soc(0) < 0.98:
            errors.append(pack.terminal_v(0) - row["voltage_v"])
    assert math.sqrt(sum(error**2 for error in errors) / len(errors)) < 0.02


def test_a_bleeder_follows_ohms_law_for_its_share_of_the_time():
    pack = pack_of(Cell(100, 0.5), Cell(100, 0.5), bleed_ohm=33)
    pack.bleed = [0.9, 0]
    pack.advance(3600)
    assert pack.bled_ah == pytest.approx([0.9 * 3.747 / 33, 0], rel=0.001)
    assert pack.live_socs() == pytest.approx([0.5 - pack.bled_ah[0] / 100, 0.5])
    assert pack.energy.lost_wh == pytest.approx(0.9 * 3.747**2 / 33, rel=0.001)


def test_a_bleeder_pulls_down_its_own_cells_reading_until_it_is_paused():
    pack = pack_of(Cell(2.778, 0.5), Cell(2.778, 0.5), bleed_ohm=10)
    pack.bleed = [1, 0]
    assert pack.terminal_v(1) - pack.terminal_v(0) == pytest.approx(0.375 * 0.018, rel=0.05)
    assert pack.paused_voltages() == [pack.terminal_v(1)] * 2


def test_a_fan_cools_and_drains_its_own_module():
    pack = pack_of(*[Cell(3.0, 0.9)] * 4, modules=2, fan_w=0.8)
    pack.current_a = -6
    pack.fan = [True, False]
    for _ in range(90):
        pack.advance(10)
    assert 25 < pack.temp_c(0) < pack.temp_c(2) - 3
    assert pack.soc(2) - pack.soc(0) == pytest.approx(0.8 / 7.4 / 4 / 3.0, rel=0.05)
    assert pack.energy.fans_wh == pytest.approx(0.2)


def test_a_cold_cell_has_more_resistance():
    drops = []
    for ambient_c in (25, 0):
        pack = Pack(NMC, [Cell(3.0)], Circuit(), ambient_c)
        pack.current_a = -1
        drops.append(NMC.ocv(0.5) - pack.terminal_v(0))
    assert 1.5 < drops[1] / drops[0] < 3


def test_cells_lose_their_self_discharge_in_a_month():
    pack = pack_of(*make_cells(200, 3.0, self_discharge=0.03))
    pack.advance(730 * 3600)
    assert 0.5 - sum(pack.live_socs()) / 200 == pytest.approx(0.03, rel=0.1)
    assert pack.spread() > 0.02


def test_a_dead_cell_stays_at_its_voltage_and_is_left_out_of_the_spread():
    pack = pack_of(Cell(3.0), Cell(3.0, dead_v=1.2), Cell(3.0))
    pack.current_a = 3
    pack.advance(600)
    pack.current_a = 0
    assert pack.terminal_v(1) == 1.2
    assert pack.spread() == 0


@pytest.mark.parametrize("chemistry", [NMC, LFP])
@pytest.mark.parametrize("amps", [-30, 30])
def test_abuse_gives_a_finite_voltage_far_outside_the_ratings(chemistry, amps):
    pack = pack_of(Cell(3.0), chemistry=chemistry)
    pack.current_a = amps
    for _ in range(100):
        pack.advance(60)
    assert 4.5 < pack.terminal_v(0) < 10 if amps > 0 else -10 < pack.terminal_v(0) < 1.5


def test_a_seed_gives_the_same_cells_again():
    assert make_cells(6, 3.0, seed=1) == make_cells(6, 3.0, seed=1) != make_cells(6, 3.0, seed=2)
