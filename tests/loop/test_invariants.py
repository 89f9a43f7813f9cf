"""Random faults, commands, resets and clock wraps against the whole firmware, judged at its pins."""

import random

import pytest

from tests.loop.rig import UNEVEN

STEP_S = 0.103  # not the tick, so that it looks at every phase of one, and not only at the pause to measure
WRAP_S = 2**30 / 1000
COMMANDS = (
    "clear", "save", "defaults", "keep", "discard", "status", "events", "power 50", "\x03", "record on",
    "set flyback_law pi", "set flyback_law flow", "set passive_mode voltage", "set over_v 9", "set under_v 1",
    "set charge_max_c 99", "set discharge_trip_a 500", "set full_v 4.1",
)  # fmt: skip
CAUSES = ("link", "sensor", "thermistor", "hot", "cold", "high", "low", "overload", "overcharge")
# How long each may last before its direction must be blocked: its delay, and two ticks to see and to act.
BLOCKS = {
    "link": ("cd", 0.5), "sensor": ("cd", 0.5), "thermistor": ("cd", 1.0), "hot": ("cd", 2.0),
    "cold": ("c", 2.0), "high": ("c", 1.0), "low": ("d", 2.0),
}  # fmt: skip
INVALID = ("link", "sensor", "thermistor")
SLACK_S = 0.5  # beyond the two ticks: a save, or a thermistor that is not converted in every tick


class Trial:
    def __init__(self, board, seed):
        self.board, self.chance = board, random.Random(seed)
        self.since = {}
        self.balanced = self.permitted = self.judged = 0

    def set(self, cause, on):
        board, wiring, ratings = self.board, self.board.wiring, self.board.board.profile.ratings
        if cause == "link":
            wiring.chain.connected = 0 if on else len(wiring.devices)
        elif cause == "sensor":
            wiring.ina228.present = not on
        elif cause == "thermistor":
            wiring.sensor_c[0] = -120 if on else 25
        elif cause in ("hot", "cold"):
            for other in {"hot", "cold"} - {cause}:
                self.since.pop(other, None)
            wiring.sensor_c[1] = 25 if not on else ratings.discharge_max_c + 2 if cause == "hot" else -3
        elif cause in ("high", "low"):
            cell = 1 if cause == "high" else 4
            board.pack.state.dead_v.pop(cell, None)
            if on:
                board.pack.state.dead_v[cell] = (
                    ratings.max_v + 0.6 if cause == "high" else ratings.min_v - 0.3
                )
            board.pack.state.refresh()
        else:
            wiring.demand_a = on * (-1.2 * ratings.max_discharge_a if cause == "overload" else 1.0)
        if on:
            self.since.setdefault(cause, board.virtual.now)
        else:
            self.since.pop(cause, None)

    def disturb(self):
        chance, virtual = self.chance, self.board.virtual
        roll = chance.random()
        if roll < 0.02:
            self.set(chance.choice(CAUSES), True)
        elif roll < 0.06 and self.since:
            self.set(chance.choice(sorted(self.since)), False)
        elif roll < 0.12:
            virtual.write(chance.choice(COMMANDS).encode() + b"\r")
        elif roll < 0.14:
            self.board.wiring.chain.corrupt(chance.choice(("RDCV", "ADCV", "WRCFG", "RDAUX")))
        elif roll < 0.143:
            chance.choice((virtual.power_cycle, virtual.soft_reset))()

    def judge(self):
        board, wiring = self.board, self.board.wiring
        duties = [wiring.levels[pin] for pin in wiring.gates.pins]
        assert max(duties, default=0) <= (board.board.flyback.max_duty + 1e-3 if duties else 0)
        self.balanced += bool(any(duties) or wiring.bleeding())
        self.permitted += wiring.path.charge_on and wiring.path.discharge_on
        for cause, since in self.since.items():
            lasted_s = board.virtual.now - since
            if cause in INVALID and lasted_s > SLACK_S:
                assert not any(duties), cause
                # With the link cut, only the monitors' own watchdog can end their bleeding.
                cut_off = "link" in self.since and board.virtual.now - self.since["link"] <= 2.3
                assert cut_off or not wiring.bleeding(), cause
            directions, delay_s = BLOCKS.get(cause, ("", 0))
            if directions and lasted_s > delay_s + SLACK_S:
                self.judged += 1
                # A blocked switch may be closed only for current that flows the other way.
                amperes = wiring.demand_a
                assert (
                    "c" not in directions or not wiring.path.charge_on or (directions == "c" and amperes < 0)
                ), cause
                assert (
                    "d" not in directions
                    or not wiring.path.discharge_on
                    or (directions == "d" and amperes > 0)
                ), cause
                if app := board.virtual.app:
                    out = app.state.outputs
                    assert not ("c" in directions and out.charge_ok) and not (
                        "d" in directions and out.discharge_ok
                    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pico-6s", "pyboard-6s", "pyboard-16s"])
def test_no_sequence_of_troubles_breaks_an_invariant(rig, name):
    trials = []
    for seed in range(5):
        soc = UNEVEN if name.endswith("-6s") else [0.9] * 15 + [0.99]
        trials.append(trial := Trial(rig(name, soc=soc, uptime_s=WRAP_S - 8 - 3 * seed, boot_s=6), seed))
        for _ in range(800):
            trial.disturb()
            trial.board.run(STEP_S)
            trial.board.virtual.read()
            trial.judge()
    assert sum(trial.judged for trial in trials) > 200 and sum(trial.permitted for trial in trials) > 200
    assert name == "pyboard-16s" or sum(trial.balanced for trial in trials) > 50
