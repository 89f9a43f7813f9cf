"""`ubms fit` on a cell that it has never seen: the simulator's, at 50 Ah, logged with four columns."""

import random

import pytest

from tests.estimation.rig import Rig
from ubms_host.config.profile import load_profile
from ubms_host.lab.fit.fitting import fit
from ubms_host.lab.fit.reading import read_test
from ubms_host.sim.cells import Cell
from ubms_host.sim.chemistry import NMC
from ubms_host.sim.pack import Circuit, Pack

HEAD = "time_s,current_a,voltage_v,temp_c\n"


def rows(soc, steps, step_s):
    """Each step is a C-rate, and how long it lasts unless the voltage ends it."""
    pack = Pack(NMC, [Cell(50, soc)], Circuit(1))
    yield 0, 0, pack.voltages()[0], 25, soc
    for rate_c, seconds in steps:
        pack.current_a = 50 * rate_c
        for _ in range(seconds // step_s):
            pack.advance(step_s)
            yield pack.time_s, pack.current_a, pack.voltages()[0], pack.temp_c(0), pack.soc(0)
            if pack.voltages()[0] > 4.2 if rate_c > 0 else pack.voltages()[0] < 2.93:
                break


def drive(seed, count):
    chance = random.Random(seed)
    return [(0, 10), *((chance.uniform(-1.6, 0.5), chance.choice((2, 5, 10, 30))) for _ in range(count))]


def write(path, logged):
    path.write_text(
        HEAD + "".join(f"{t:.1f},{amps:.3f},{volts:.4f},{c:.1f}\n" for t, amps, volts, c, _ in logged)
    )
    return path


@pytest.fixture(scope="module")
def tests(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cycler")
    slow = rows(1, [(-0.05, 80_000), (0, 3600), (0.05, 80_000)], 60)
    return write(folder / "slow.csv", slow), write(folder / "drive.csv", rows(1, drive(1, 480), 1))


@pytest.mark.slow
def test_two_files_give_a_profile_that_tracks_another_drive_and_says_what_is_missing(ubms, tests, tmp_path):
    status, words, _ = ubms("fit", *tests, "--out", tmp_path / "big.toml")
    assert status == 0
    assert "Check [ratings] against the data sheet" in words
    assert "Add dynamic tests at the temperatures" in words
    assert "drive.csv" in (tmp_path / "big.fit.html").read_text()

    profile = load_profile(tmp_path / "big.toml")
    assert profile.capacity_ah == pytest.approx(50, rel=0.01)
    assert (profile.ratings.full_v, profile.ratings.empty_v) == pytest.approx((4.2, 2.93), abs=0.02)
    rig, errors = Rig(profile).seed(0.4), []
    for _, amps, volts, temp_c, soc in rows(0.7, drive(2, 300), 1):
        rig.tick(amps, volts, temp_c)
        errors.append(abs(rig.soc_pct - 100 * soc))
    assert max(errors[600:]) < 1.5
    assert rig.estimator.r_dis_uohm[0] == pytest.approx(1e6 * NMC.ohmic_ohm / 50, rel=0.2)


@pytest.mark.slow
def test_a_test_that_never_touches_full_is_placed_by_its_voltage(tests, tmp_path):
    middle = write(tmp_path / "middle.csv", list(rows(0.8, drive(3, 300), 1))[600:])
    truth = list(rows(0.8, drive(3, 300), 1))[600][-1]
    placed = next(test for test in fit([*tests, middle], "cell").found.tests if test.path == middle)
    assert placed.soc[0] == pytest.approx(truth, abs=0.02)


def test_without_a_slow_test_it_asks_for_one(ubms, tests, tmp_path):
    status, _, error = ubms("fit", tests[1], "--out", tmp_path / "cell.toml")
    assert status == 2
    assert "Add a slow test" in error
    assert not list(tmp_path.iterdir())


def test_it_overwrites_neither_a_profile_nor_a_test(ubms, tests, tmp_path):
    (out := tmp_path / "cell.toml").write_text("# edited")
    assert "--overwrite" in ubms("fit", *tests, "--out", out)[2]
    assert ubms("fit", *tests, "--out", tests[0], "--overwrite")[0] == 2
    assert out.read_text() == "# edited"


@pytest.mark.parametrize(
    ("name", "celsius"), [("us06_n10C", -10), ("pulse 40degC", 40), ("discharge_1C", 25)]
)
def test_a_file_without_temperatures_takes_the_one_in_its_name(tmp_path, name, celsius):
    (path := tmp_path / f"{name}.csv").write_text(
        "time_s,current_a,voltage_v\n" + "".join(f"{second},-1,3.7\n" for second in range(30))
    )
    assert read_test(path, None, notes := []).celsius == celsius
    assert f"taken as {celsius} C" in notes[0]
