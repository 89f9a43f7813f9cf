"""The pack coupled straight to the firmware's core, with no chips and no drivers: fast, at any tick."""

import random
from array import array
from collections import deque
from collections.abc import Callable

from ubms import sample as inputs
from ubms.core import State, step
from ubms.keeper import Keeper
from ubms.link.commands import Commands
from ubms.link.requests import Requests
from ubms_host.config.board import Board
from ubms_host.config.units import to_dk
from ubms_host.replay.header import recorder_for
from ubms_host.sim.pack import Pack
from ubms_host.sim.scenario import Sensors

_NOISE_DRAWS = 8192  # drawn once, and read from a random place each tick
_MAX_READING = inputs.FAILED - 1


class _Blank:
    """Storage for a board that starts new, and never restarts."""

    def read(self) -> None:
        return None

    def write(self, pieces: object) -> None:
        pass


class DirectBoard:
    """`state` is the firmware's. Give `record` a file's `write` for a recording that replays exactly."""

    def __init__(
        self,
        board: Board,
        pack: Pack,
        sensors: Sensors | None = None,
        seed: int = 0,
        record: Callable[[bytes], object] | None = None,
    ) -> None:
        config = board.config()
        self.pack = pack
        self.state = State(config)
        self.outputs = self.state.outputs
        self.sample = inputs.Sample(pack.cells, config["sensors"])
        self._tick_ms = board.tick_ms
        self._taps = (
            board.monitor.cell_channels
            if board.monitor
            else [(k // 12, 1 + k % 12) for k in range(pack.cells)]
        )
        self._contactors = config["switches.contactors"]
        self._sensor_cells = pack.sensor_cells(board.sensor_modules)
        pack.switching_share = 1 - config["quiet_ms"] / board.tick_ms

        self._sensors = sensors = sensors or Sensors()
        self._chance = chance = random.Random(f"sensors {seed}")
        # The half makes `int` round.
        self._offsets_100uv = [
            0.5 + 10 * sensors.voltage_offset_mv * chance.uniform(-1, 1) for _ in pack.bleed
        ]
        self._noise_100uv = [chance.gauss(0, 10 * sensors.voltage_noise_mv) for _ in range(_NOISE_DRAWS)]
        self._aging: deque[array[int]] = deque(maxlen=1 + round(1000 * sensors.delay_s / board.tick_ms))
        self._uncounted_mc = 0.0
        self._defects: dict[str, set[int]] = {}

        self._record = record
        self._recorder = recorder_for(self.state, self.sample, board.compile())
        self._keeper = Keeper(self.state, _Blank(), None, False)
        self._requests = Requests()
        self._commands = Commands(self.state, self.sample, self._keeper, self._recorder, self._requests)
        if record:
            self._recorder.start()
            self._flush()
            self._recorder.snapshot()
            self._flush()
        self._decide(0)

    def tick(self, demand_a: float) -> None:
        """Let the outside ask for this current for one tick, then measure and decide."""
        outputs = self.outputs
        closed = outputs.charge_switch if demand_a > 0 else outputs.discharge_switch
        self.pack.current_a = demand_a if closed or self._defects.get("welded_switch") else 0.0
        self.pack.advance(self._tick_ms / 1000)
        self._decide(self._tick_ms)

    def command(self, line: str) -> list[str]:
        """The console's reply. A command that changes the core takes a tick, at the present current."""
        reply = []
        for text in self._commands.run(line):
            if text is not None:
                reply.append(text)
                continue
            self.tick(self.pack.current_a)
            if self._requests.wants_save:
                self._keeper.save(True)
                self._requests.wants_save = False
        return reply

    def estimated_socs(self) -> list[float]:
        return [ppm / 1e6 for ppm in self.state.estimator.soc_ppm]

    def close(self) -> None:
        self._flush()

    def set_defect(self, name: str, place: int, present: bool) -> None:
        places = self._defects.setdefault(name, set())
        if present:
            places.add(place)
        else:
            places.discard(place)

    def _decide(self, elapsed_ms: int) -> None:
        pack, sample = self.pack, self.sample
        self._measure(elapsed_ms)
        if self._defects:
            self._spoil()
        outputs = step(self.state, sample)
        if self._record:
            self._recorder.record()
            self._flush()
        sample.command = inputs.NO_COMMAND

        heard = not self._defects.get("silent_monitors")
        pack.bleed = [pack.switching_share if on and heard else 0.0 for on in outputs.bleed]
        pack.fan = [bool(on and heard) for on in outputs.fan]
        pack.duty = [duty / 10_000 for duty in outputs.duty]

    def _flush(self) -> None:
        if self._record:
            self._record(self._recorder.take())

    def _measure(self, elapsed_ms: int) -> None:
        pack, sample, sensors = self.pack, self.sample, self._sensors
        sample.elapsed_ms = elapsed_ms
        sample.monitor_faults = sample.monitor_device = sample.open_pin = 0

        volts = pack.paused_voltages()
        first = self._chance.randrange(_NOISE_DRAWS - pack.cells)
        noise = self._noise_100uv[first : first + pack.cells]
        readings = [
            int(10_000 * v + a + b) for v, a, b in zip(volts, self._offsets_100uv, noise, strict=True)
        ]
        if min(readings) < 0 or max(readings) > _MAX_READING:
            readings = [min(max(reading, 0), _MAX_READING) for reading in readings]
        self._aging.append(array("H", readings))
        sample.cell_100uv[:] = self._aging[0]

        for sensor, cell in enumerate(self._sensor_cells):
            sample.temp_dk[sensor] = min(to_dk(pack.temp_c(cell)), _MAX_READING)
        sample.die_dk = to_dk(pack.ambient_c)

        most = inputs.MAX_CURRENT_MA
        mean_ma = min(max(1000 * pack.current_a + sensors.current_offset_ma, -most), most)
        sample.current_ma = min(
            max(round(self._chance.gauss(mean_ma, sensors.current_noise_ma)), -most), most
        )
        self._uncounted_mc += mean_ma * elapsed_ms / 1000
        sample.charge_mc = round(self._uncounted_mc)
        self._uncounted_mc -= sample.charge_mc

        closed = self._contactors and (self.outputs.main_contactor or self._defects.get("welded_switch"))
        sample.flags = inputs.FEEDBACK_CLOSED if closed else 0
        sample.load_mv = max(round(1000 * sum(volts)), 0) if closed or self.outputs.precharge else 0

    def _spoil(self) -> None:
        """Report each defect as the drivers would."""
        sample, defects = self.sample, self._defects
        for sensor in defects.get("open_thermistor", ()):
            sample.temp_dk[sensor] = inputs.FAILED
        for cell in defects.get("open_wire", ()):
            sample.monitor_faults |= inputs.OPEN_WIRE
            device, sample.open_pin = self._taps[cell]
            sample.monitor_device = device + 1
        if defects.get("silent_current_sensor"):
            sample.flags |= inputs.CURRENT_FAILED
            sample.current_ma = sample.charge_mc = sample.load_mv = 0
        if defects.get("silent_monitors"):
            sample.monitor_faults = inputs.LINK
            sample.monitor_device = 1
            for readings in (sample.cell_100uv, sample.temp_dk):
                readings[:] = array("H", [inputs.FAILED] * len(readings))
