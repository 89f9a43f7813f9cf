"""Every balancing kernel gives the same integers on CPython, the unix port and the Cortex-M0+."""

import random
from array import array

import pytest

from tests.balancing.rig import Rig, by_module, make_config, ring_weights
from tests.runtimes import same_everywhere
from ubms.core import (
    bleeders,
    by_voltage,
    consensus,
    fans,
    flow,
    flyback,
    ledger,
    levels,
    module_accounts,
    passive,
    pi,
    response,
)
from ubms.core.modes import LAWS, MODES
from ubms.core.soc import from_ppm
from ubms.core.windings import Windings

MOST_MODULES = 32


def words(*values):
    return array("i", values)


def extremes(count, low, high):
    """All low, all high, alternating, half and half, and at random."""
    chance = random.Random(count)
    return [
        [low] * count,
        [high] * count,
        [(low, high)[k % 2] for k in range(count)],
        [high if k < count // 2 else low for k in range(count)],
        [chance.randint(low, high) for _ in range(count)],
    ]


@pytest.mark.parametrize("law", LAWS[1:])
def test_each_law_gives_the_same_integers_everywhere(law):
    rig = Rig(
        [0.70, 0.62, 0.61, *by_module([0.60, 0.57, 0.59])],
        4,
        passive={},
        flyback={"law": law},
        consensus={"gain_per_s": 0.002, "max_delay_s": 60, "weights": ring_weights(4)},
    )
    with same_everywhere():
        rig.tick().tick().tick(fresh=False)
        rig.socs[0] = 0.62
        rig.tick().tick().tick()
    assert any(rig.duty)


@pytest.mark.parametrize("mode", MODES[1:])
def test_each_mode_gives_the_same_integers_everywhere(mode):
    rig = Rig([0.6, 0.62, 0.63, 0.65, 0.66, 0.64], 2, passive={"mode": mode, "fan_w": 2, "max_module_w": 1.2})
    rig.temps = dict.fromkeys(range(6), 30)
    with same_everywhere():
        rig.tick().tick().tick(allowed=False)
        rig.tick()
    assert list(rig.balancer.fan) == [0, 1]


def test_the_laws_hold_at_the_extremes():
    modules = MOST_MODULES
    flows, duty = words(*[0] * modules), array("H", [0] * modules)
    heaviest = words(*[word for m in range(modules) for j in range(8) for word in (m, 31 - j, 4096)])
    with same_everywhere():
        for socs in extremes(modules, 0, 1_000_000):
            socs = words(*socs)
            mean = sum(socs) // modules
            flow.carry(flows, socs, modules, mean - 100_000, mean)
            flow.allocate(duty, flows, modules, 1, 9500)
            consensus.agree(flows, socs, modules, heaviest, len(heaviest))
            flow.allocate(duty, flows, modules, 1 << 29, 9500)
            assert min(flows) == 0 and max(duty) <= 9500
            flyback.distance(socs, modules, mean)
            flyback.find_uneven(bytearray(modules), socs, flows, socs, modules, 0, 0)
        for totals in extremes(modules, 0, 9 * 0xFFFF):
            integral = words(*[9000 << 10] * modules)
            for mean in (0, 0xFFFF):
                pi.regulate(duty, integral, words(*totals), modules, 9, mean, words(2000, 341_334, 100, 9500))
                assert 100 <= min(duty) <= max(duty) <= 9500


@pytest.mark.parametrize(("modules", "size"), [(MOST_MODULES, 9), (1, 288)])
def test_the_windings_hold_at_the_extremes(modules, size):
    parts = {"resistance_mohm": 5, "leakage_uh": 0.001, "magnetizing_uh": 40 / size + 1, "efficiency": 1}
    config = make_config(modules, size, flyback=parts | {"max_duty": 0.85, "max_winding_a": 50})
    config["flyback.ring_q8"] = 0x7FFF
    config["limit.over_100uv"] = config["limit.full_100uv"] = 0xFFFF
    windings = Windings(config)
    wanted = array("H", [10_000] * modules)
    with same_everywhere():
        for volts in extremes(288, 0, 0xFFFF):
            volts, duty = array("H", volts), array("H", [0] * modules)
            windings.measure(volts)
            windings.drive(duty, wanted, 1 << 28)
            windings.add_currents(words(*[-23_000_000] * 288), volts)
            assert max(duty) <= 8500
            so_far = words(*[1 << 29] * modules)
            arrays = windings.sent_ua, windings.tie_q4, windings.low_100uv, windings.high_100uv
            response.expect(so_far, so_far[:], *arrays, modules, 60_000)
        for volts in (0, 29_138, 37_000, 41_720, 0xFFFF):
            response.soc_at(volts, config.table("cell.ocv_100uv"), 101)


@pytest.mark.parametrize("size", [1, 288])
def test_the_ledger_holds_at_the_extremes(size):
    level, pooled = array("H", [0] * 288), words(*[0] * 288)
    gains, scale = array("H", [16_384] * 288), words((1 << 13) - 1, 1)
    with same_everywhere():
        for socs, currents in zip(
            extremes(288, 0, 1_000_000), extremes(288, -(1 << 29), 1 << 29), strict=True
        ):
            anchor = array("H", [from_ppm(1_000_000 - soc) >> 13 for soc in socs])
            moved, socs = array("H", [soc * 0xFFFF // 1_000_000 for soc in socs]), words(*map(from_ppm, socs))
            for fade in (0, 15):
                module_accounts.average(288, moved, socs, pooled, size)
                arrays = anchor, level, socs, pooled, gains, words(*currents)
                ledger.post(288, moved, *arrays, scale, 2047, fade, 1 << 17)
                assert 0 <= min(level) <= max(level) <= 1_000_000 >> 5
        for soc in (0, 500_000, 1_000_000):
            assert levels.span(soc, 300, words(*[33_000] * 129), 128) <= 1_000_000


def test_the_agent_holds_at_the_extremes():
    cells = 288
    every, bleed, load = bytearray([1] * cells), bytearray(cells), bytearray(16)
    board = words(16, 18, 3, 0, 0xFFFE, 25_600)
    current_ua = words(*[0] * cells)
    with same_everywhere():
        for socs in extremes(cells, 0, 1_000_000 >> 5):
            flyback.survey_modules(1, array("H", socs), cells, words(0), words(0))
            for gain in (4096, 8192, 16_384):
                level = array("H", socs)
                passive.charge_levels(cells, level, array("H", [gain] * cells))
                assert levels.survey(cells, level, words(*[0] * 6), array("H", socs)) == 32 * sum(level)
        for volts in extremes(cells, 1, 0xFFFF):
            volts, accounts = array("H", volts), array("H", [0] * cells)
            by_voltage.voltage_levels(level, volts, cells, 0xFFFF)
            assert (
                bleeders.choose(cells, level, words(0, 0, 0, 0), board, accounts, volts, bleed, load)
                == 16 * 3
            )
            bleeders.drain(
                cells, accounts, board, current_ua, volts, every, every, load, 1, 16_000_000, 0, 0, 1 << 21
            )
            assert set(accounts) == {1}
            fans.run(16, array("H", range(cells)), volts, bleed, bytearray(16), load, 18, 3132, 0xFFFF)
        almost = array("H", [0xFFFD] * cells)
        assert bleeders.drain(
            cells, almost, board, current_ua, volts, every, every, every, 1, 0, 800_000, 1_920_000, 0
        )
