"""The fixed-rate loop: sample, step, actuate, report, feed the watchdog."""

import sys
import time

from ubms import core, heap
from ubms.drivers.hardware import Hardware, port
from ubms.keeper import Keeper
from ubms.link.console import Console
from ubms.link.recorder import Recorder
from ubms.link.requests import Requests
from ubms.sample import MAX_ELAPSED_MS, OVERRUN, SAVE_FAILED, SAVED, Sample
from ubms.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.link.commands import Reply
    from ubms.link.inverter import Inverter

_SAVE_MS = const(1800)  # the watchdog allows this beyond a tick: four erases at their slowest, and the writes
_QUIET_MS = const(14)  # the console rests this long before a tick, which its collection (21 ms) may delay
_LONGEST_BUSY_MS = const(2050)  # a diagnostic gives way to busy ticks for this long
_ROOMY_TICK_MS = const(190)  # and not at all where ticks are longer than this


class App:
    def __init__(
        self, hardware: Hardware, state: core.State, sample: Sample, recorder: Recorder, keeper: Keeper
    ) -> None:
        self.hardware = hardware
        self.state = state
        self.sample = sample
        self.recorder = recorder
        self.keeper = keeper
        self.requests = Requests()
        self.console = Console(port.Usb(), recorder, self.answer)
        self.inverter: "Inverter | None" = None
        if sys.platform == "pyboard" and state.config["inverter.enabled"]:
            from ubms.link import inverter

            self.inverter = inverter.Inverter(state.config, port.can(state.config))
        self._tick_ms = state.config["tick_ms"]
        self._flags = self._busy_ms = 0

    def run(self) -> None:
        """Returns only for maintenance."""
        requests, tick_ms = self.requests, self._tick_ms
        ticks_ms, ticks_diff, ticks_add = time.ticks_ms, time.ticks_diff, time.ticks_add
        watchdog = port.watchdog(tick_ms + _SAVE_MS)
        self.hardware.frontend.start(self.sample)
        requests.free_bytes = heap.collect()
        watchdog.feed()
        last = due = ticks_ms()
        while not requests.leaving:
            now = ticks_ms()
            if ticks_diff(now, due) > tick_ms >> 1:
                self._flags = self._flags or OVERRUN
                due = now
            due = ticks_add(due, tick_ms)
            self.tick(min(ticks_diff(now, last), MAX_ELAPSED_MS))
            last = now
            watchdog.feed()
            if requests.wants_save or self.keeper.due():
                self.save()
                watchdog.feed()
            if requests.wants_maintenance:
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
        if sys.platform == "pyboard" and self.inverter:
            if sample.command:
                self.inverter.follow(state.config)
            self.inverter.step(elapsed_ms, out)
        sample.command = 0
        self._busy_ms += elapsed_ms
        if not busy or self._busy_ms > _LONGEST_BUSY_MS or elapsed_ms > _ROOMY_TICK_MS:
            self._busy_ms = 0
            hardware.frontend.diagnose()

    def save(self) -> None:
        self.hardware.pause_balancing()
        self.keeper.save(self.requests.wants_save)
        self.requests.wants_save = False
        self._flags = SAVED
        heap.collect()

    def mark_for_maintenance(self) -> None:
        """The watchdog cannot be stopped, so maintenance takes a restart, and main.py must know of it."""
        self.hardware.pause_balancing()
        self.requests.wants_maintenance = False
        self._flags = SAVED
        try:
            open("ubms.maintenance", "w").close()
            self.requests.marked = True
        except OSError:
            pass  # the console says so

    def idle(self, due: int) -> None:
        """Serve the host until the next tick. Each turn is short, and none waits for the host."""
        console = self.console
        console.begin(self.sample.elapsed_ms, time.ticks_diff(due, time.ticks_ms()))
        while (left_ms := time.ticks_diff(due, time.ticks_ms())) > 0:
            if not console.serve(left_ms > _QUIET_MS):
                console.rest(left_ms)

    def answer(self, line: str) -> "Reply":
        from ubms.link.commands import Commands

        return Commands(self.state, self.sample, self.keeper, self.recorder, self.requests).run(line)


def _build() -> "App | None":
    from ubms.setup import build

    return build()


def main() -> None:
    app = _build()
    if not app:
        return
    try:
        heap.unload()
        heap.collect()
        app.recorder.reserve()
        heap.find_room()
        app.run()
    finally:
        app.hardware.off()  # after an exception the watchdog restarts the board, and counts it

    app.keeper.save()
    port.restart()
