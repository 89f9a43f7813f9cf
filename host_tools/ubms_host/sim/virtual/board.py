"""The unchanged firmware on CPython, in virtual time.

The firmware's loop never returns, so it has a thread of its own. Only one of that and the caller's runs at
a time: `run` hands over, and the clock hands back when the time is up.
"""

import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import inf
from typing import Any, Protocol, Self

from ubms_host.config.board import Board
from ubms_host.device.bundle import PINS_FILE, sources
from ubms_host.device.link import NO_REPL, REPL_PROMPT
from ubms_host.shipped import FIRMWARE_SCRIPTS
from ubms_host.sim.virtual.interpreter import Interpreter
from ubms_host.sim.virtual.mcu import POWER_ON, WATCHDOG, HardReset, Mcu, SoftReset
from ubms_host.sim.virtual.rp2 import Rp2
from ubms_host.sim.virtual.stm32 import Stm32
from ubms_host.sim.virtual.storage import Storage
from ubms_host.sim.virtual.usb import Cable, Stdio
from ubms_host.sim.wiring import Wiring

_BOOT_S = 0.05
_CLOSED = "closed"
_PROMPT = NO_REPL + b" Ctrl-D restarts the firmware.\n" + REPL_PROMPT


class Runs(Protocol):
    modules: dict[str, Any]

    def run(self, path: str) -> None: ...
    def close(self) -> None: ...


def source_files(board: Board) -> dict[str, bytes]:
    """What `ubms flash` would put on the board, before it is compiled."""
    scripts = {name: FIRMWARE_SCRIPTS / name for name in ("boot.py", "main.py")}
    return {
        PINS_FILE: " ".join(board.output_pins()).encode(),
        **{name: path.read_bytes() for name, path in (scripts | sources()).items()},
        **board.files(),
    }


class VirtualBoard:
    def __init__(
        self, board: Board, wiring: Wiring, files: dict[str, bytes] | None = None, uptime_s: float = 0.0
    ) -> None:
        """`uptime_s` is where the tick counters start, until the first hard reset."""
        port: type[Rp2 | Stm32] = Rp2 if board.mcu == "rp2040" else Stm32
        self.board, self.wiring = board, wiring
        self.storage = Storage(source_files(board) if files is None else files)
        self.cable = Cable(port.usb_buffer_bytes)
        self.mcu: Mcu = port(wiring, self.storage, self.cable, uptime_s)
        self.mcu.on_deadline = self._set_alarm
        self.resets: list[tuple[float, str]] = []  # when, and "power", "requested", "watchdog" or "soft"
        self.crashes: list[BaseException] = []  # the exceptions that ended boot.py or main.py
        self.at_prompt = False
        self._interpreter: Runs | None = None
        self._until = -inf
        self._injected: list[Callable[[], object]] = []
        self._failure: BaseException | None = None
        self._go, self._back = threading.Semaphore(0), threading.Semaphore(0)
        self._thread = threading.Thread(target=self._live, daemon=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._thread.is_alive():
            self._injected = [partial(self.mcu.die, _CLOSED)]
            self._hand_over()

    @property
    def now(self) -> float:
        return self.wiring.clock.now

    def run(self, seconds: float) -> None:
        self._until = self.now + seconds
        if self._thread.ident is None:
            self._thread.start()
        elif not self._thread.is_alive():
            raise RuntimeError("this board has been closed")
        self._hand_over()
        self.wiring.sync()

    def write(self, data: bytes) -> None:
        self.cable.type(data)

    def read(self) -> bytes:
        data = bytes(self.cable.to_host)
        self.cable.to_host.clear()
        return data

    @property
    def unsent(self) -> int:
        return len(self.cable.to_board)

    @property
    def host_reads(self) -> bool:
        return self.cable.host_reads

    @host_reads.setter
    def host_reads(self, reads: bool) -> None:
        self.cable.host_reads = reads

    @property
    def fed_at(self) -> list[float]:
        """When the watchdog was last fed, up to a thousand times."""
        return self.mcu.fed_at

    @property
    def app(self) -> Any:
        """The running `App`, or None."""
        frame = sys._current_frames().get(self._thread.ident or 0)
        for caller, _ in traceback.walk_stack(frame) if frame else ():
            if caller.f_code.co_qualname == "App.run":
                return caller.f_locals["self"]
        return None

    def module(self, name: str) -> Any:
        """This board's own copy of a firmware module."""
        assert self._interpreter, "the board has not booted"
        return self._interpreter.modules[name]

    # Each of these takes effect as the next `run` begins, wherever the firmware is.

    def power_cycle(self) -> None:
        self._injected.append(partial(self.mcu.die, POWER_ON))

    def soft_reset(self) -> None:
        self.throw(SoftReset())

    def stall(self, seconds: float = inf) -> None:
        self._injected.append(partial(self.wiring.clock.spend, seconds))

    def throw(self, error: BaseException) -> None:
        def inject() -> None:
            raise error

        self._injected.append(inject)

    def _hand_over(self) -> None:
        self.wiring.clock.on_alarm = self._on_alarm
        self._go.release()
        self._back.acquire()
        if self._failure:
            raise self._failure

    # The rest runs in the firmware's thread.

    def _set_alarm(self) -> None:
        self.wiring.clock.alarm_at = min(self._until, self.mcu.watchdog_at)

    def _on_alarm(self) -> None:
        clock = self.wiring.clock
        if clock.now >= self.mcu.watchdog_at:
            self.mcu.die(WATCHDOG)
        if clock.now >= self._until:
            clock.alarm_at = inf
            self._back.release()
            self._go.acquire()
        self._set_alarm()
        while self._injected:
            self._injected.pop(0)()

    def _live(self) -> None:
        self._go.acquire()
        try:
            while self.mcu.dying != _CLOSED:
                if self.mcu.dying:
                    self.resets.append((self.now, self.mcu.dying))
                    self.mcu.revive()
                self._set_alarm()
                with suppress(HardReset):
                    self._boot()
        except BaseException as error:  # a fault of the model, not of the firmware
            self._failure = error
        finally:
            self.wiring.clock.alarm_at = inf
            self._back.release()

    def _new_interpreter(self) -> Runs:
        return Interpreter(self.mcu)

    def _boot(self) -> None:
        """Ends with the next soft reset, or raises at a hard one."""
        console = Stdio(self.cable, self.mcu.spend, drops=True, cooked=True)
        self.at_prompt = False
        self._interpreter = interpreter = self._new_interpreter()
        try:
            with suppress(SoftReset):
                self._attempt(partial(self.mcu.spend, _BOOT_S))
                for path in ("boot.py", "main.py"):
                    if path in self.storage.files:
                        self._attempt(partial(interpreter.run, path))
                self.at_prompt = True
                while True:
                    with suppress(KeyboardInterrupt, Exception):
                        self._prompt(console)
        finally:
            interpreter.close()
        self.resets.append((self.now, "soft"))
        self.mcu.soft_reset()
        self.cable.offer(b"MPY: soft reboot\r\n")

    def _attempt(self, script: Callable[[], None]) -> None:
        self.cable.interrupt_byte = 3
        try:
            script()
        except (KeyboardInterrupt, Exception) as error:
            self.crashes.append(error)
            told = "".join(traceback.format_exception(error, limit=-1))
            self.cable.offer(told.replace("\n", "\r\n").encode())
        self.cable.interrupt_byte = -1

    def _prompt(self, console: Stdio) -> None:
        console.write(_PROMPT)
        while (typed := console.read(1)) != "\n":
            if typed == "\x04":
                raise SoftReset
        console.write("\n")
