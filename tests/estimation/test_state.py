import json
import random
from array import array
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from tests.estimation.rig import A123, HG2, Rig, Simulated, profile_named, with_resistance
from tests.runtimes import same_everywhere
from ubms.core.snapshot import fields
from ubms.sample import CURRENT_FAILED, FAILED, HELD

SAMPLES = Path(__file__).parents[1] / "samples"


def saved_by(rig):
    return array("i", b"".join(map(bytes, rig.estimator.saved())))


def state_of(estimator):
    return fields(SimpleNamespace(estimator=estimator, readings=None, outputs=None, config=None))


def values_of(estimator):
    return {name: getattr(part, attribute) for name, part, attribute in state_of(estimator)}


def test_an_lfp_pack_at_83_percent_restarts_within_2_points_with_what_it_learned():
    rig = Simulated(A123, 1.0, ((1, 1.5),))
    rig.run(60, 0)
    while rig.pack.soc(0) > 0.83:
        rig.drive(20, -0.5, 0.5)
    again = Simulated(A123)
    again.pack = rig.pack
    assert again.estimator.restore(saved_by(rig))
    again.run(600, 0)
    assert again.soc_pct == pytest.approx(83, abs=2)
    assert list(again.estimator.resistance.scales) == pytest.approx(
        list(rig.estimator.resistance.scales), abs=60
    )


def test_a_saved_soc_that_the_first_voltage_belies_is_dropped():
    rig, again = Rig(cells=2), Rig(cells=2)
    rig.hold(600, 0, 4.0)
    again.estimator.restore(saved_by(rig))
    again.tick(0, [4.0, rig.profile.ocv(0.3)])
    assert again.estimator.soc_ppm[0] == pytest.approx(rig.estimator.soc_ppm[0], abs=1000)
    assert again.estimator.soc_ppm[1] == pytest.approx(300_000, abs=40_000)


def test_what_another_pack_or_version_saved_is_refused():
    words = saved_by(Rig(cells=2))
    assert not Rig(cells=3).estimator.restore(words)
    assert not Rig(A123, cells=2).estimator.restore(words)
    assert not Rig(cells=2).estimator.restore(array("i", [2, *words[1:]]))


def test_the_first_version_of_the_saved_words_still_opens():
    rig = Rig()
    assert rig.estimator.restore(array("i", json.loads((SAMPLES / "estimates-v1.json").read_text())))
    assert (rig.estimator.soc_ppm[0], rig.estimator.sigma_ppm[0]) == (620_000, 8000)
    assert rig.estimator.capacity_mah[0] == pytest.approx(2500, abs=1)
    assert list(rig.estimator.resistance.scales) == [4096 * 125 // 100, 4096 * 150 // 100, 4096]


@pytest.mark.parametrize("cells", [6, 168, 288])
def test_each_period_leaves_three_quiet_ticks_from_the_fresh_one(cells):
    rig, ticks = Rig(cells=cells, tick_ms=100), ""
    for _ in range(80):
        rig.tick(-1, 3.8)
        ticks += "b" if rig.estimator.busy else "F" if rig.estimator.fresh else "."
    assert ticks[40:].count("F") == 4
    assert ticks[40:].count("F..") + ticks.endswith(("F", "F.")) == 4


@pytest.mark.parametrize("failed_ticks", range(3, 9))
def test_readings_that_come_back_heap_no_stages_into_one_tick(failed_ticks):
    rig = Rig(cells=168, tick_ms=100)
    rig.hold(5, 0, 3.7)
    rig.estimator._work = work = Mock(wraps=rig.estimator._work)
    for tick in range(failed_ticks + 12):
        work.reset_mock()
        rig.tick(0, FAILED / 1e4 if tick < failed_ticks else 3.7)
        assert work.call_count <= 1
    assert rig.estimator.discharge_limit_ma > 0


def test_the_public_state_is_all_that_later_ticks_depend_on():
    first, second = (Rig(cells=60, tick_ms=100) for _ in range(2))

    def feed(rig, ticks):
        for tick in ticks:
            amps = -6 * (tick // 23 % 2)
            rig.balance_ua[3] = -90_000
            rig.tick(amps, [3.9 - cell / 900 + 0.03 * amps for cell in range(60)], 20 + tick / 100)

    feed(first, range(452))
    feed(second, range(1))
    for (_, source, name), (_, target, _) in zip(
        state_of(first.estimator), state_of(second.estimator), strict=True
    ):
        if isinstance(value := getattr(source, name), array):
            getattr(target, name)[:] = value
        else:
            setattr(target, name, int(value))
    second.estimator.configure(second.config)
    for rig in (first, second):
        feed(rig, range(452, 600))
    assert values_of(second.estimator) == values_of(first.estimator)


def test_the_kernels_agree_on_every_runtime_over_a_cycle():
    rig = Simulated(soc=0.9, cells=((1, 1), (0.9, 1.5)), tick_ms=60_000, estimate_s=60)
    rig.balance_ua[1] = -20_000
    with same_everywhere():
        for rate_c in (0, -1, 0, -1.5, 0, -1, 0, -0.5, 0, 0, 1):
            rig.run(420, rate_c)
    assert rig.estimator.capacity_mah[1] < 2700


@pytest.mark.parametrize(
    ("profile", "capacity_ah", "resistance", "tick_ms"),
    [(HG2, 0.5, 300, 1000), (A123, 1000, 1, 60_000), (A123, 0.02, 300, 60_000), (HG2, 60, 0.01, 1000)],
)
def test_the_kernels_agree_at_the_extremes_of_their_inputs(profile, capacity_ah, resistance, tick_ms):
    profile = with_resistance(profile_named(profile).scaled(capacity_ah), resistance)
    rig, chance = Rig(profile, 3, tick_ms, tick_ms // 1000), random.Random(5)
    scales = rig.estimator.resistance.scales
    scales[:] = array("H", [16_384, 16_384, 10_240, 1024, 1024, 1638, 1024, 16_384, 4096])
    rig.estimator.seed(0, 1_000_000, 1, capacity_mah=1)
    rig.estimator.seed(1, 0, 300_000, capacity_mah=2_000_000)
    with same_everywhere():
        for tick in range(70):
            rig.estimator.resistance.wait_ms = 0
            if tick % 5 == 0:
                amps = chance.choice((2000, -2000, 0, capacity_ah, -capacity_ah))
            rig.balance_ua[:] = array("i", [chance.choice((16_000_000, -16_000_000, 1)) for _ in range(3)])
            volts = [chance.choice((0, 6.5534, 3.3, 3.3 + 0.05 * amps / capacity_ah)) for _ in range(3)]
            flags = chance.choice((0, 0, 0, 0, 0, 0, HELD, CURRENT_FAILED))
            gap_s = chance.choice((0,) * 20 + (30 * 86_400,))
            rig.tick(
                amps, [min(cell_v, 6.5534) for cell_v in volts], chance.choice((-273, 25, 6000)), flags, gap_s
            )
            assert 0 <= rig.estimator.pack_soc_ppm <= 1_000_000
            assert all(
                abs(value) < 1 << 30 for value in values_of(rig.estimator).values() if isinstance(value, int)
            )
