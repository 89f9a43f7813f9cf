"""A scenario in real time, behind a serial port that acts as a board's."""

from collections.abc import Callable
from contextlib import closing
from math import inf
from types import SimpleNamespace
from typing import cast

from ubms.core.outputs import Outputs
from ubms_host.sim.run import Run, build_pack
from ubms_host.sim.scenario import Scenario
from ubms_host.sim.serial_port import SerialPort
from ubms_host.sim.virtual import VirtualBoard
from ubms_host.sim.wired import Runtime, set_defect, start_runtime, wire
from ubms_host.sim.wiring import Wiring


def serve(scenario: Scenario, speed: float, announce: Callable[[str], None]) -> None:
    """Take the steps and then rest, until an exception. `announce` is given the port's name."""
    pack = build_pack(scenario)
    wiring = wire(scenario, pack)
    with closing(start_runtime(scenario, wiring)) as runtime, closing(SerialPort(runtime, speed)) as port:
        board = _Served(scenario, wiring, runtime, port)
        announce(port.name)
        for _ in Run(scenario, pack, board).ticks():
            pass
        wiring.demand_a = 0.0
        port.serve()


class _Served:
    """The port is the user's, so nothing here reads from it."""

    def __init__(self, scenario: Scenario, wiring: Wiring, runtime: Runtime, port: SerialPort) -> None:
        self._wiring = wiring
        self._runtime = runtime
        self._port = port
        self._tick_s = scenario.board.tick_ms / 1000
        self._end_s = 0.0

    @property
    def outputs(self) -> Outputs:
        """Only a running firmware on CPython can be looked into. Any other shows just its pins."""
        if isinstance(self._runtime, VirtualBoard) and (app := self._runtime.app):
            return cast(Outputs, app.state.outputs)
        seen = SimpleNamespace(
            bleed=[bool(self._wiring.bleeding())],
            duty=self._wiring.pack.duty,
            faults=0,
            charge_limit_ma=inf,
            discharge_limit_ma=inf,
        )
        return cast(Outputs, seen)

    def tick(self, demand_a: float) -> None:
        self._wiring.demand_a = demand_a
        self._end_s += self._tick_s
        self._port.serve(lambda: self._wiring.clock.now >= self._end_s)

    def command(self, line: str) -> list[str]:
        self._runtime.write(line.encode() + b"\r")
        return []

    def set_defect(self, name: str, place: int, present: bool) -> None:
        set_defect(self._wiring, name, place, present)
