"""The core alone, fed Samples that a test sets by hand."""

from functools import cache

from ubms import core
from ubms import sample as inputs
from ubms.core import faults
from ubms.core.settings import NUMBERS, SETTINGS
from ubms.sample import Sample
from ubms_host.config.board import load_board
from ubms_host.config.units import to_100uv, to_dk
from ubms_host.replay.events import events_since

TICK_S = 0.1
# Round figures, so that tests do not depend on a shipped profile's ratings.
LIMITS = {
    "over_v": 4.2, "full_v": 4.15, "empty_v": 3.0, "under_v": 2.9, "floor_v": 3.2,
    "charge_a": 2, "charge_trip_a": 3, "discharge_a": 8, "discharge_trip_a": 10,
    "charge_min_c": 5, "charge_max_c": 40, "discharge_min_c": -10, "discharge_max_c": 55,
}  # fmt: skip
CONTACTORS = {
    "switches.kind": "contactors",
    "switches.main": "GP12",
    "switches.precharge": "GP13",
    "current.load_divider": 1,
}


@cache
def board(contactors=False, feedback=True):
    switches = CONTACTORS | ({"switches.feedback": "GP14"} if feedback else {})
    return load_board("pico-6s", overrides={"limits": LIMITS} | (switches if contactors else {}))


class Rig:
    """With contactors, the load side follows the pack and the feedback follows the coil, unless told."""

    def __init__(self, contactors=False, start=True, feedback=True):
        self.board = board(contactors, feedback)
        self.state = core.State(self.board.config())
        self.sample = Sample(6, 2)
        self.out = self.state.outputs
        self.load_share = 1.0
        self.contact = None
        self.cells(3.7)
        self.temps(25)
        if start:
            self.run(1)

    def cells(self, volts, only=None):
        for cell in range(6) if only is None else [only - 1]:
            self.sample.cell_100uv[cell] = inputs.FAILED if volts is None else to_100uv(volts)

    def temps(self, celsius, only=None):
        for sensor in range(2) if only is None else [only - 1]:
            self.sample.temp_dk[sensor] = inputs.FAILED if celsius is None else to_dk(celsius)

    def current(self, amperes):
        self.sample.current_ma = round(amperes * 1000)

    def flag(self, bit, on=True):
        self.sample.flags = self.sample.flags | bit if on else self.sample.flags & ~bit

    def tick(self, seconds=TICK_S):
        sample, out = self.sample, self.out
        sample.elapsed_ms = round(seconds * 1000)
        sample.charge_mc = round(sample.current_ma * seconds)
        live = out.precharge or out.main_contactor
        sample.load_mv = round(out.pack_100uv / 10 * self.load_share) if live else 0
        self.flag(inputs.FEEDBACK_CLOSED, out.main_contactor if self.contact is None else self.contact)
        core.step(self.state, sample)
        sample.command = 0

    def run(self, seconds, tick_s=TICK_S):
        for _ in range(round(seconds / tick_s)):
            self.tick(tick_s)

    def until(self, condition, most_s=120):
        """The time until it holds."""
        for ticks in range(1, round(most_s / TICK_S) + 1):
            self.tick()
            if condition():
                return round(ticks * TICK_S, 1)
        raise AssertionError(f"not within {most_s} s; tripped: {self.tripped}")

    def command(self, command, key=0, value=0):
        self.sample.command, self.sample.command_key, self.sample.command_value = command, key, value
        self.tick()

    def set(self, name, text):
        self.command(inputs.SET, NUMBERS[name], SETTINGS[NUMBERS[name]].parse(text))

    @property
    def tripped(self):
        return faults.tripped(self.out.fault_levels)

    @property
    def warned(self):
        return faults.warned(self.out.fault_levels)

    @property
    def events(self):
        return [str(event) for event in events_since(self.state.log, 0)]
