"""The fixed-rate loop: sample, step, actuate, report, feed the watchdog."""

import gc
import sys
import time

import micropython

from ubms import config as configuration
from ubms import core
from ubms.drivers.hardware import Hardware, port
from ubms.keeper import Keeper
from ubms.link.commands import Commands
from ubms.link.console import Console, refuse_to_run
from ubms.link.recorder import HEADER_FILE, Recorder
from ubms.sample import MAX_ELAPSED_MS, OVERRUN, SAVE_FAILED, SAVED, Sample
from ubms.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from io import BufferedIOBase

    from ubms.link.inverter import Inverter

_SAVE_MS = const(1800)  # the watchdog allows this beyond a tick: four erases at their slowest, and the writes
_QUIET_MS = const(14)  # the console may start a garbage collection, so it rests this long before a tick
_CTRL_C = const(3)
_COLLECT_MS = const(45)
_LONGEST_BUSY_MS = const(2050)  # a diagnostic gives way to busy ticks for this long
_ROOMY_TICK_MS = const(190)  # and not at all where ticks are longer than this
_ROOM_PER_CELL = const(128)


class App:
    def __init__(self, config: configuration.Config, hardware: Hardware) -> None:
        self.hardware = hardware
        self.sample = Sample(config["cells"], config["sensors"])
        self.state = core.State(config)
        self.keeper = Keeper(self.state, port.Storage(), port.was_watchdog_reset())
        gc.collect()
        self.recorder = Recorder(self.state, self.sample, _open(HEADER_FILE), _open(configuration.FILE))
        self.commands = Commands(self.state, self.sample, self.keeper, self.recorder)
        self.usb = port.Usb()
        self.console = Console(self.usb, self.recorder, self.commands)
        self.inverter: "Inverter | None" = None
        if sys.platform == "pyboard" and config["inverter.enabled"]:
            from ubms.link import inverter

            self.inverter = inverter.Inverter(self.state.config, port.can(config))
        self._tick_ms = config["tick_ms"]
        self._settings_seen = self.state.settings.changes
        self._flags = self._busy_ms = 0

    def run(self) -> None:
        """Returns only for maintenance."""
        watchdog = port.watchdog(self._tick_ms + _SAVE_MS)
        self.hardware.frontend.start(self.sample)
        gc.collect()
        self.commands.free_bytes = gc.mem_free()  # type: ignore[attr-defined]
        watchdog.feed()
        last = due = time.ticks_ms()
        while not self.commands.leaving:
            now = time.ticks_ms()
            if time.ticks_diff(now, due) > self._tick_ms // 2:
                self._flags = self._flags or OVERRUN
                due = now
            due = time.ticks_add(due, self._tick_ms)
            self.tick(min(time.ticks_diff(now, last), MAX_ELAPSED_MS))
            last = now
            watchdog.feed()
            if self.commands.wants_save or self.keeper.due():
                self.save()
                watchdog.feed()
            if self.commands.wants_maintenance:
                self.mark_for_maintenance()
            self.idle(due)

    def tick(self, elapsed_ms: int) -> None:
        hardware = self.hardware
        sample = self.sample
        state = self.state
        sample.elapsed_ms = elapsed_ms
        sample.flags = self._flags | SAVE_FAILED if self.keeper.failed else self._flags
        self._flags = 0
        hardware.measure(sample)

        out = core.step(state, sample)

        hardware.switches.drive(out.charge_switch, out.discharge_switch, out.main_contactor, out.precharge)
        hardware.frontend.actuate(out.bleed, out.fan)
        hardware.gates.drive(out.duty)

        busy = state.estimator.busy or state.balancer.busy
        if self.recorder.on and self.recorder.record(busy):
            busy = True
        sample.command = 0
        self.console.step(elapsed_ms)
        if self.inverter:
            if self._settings_seen != state.settings.changes:
                self._settings_seen = state.settings.changes
                self.inverter.configure(state.config)
            self.inverter.step(elapsed_ms, out)
        self._busy_ms += elapsed_ms
        if not busy or self._busy_ms > _LONGEST_BUSY_MS or elapsed_ms > _ROOMY_TICK_MS:
            self._busy_ms = 0
            hardware.frontend.diagnose()

    def save(self) -> None:
        self.hardware.pause_balancing()
        self.keeper.save(self.commands.wants_save)
        self.commands.wants_save = False
        self._flags = SAVED
        gc.collect()

    def mark_for_maintenance(self) -> None:
        """The watchdog cannot be stopped, so maintenance takes a restart, and main.py must know of it."""
        self.hardware.pause_balancing()
        self.commands.wants_maintenance = False
        self._flags = SAVED
        try:
            open("ubms.maintenance", "w").close()
            self.commands.marked = True
        except OSError:
            pass  # the console says so

    def idle(self, due: int) -> None:
        """Serve the host until the next tick. Each turn is short, and none waits for the host."""
        # The console's garbage slows each call whose frame is on the heap. Clear it while there is time.
        if self.console.littered and time.ticks_diff(due, time.ticks_ms()) > _COLLECT_MS:
            self.console.littered = False
            gc.collect()
        while (left_ms := time.ticks_diff(due, time.ticks_ms())) > 0:
            if not self.console.serve(left_ms > _QUIET_MS):
                self.console.rest(left_ms)


def _open(name: str) -> "BufferedIOBase":
    return open(name, "rb")


def _build() -> "App | None":
    try:
        with _open(configuration.FILE) as file:
            config = configuration.decode(file.read())
        _open(HEADER_FILE).close()
    except (configuration.ConfigError, OSError) as error:
        micropython.kbd_intr(_CTRL_C)
        refuse_to_run(str(error))
        return None

    hardware = _build_hardware(config)
    if hardware.strap_held():
        hardware.off()
        print("ubms: the maintenance strap is held. Outputs are off and nothing is protected.")
        return None
    config.forget("monitor.", "current.")
    gc.collect()
    return App(config, hardware)


def _build_hardware(config: configuration.Config) -> Hardware:
    """The heap never compacts. A block held meanwhile keeps the drivers' small objects out of the room that
    the state's arrays need.
    """
    gc.collect()
    room = bytearray(_ROOM_PER_CELL * config["cells"])
    hardware = Hardware(config)
    del room
    return hardware


def _release_setup() -> None:
    """The host's linker fills this in, to free the code that only `_build` needs."""


def main() -> None:
    app = _build()
    if not app:
        return
    try:
        _release_setup()
        app.run()
    finally:
        app.hardware.off()  # after an exception the watchdog restarts the board, and counts it

    app.keeper.save()
    port.restart()
