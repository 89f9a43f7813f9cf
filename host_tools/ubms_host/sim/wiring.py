"""Everything on a board but its MCU, wired as the board file says, with a simulated pack behind it.

A runtime moves `clock`, calls `drive` and `sense` for its pins, and hands its buses to `chain` and `ina228`.
The pack is advanced only when the cells are converted or its current changes, by the mean of what the
bleeders and the gates did meanwhile.
"""

from functools import partial
from math import inf

from ubms_host.config.board import Board
from ubms_host.errors import BadInput
from ubms_host.sim.chips.chain import Chain
from ubms_host.sim.chips.clock import Clock
from ubms_host.sim.chips.datasheet import CHIPS
from ubms_host.sim.chips.ina228 import Ina228
from ubms_host.sim.chips.ltc681x import Ltc681x
from ubms_host.sim.chips.thermistor import Divider
from ubms_host.sim.gate_drivers import GateDrivers
from ubms_host.sim.pack import Pack
from ubms_host.sim.power_path import BackToBack, Contactor

_FRESH_S = 0.02  # the cells change too slowly to be worth advancing more often
_FAN_PULL_UP = 5 / 3  # a fan's driver holds its GPIO at the 5 V supply, over VREF2
_ENABLE_TICKS = 2.5
_FILTER_OHM = 100
_SIGNALS = {
    "charge": "charge_on",
    "discharge": "discharge_on",
    "main": "main_on",
    "precharge": "precharge_on",
}


class Wiring:
    def __init__(self, board: Board, pack: Pack, noise_v: float = 0.0, seed: int = 0) -> None:
        """`noise_v` is the monitors' RMS noise."""
        monitor, current = board.monitor, board.current
        if not (board.mcu and monitor and current):
            raise BadInput(f"{board.name} has no hardware to simulate. Give it mcu, [monitor] and [current].")
        self.pack = pack
        self.monitor, self.current = monitor, current
        self.clock = Clock()
        self.strap_held = False
        self.sensor_c: dict[int, float] = {}  # by thermistor, from 0: a temperature in place of its cell's
        self.levels: dict[str, float] = dict.fromkeys(board.output_pins(), 0.0)  # the share of time high
        self.path = Contactor() if board.switches.kind == "contactors" else BackToBack()
        gates, enable = (board.flyback.gates, board.flyback.enable_pin) if board.flyback else ((), "")
        self.gates = GateDrivers(self.clock, gates, enable, _ENABLE_TICKS * board.tick_ms / 1000)
        self._strap, self._feedback = board.strap, board.switches.feedback
        self._signals = {getattr(board.switches, key): signal for key, signal in _SIGNALS.items()}
        self._demand_a = self._synced_at = 0.0
        self._volts: list[float] = []
        self._volts_at = -inf

        ntc = monitor.thermistor
        self._divider = Divider(ntc.r25_ohm, ntc.beta_k, ntc.series_ohm)
        self._sensors = {place: sensor for sensor, place in enumerate(monitor.sensor_gpios)}
        self._sensor_cells = pack.sensor_cells(board.sensor_modules)
        self._fans = monitor.fan_gpios
        self.devices: list[Ltc681x] = []
        self._first_cells: list[int] = []
        for index, mask in enumerate(monitor.channels):
            first = sum(below.bit_count() for below in monitor.channels[:index])
            volts = partial(self._cell_volts, slice(first, first + mask.bit_count()))
            ratio = partial(self._gpio_ratio, index)
            device = Ltc681x(CHIPS[monitor.chip], self.clock, mask, volts, ratio, seed * 100 + index)
            device.adc.noise_v = noise_v
            device.harness.pin_f = monitor.filter_nf * 1e-9
            device.harness.filter_s = max(device.harness.filter_s, _FILTER_OHM * device.harness.pin_f)
            if board.passive:
                device.harness.bleed_a = pack.terminal_v(first) / board.passive.bleed_ohm
            self.devices.append(device)
            self._first_cells.append(first)
        self.chain = Chain(self.clock, self.devices)

        shunt_ohm = current.shunt_mohm / (-1000 if current.invert else 1000)
        self.ina228 = Ina228(self.clock, shunt_ohm, self._bus_volts, current.address, seed)

    @property
    def demand_a(self) -> float:
        """The current that the charger or the load wants. It flows if the switches let it."""
        return self._demand_a

    @demand_a.setter
    def demand_a(self, amperes: float) -> None:
        if amperes != self._demand_a:
            self._advance()
            self._demand_a = amperes
            self._show_inputs()

    def drive(self, pin: str, level: float | None) -> None:
        """A pin is high for this share of the time. One that is not driven is pulled to its safe level."""
        if pin == self.monitor.cs:
            self.chain.select(level == 0)
            return
        level = level or 0.0
        if self.levels.get(pin, level) != level:
            self.levels[pin] = level
            if pin in self._signals:
                self._advance()
                setattr(self.path, self._signals[pin], level > 0.5)
                self._show_inputs()
            else:
                self.gates.drive(pin, level)

    def sense(self, pin: str) -> bool:
        """Whether a contact holds this pin to ground."""
        if pin == self._feedback and isinstance(self.path, Contactor):
            return self.path.feedback(self.clock.now - self._synced_at)
        return pin == self._strap and self.strap_held

    def bleeding(self) -> list[int]:
        """The cells, from 0, whose bleeders are on at this instant."""
        return [
            first + place
            for first, device in zip(self._first_cells, self.devices, strict=True)
            if (closed := device.bleeding)
            for place, channel in enumerate(device.harness.used)
            if closed >> channel & 1
        ]

    def fans(self) -> list[int]:
        """The modules, from 0, whose fans run at this instant."""
        places = enumerate(self._fans)
        return [fan for fan, (device, gpio) in places if self.devices[device].pulled_down >> gpio - 1 & 1]

    def all_off(self) -> bool:
        return not (any(self.levels.values()) or self.bleeding() or self.fans())

    def sync(self) -> None:
        """Bring the pack to within 20 ms of the clock, with the inputs that it had then."""
        if self.clock.now - self._synced_at >= _FRESH_S:
            self._advance()
            self._show_inputs()

    def _advance(self) -> None:
        pack, seconds = self.pack, self.clock.now - self._synced_at
        if seconds <= 0:
            return
        self._synced_at = self.clock.now
        histories = [device.take_outputs() for device in self.devices]
        pack.bleed = [0.0] * pack.cells
        for first, device, history in zip(self._first_cells, self.devices, histories, strict=True):
            for (closed, _), held_s in history.items():
                for place, channel in enumerate(device.harness.used if closed else ()):
                    if closed >> channel & 1:
                        pack.bleed[first + place] += held_s / seconds
        for fan, (index, gpio) in enumerate(self._fans):
            on_s = sum(held_s for (_, low), held_s in histories[index].items() if low >> gpio - 1 & 1)
            pack.fan[fan] = on_s > seconds / 2
        if self.gates.pins:
            pack.duty, pack.switching_share = self.gates.take_mean(seconds)
        pack.current_a = self.path.advance(seconds, self._demand_a, sum(pack.state.emf_v))
        pack.advance(seconds)

    def _show_inputs(self) -> None:
        pack = self.pack
        pack.current_a = self.ina228.current_a = self.path.current_a(self._demand_a)
        pack.bleed = [0.0] * pack.cells
        for cell in self.bleeding():
            pack.bleed[cell] = 1.0
        running = self.fans()
        pack.fan = [module in running for module in range(pack.modules)]
        if self.gates.pins:
            pack.duty, pack.switching_share = self.gates.duties(), 1.0
        self._volts_at = -inf

    def _cell_volts(self, cells: slice) -> list[float]:
        if self._volts_at != self.clock.now:
            if self.clock.now - self._synced_at >= _FRESH_S:
                self._advance()
            self._show_inputs()
            self._volts, self._volts_at = self.pack.voltages(), self.clock.now
        return self._volts[cells]

    def _gpio_ratio(self, device: int, gpio: int) -> float:
        sensor = self._sensors.get((device, gpio))
        if sensor is None:
            return _FAN_PULL_UP if (device, gpio) in self._fans else 0.0
        return self._divider.ratio(self.sensor_c.get(sensor, self.pack.temp_c(self._sensor_cells[sensor])))

    def _bus_volts(self) -> float:
        if not self.current.load_divider:
            return 0.0
        load_v = self.path.load_v(sum(self.pack.quiet_voltages()), self.clock.now - self._synced_at)
        return load_v / self.current.load_divider
