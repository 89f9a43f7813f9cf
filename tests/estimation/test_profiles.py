from pathlib import Path

import pytest

from tests.estimation.rig import A123, HG2, Rig
from ubms_host import shipped
from ubms_host.config.profile import load_profile
from ubms_host.errors import BadInput

SAMPLE = Path(__file__).parents[1] / "samples" / "profile-v1.toml"


@pytest.mark.parametrize(("name", "capacity_ah", "middle_v"), [(HG2, 2.778, 3.74), (A123, 2.578, 3.30)])
def test_the_shipped_profiles_hold_their_cells_capacity_voltage_and_credit(name, capacity_ah, middle_v):
    profile = load_profile(name)
    assert profile.capacity_ah == capacity_ah
    assert profile.ocv(0.5) == pytest.approx(middle_v, abs=0.02)
    assert "CC BY 4.0" in profile.credit


def test_a_scaled_profile_has_the_same_voltage_drop_at_the_same_c_rate():
    one = load_profile(HG2)
    many = one.scaled(capacity_ah=5.556, parallel=3)
    assert many.capacity_ah == pytest.approx(6 * one.capacity_ah)
    assert many.ratings.max_discharge_a == pytest.approx(120)
    assert many.model.at[2].r2_mohm[7] == pytest.approx(one.model.at[2].r2_mohm[7] / 6)
    assert many.tables()["cell.grid"] == pytest.approx(one.tables()["cell.grid"], abs=1)


def test_a_first_version_profile_with_one_temperature_still_runs():
    rig = Rig(load_profile(SAMPLE))
    rig.hold(120, 0, 3.6, -10)
    assert rig.soc_pct == pytest.approx(50, abs=0.1)
    assert rig.estimator.r_dis_uohm[0] == pytest.approx(10_000, rel=0.01)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[3.0, 3.6, 4.2]", "[4.2, 3.6, 3.0]", "ocv_v must rise"),
        ("r1_mohm = [0, 0]", "r1_mohm = [0]", "r1_mohm at 25 C has 1 values"),
        ("soc_pct = [0, 100]", "soc_pct = [0, 90]", "from 0 to 100"),
        ("version = 1", "version = 2", "Upgrade ubms"),
        ("capacity_ah", "capacity_Ah", "Did you mean capacity_ah"),
    ],
)
def test_a_wrong_profile_is_refused_with_its_key_and_the_mend(tmp_path, old, new, words):
    (tmp_path / "mine.toml").write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(BadInput, match=words):
        load_profile("mine.toml", tmp_path)


def test_an_unknown_name_lists_the_shipped_profiles():
    with pytest.raises(BadInput, match=", ".join(sorted(path.stem for path in shipped.CELLS.glob("*.toml")))):
        load_profile("hg2")
