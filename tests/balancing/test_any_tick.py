"""The whole core at its real tick, where the balancer works in stages and trouble can come between them."""

import random

import pytest

from ubms import core
from ubms import sample as inputs
from ubms.core import faults, snapshot
from ubms.core.settings import NUMBERS
from ubms.sample import Sample
from ubms_host.config.board import load_board
from ubms_host.config.units import to_100uv, to_dk

VOLTS = (3.93, 3.84, 3.84, 3.80, 3.80, 3.80)
TROUBLES = ("hot", "hot die", "floor", "unread", "no current", "heavy load", "saved", "long tick")


def make_state(law="flow"):
    changes = {
        "monitor.fans": [4, 5],
        "passive.fan_w": 1,
        "flyback.law": law,
        "limits.charge_max_c": 45,
        "limits.discharge_max_c": 60,
    }
    return core.State(load_board("pico-6s", overrides=changes).config())


def make_sample(trouble="", celsius=30):
    sample = Sample(6, 2)
    for cell, volts in enumerate(VOLTS):
        sample.cell_100uv[cell] = to_100uv(volts)
    sample.temp_dk[0] = to_dk(52 if trouble == "hot" else celsius)
    sample.temp_dk[1] = to_dk(30)
    sample.die_dk = to_dk(90 if trouble == "hot die" else 30)
    sample.cell_100uv[5] = {"floor": 29_000, "unread": inputs.FAILED}.get(trouble, sample.cell_100uv[5])
    sample.flags = {"no current": inputs.CURRENT_FAILED, "saved": inputs.SAVED}.get(trouble, 0)
    sample.current_ma = -3500 if trouble == "heavy load" else 0
    sample.elapsed_ms = 1700 if trouble == "long tick" else 100
    return sample


def disturbed(seed, ticks):
    """Samples, each with the name of its trouble: single ticks of it, and changes of mode and law."""
    chance = random.Random(seed)
    for _ in range(ticks):
        trouble = chance.choice(TROUBLES) if chance.random() < 0.03 else ""
        sample = make_sample(trouble)
        if chance.random() < 0.03:
            sample.command = chance.choice((inputs.SET, inputs.SET, inputs.CLEAR, inputs.DEFAULTS))
            sample.command_key = NUMBERS[chance.choice(("passive_mode", "flyback_law"))]
            sample.command_value = chance.randrange(3)
        yield trouble, sample


def contents(state):
    values = {label: getattr(part, key) for label, part, key in snapshot.walk(state)}
    return {label: value if isinstance(value, int) else value[:] for label, value in values.items()}


def restored(values):
    state = make_state()
    for _ in range(2):
        state.configure()
        for label, part, key in snapshot.fields(state):
            if isinstance(values[label], int):
                setattr(part, key, values[label])
            else:
                getattr(part, key)[:] = values[label]
    return state


@pytest.mark.parametrize("seed", range(2))
def test_trouble_in_any_tick_switches_off_what_it_must_in_that_tick(seed):
    state = make_state()
    bled = driven = 0
    for trouble, sample in disturbed(seed, 3000):
        out = core.step(state, sample)
        blind = trouble in ("floor", "unread", "no current")
        if blind or trouble in ("hot", "hot die") or not state.config["passive.mode"]:
            assert not any(out.bleed)
            assert not out.fan[1]
        if blind or trouble in ("hot", "heavy load", "saved") or not state.config["flyback.law"]:
            assert not any(out.duty)
        assert not (blind and any(out.fan))
        assert any(state.balancer.current_ua) <= any([*out.bleed, *out.fan, *out.duty])
        bled += any(out.bleed)
        driven += any(out.duty)
    assert min(bled, driven) > 300


@pytest.mark.slow
def test_a_snapshot_between_any_two_stages_is_enough_to_carry_on():
    state, twin = make_state(), make_state()
    for tick, (_, sample) in enumerate(disturbed(2, 1000)):
        if tick % 23 == 0:
            twin = restored(contents(state))
        core.step(state, sample)
        core.step(twin, sample)
        assert contents(twin) == contents(state)


def test_a_fan_cools_until_the_cells_are_too_hot_to_give_any_current_and_again_once_they_are_not():
    state = make_state("off")
    seen = []
    for celsius in (42, 58, 62, 58, 53):
        for _ in range(130):
            out = core.step(state, make_sample(celsius=celsius))
        seen.append((out.fan[0], "discharge_hot" in faults.tripped(out.fault_levels)))
    assert seen == [(1, False), (1, False), (0, True), (0, True), (1, False)]
