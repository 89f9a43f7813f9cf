"""The defects that a scenario can inject, and those among them that lie in the pack itself."""

from typing import NamedTuple

from ubms_host.sim.pack import Pack


class Defect(NamedTuple):
    words: str
    place: str = ""
    unit: str = ""  # of its value, if it takes one
    least: float = 0
    most: float = 0
    in_pack: bool = True  # or else in the board's wiring, which each runtime models in its own way


DEFECTS = {
    "dead_cell": Defect("the cell stores nothing, and stays at this voltage", "cell", "V", 0, 5),
    "leak": Defect("a short inside the cell drains it", "cell", "mA", 0, 1e6),
    "resistance": Defect("the cell's resistance, against the usual", "cell", "%", 10, 5000),
    "heat": Defect("something warms the cell", "cell", "W", 0, 1000),
    "ambient": Defect("the air is at this temperature", "", "C", -40, 80),
    "dead_equalizer": Defect("the module's gates do nothing", "module"),
    "silent_monitors": Defect("no cell monitor answers", in_pack=False),
    "silent_current_sensor": Defect("the current sensor does not answer", in_pack=False),
    "open_wire": Defect("the sense wire above the cell is open", "cell", in_pack=False),
    "open_thermistor": Defect("the thermistor is disconnected", "sensor", in_pack=False),
    "welded_switch": Defect("the pack's switches or its contactor cannot open", in_pack=False),
}


class PackDefects:
    """Changes a pack, and remembers how it was, so that it can be mended."""

    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._leak_a = pack.state.leak_a.copy()
        self._resistance = pack.state.resistance.copy()
        self._ambient_c = pack.ambient_c

    def set(self, name: str, place: int, value: float | None) -> None:
        """A value of None mends the defect."""
        pack, state = self._pack, self._pack.state
        if name == "dead_cell":
            state.dead_v.pop(place, None)
            if value is not None:
                state.dead_v[place] = value
        elif name == "leak":
            state.leak_a[place] = self._leak_a[place] if value is None else value / 1000
        elif name == "resistance":
            state.resistance[place] = self._resistance[place] if value is None else value / 100
        elif name == "heat":
            pack.heater_w[place] = value or 0.0
        elif name == "ambient":
            pack.ambient_c = self._ambient_c if value is None else value
        elif value is None:
            pack.dead_equalizers.discard(place)
        else:
            pack.dead_equalizers.add(place)
        state.refresh()
