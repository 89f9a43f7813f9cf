"""The pack coupled to the whole firmware, through the chip models and the real drivers.

All that is known of the firmware here is what a host learns: the recording that it streams over USB.
"""

import random
from collections.abc import Callable
from types import SimpleNamespace
from typing import Protocol, cast

from ubms.core.outputs import FIELDS, Outputs
from ubms.link.console import PROMPT
from ubms_host.device.stream import START, Stream
from ubms_host.errors import MissingExtra, UbmsError
from ubms_host.replay.recording import Decoder, Recorded, Snapshot, Text, Values
from ubms_host.sim.pack import Pack
from ubms_host.sim.power_path import Contactor
from ubms_host.sim.scenario import Scenario
from ubms_host.sim.serial_port import Simulated
from ubms_host.sim.wiring import Wiring

_PATIENCE_TICKS = 100  # for a first tick, a reply or a snapshot
_LEEWAY_S = 0.02  # for a tick that takes longer than the rest
_LAST_WORDS = 300  # bytes, which show a traceback
_TURN_S = 0.002  # the stream waits for each acknowledgement, so it is answered quickly while it flows
_OPEN_THERMISTOR_C = -200.0


class Runtime(Simulated, Protocol):
    def close(self) -> None: ...


def wire(scenario: Scenario, pack: Pack) -> Wiring:
    sensors, seed = scenario.file.sensors, scenario.file.seed
    wiring = Wiring(scenario.board, pack, sensors.voltage_noise_mv / 1000, seed)
    chance = random.Random(f"sensors {seed}")
    for device, channel in wiring.monitor.cell_channels:
        wiring.devices[device].adc.offset_v[channel] = (
            sensors.voltage_offset_mv / 1000 * chance.uniform(-1, 1)
        )
    sensor = wiring.ina228
    sensor.offset_v = sensors.current_offset_ma / 1000 * sensor.shunt_ohm
    sensor.noise_v = sensors.current_noise_ma / 1000 * abs(sensor.shunt_ohm)
    return wiring


def start_runtime(scenario: Scenario, wiring: Wiring) -> Runtime:
    if scenario.file.runtime == "cpython":
        from ubms_host.sim.virtual import VirtualBoard

        return VirtualBoard(scenario.board, wiring)
    try:
        if scenario.file.runtime == "unix":
            from ubms_host.sim.unix import UnixBoard

            return UnixBoard(scenario.board, wiring)
        from ubms_host.sim.pico import EmulatedPico

        return EmulatedPico(scenario.board, wiring)
    except ModuleNotFoundError as error:
        raise MissingExtra(error.name, "emulator") from error


def set_defect(wiring: Wiring, name: str, place: int, present: bool) -> None:
    if name == "silent_monitors":
        wiring.chain.connected = 0 if present else len(wiring.devices)
    elif name == "silent_current_sensor":
        wiring.ina228.present = not present
    elif name == "open_wire":
        device, pin = wiring.monitor.cell_channels[place]
        pins = wiring.devices[device].harness.open_pins
        (pins.add if present else pins.discard)(pin)
    elif name == "open_thermistor":
        wiring.sensor_c.pop(place, None)
        if present:
            wiring.sensor_c[place] = _OPEN_THERMISTOR_C
    elif isinstance(wiring.path, Contactor):
        wiring.path.welded = present
    else:
        wiring.path.charge_shorted = wiring.path.discharge_shorted = present


class WiredBoard:
    def __init__(
        self, scenario: Scenario, pack: Pack, record: Callable[[bytes], object] | None = None
    ) -> None:
        self._wiring = wire(scenario, pack)
        self._runtime = start_runtime(scenario, self._wiring)
        self._record = record
        self._tick_s = scenario.board.tick_ms / 1000
        self._flowing = False
        self._end_s = 0.0
        self._stream = Stream()
        self._decoder = Decoder()
        self._tick: Values = {}
        self._snapshot: Values = {}
        self._said = ""
        self._last_words = b""
        try:
            self._runtime.write(START)
            self._wait_for("its first tick", lambda: self._tick)
            self._fall_in()
        except BaseException:
            self.close()
            raise

    @property
    def outputs(self) -> Outputs:
        """Those of the latest tick to arrive."""
        return cast(Outputs, SimpleNamespace(**{name: self._tick["out." + name] for name in FIELDS}))

    def tick(self, demand_a: float) -> None:
        self._wiring.demand_a = demand_a
        self._end_s = end_s = self._end_s + self._tick_s
        while self._flowing and self._wiring.clock.now + _TURN_S < end_s:
            self._run(_TURN_S)
        self._run(max(end_s - self._wiring.clock.now, 0))

    def command(self, line: str) -> list[str]:
        self._said = ""
        self._runtime.write(line.encode() + b"\r")
        self._wait_for(f"a reply to `{line}`", lambda: self._said.endswith("\n" + PROMPT.decode()))
        return self._said.splitlines()[1:-1]

    def set_defect(self, name: str, place: int, present: bool) -> None:
        set_defect(self._wiring, name, place, present)

    def estimated_socs(self) -> list[float]:
        """Only a snapshot has each cell's, so the pack rests until the next one."""
        self._wiring.demand_a = 0.0
        self._snapshot = {}
        self._wait_for("a snapshot", lambda: self._snapshot)
        return [ppm / 1e6 for ppm in self._snapshot["estimator.soc_ppm"]]

    def close(self) -> None:
        self._runtime.close()

    def _fall_in(self) -> None:
        """End each tick here just after the board's, so that its frames are answered while it still waits."""
        while self._flowing:
            self._run(_TURN_S)
        seen = self._tick
        limit_s = self._wiring.clock.now + self._tick_s
        while self._tick is seen and self._wiring.clock.now < limit_s:
            self._run(_TURN_S)
        self._run(_LEEWAY_S)
        self._end_s = self._wiring.clock.now

    def _wait_for(self, what: str, has_come: Callable[[], object]) -> None:
        for _ in range(_PATIENCE_TICKS):
            if has_come():
                return
            self.tick(self._wiring.demand_a)
        raise UbmsError(f"the simulated board did not send {what}. It last sent {self._last_words!r}")

    def _run(self, seconds: float) -> None:
        self._runtime.run(seconds)
        data = self._runtime.read()
        self._last_words = (self._last_words + data)[-_LAST_WORDS:]
        frames, answer = self._stream.feed(data)
        self._flowing = bool(frames)
        if answer:
            self._runtime.write(answer)
        for frame in frames:
            if self._record:
                self._record(frame.encode())
            for record in self._decoder.feed(frame):
                if isinstance(record, Recorded):
                    self._tick = record.values
                elif isinstance(record, Snapshot):
                    self._snapshot = record.values
                elif isinstance(record, Text):
                    self._said += record.text
