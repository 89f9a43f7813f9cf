"""Times the shipped firmware's ticks on the emulated Pico, from outside.

One module is added to what `ubms flash` copies. It marks where the loop leaves and enters its idle time by
writing to an address that the host watches, and reads the host's orders from the same address.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from string import ascii_lowercase

from ubms_host.config.board import Board
from ubms_host.device.bundle import build, compile_module
from ubms_host.device.linker import short_names
from ubms_host.sim.chips.datasheet import Command
from ubms_host.sim.pack import make_pack
from ubms_host.sim.pico import EmulatedPico
from ubms_host.sim.terminal import Terminal
from ubms_host.sim.virtual import VirtualBoard
from ubms_host.sim.wiring import Wiring

# Each is a class and its method, timed apart when the host asks. The first only measures the marks' cost.
PARTS = {
    "nothing": "type(self).nothing",
    "monitors: measure": "type(self.hardware.frontend).measure",
    "monitors: actuate": "type(self.hardware.frontend).actuate",
    "monitors: diagnose": "type(self.hardware.frontend).diagnose",
    "current sensor": "type(self.hardware.current).measure",
    "readings": "type(self.state.readings).step",
    "falling cell": "type(self.state.falling).step",
    "symptoms": "type(self.state.symptoms).step",
    "protection": "type(self.state.protection).step",
    "switches": "type(self.state.switches).step",
    "estimator": "type(self.state.estimator).step",
    "filter: model, begin": "type(self.state.estimator.model).begin",
    "filter: model, terms": "type(self.state.estimator.model).refresh",
    "filter: model": "type(self.state.estimator.model).run",
    "filter: correction, begin": "type(self.state.estimator.filter).begin",
    "filter: correction": "type(self.state.estimator.filter).run",
    "balancer": "type(self.state.balancer).step",
    "outputs": "type(self.state.outputs).gather",
    "power": "type(self.state.power).step",
    "recorder": "type(self.recorder).record",
    "keeper": "type(self.keeper).due",
}
_ADDRESS = 0x4006C000  # the RP2040's test-bench manager, which MicroPython never touches
_TICK_BEGINS, _TICK_ENDS, _SAVING, _PART_ENDS, _FIRST_PART, _NUMBER = 1, 2, 3, 4, 5, 1 << 20
_COUNT_HEAP, _COLLECT, _TIME_PARTS = 1, 2, 3
_BOOT_S = 2.3
_DIAGNOSTICS = {"ADOW", "ADOL", "CVST", "AXST", "STATST", "DIAGN"}
_LOAD_A = (-0.5, -0.1, 0.4, 0.2)  # of the capacity, a second each: steps for the resistance, and no drift

_PROBE = f"""
import gc
from machine import mem32
from ubms import app

MARK = {_ADDRESS}
shipped_save, shipped_idle = app.{{save}}, app.{{idle}}

def nothing(self):
    pass

def save(self):
    mem32[MARK] = {_SAVING}
    shipped_save(self)

def idle(self, due):
    mem32[MARK] = {_TICK_ENDS}
    order = mem32[MARK]
    if order == {_COUNT_HEAP}:
        gc.disable()
        mem32[MARK] = {_NUMBER} + gc.mem_alloc()
    elif order == {_COLLECT}:
        gc.enable()
        mem32[MARK] = {_NUMBER} + app.{{collect}}()
    elif order == {_TIME_PARTS}:
        import timed
        app.{{collect}}()
        nothing(self)
    shipped_idle(self, due)
    mem32[MARK] = {_TICK_BEGINS}

app.{{save}}, app.{{idle}} = save, idle
"""


# A wrapper that took *arguments would allocate, and its garbage would slow the very calls that it times.
_TIMED = """
shipped_{number} = {function}
def timed({arguments}):
    mem32[MARK] = {number}
    result = shipped_{number}({arguments})
    mem32[MARK] = {ends}
    return result
{function} = timed
if getattr(getattr(app, "{owner}", None), "{method}", None) is shipped_{number}:
    app.{owner}.{method} = timed"""


def _timing_module(board: Board, names: Mapping[str, str]) -> str:
    """Each part's class, and the number of its arguments, come from the same firmware on CPython."""
    text = f"import probe\nfrom machine import mem32\nfrom ubms import app\nMARK = {_ADDRESS}"
    with VirtualBoard(board, Wiring(board, make_pack(board))) as virtual:
        virtual.run(1)
        type(virtual.app).nothing = lambda self: None
        for number, path in enumerate(PARTS.values(), _FIRST_PART):
            part, _, method = path.rpartition(".")
            kind = eval(part, {"self": virtual.app})
            code = getattr(kind, method).__code__
            text += _TIMED.format(
                number=number,
                function="probe.nothing" if method == "nothing" else "app." + names[code.co_qualname],
                owner=names.get(kind.__name__, "dropped"),
                method=method,
                arguments=", ".join(ascii_lowercase[: code.co_argcount]),
                ends=_PART_ENDS,
            )
    return text


def with_import(main: bytes, module: str) -> bytes:
    """The shipped main.py, importing one more module just before the app."""
    changed = re.sub(rb"( *)(from ubms.app import)", rb"\1import %s\n\1\2" % module.encode(), main)
    assert changed != main
    return changed


@dataclass
class Tick:
    began_s: float
    cycles: int = 0
    wall_ms: float = 0.0
    idle_cycles: int = 0  # spent before it, serving the host
    diagnostic: bool = False
    saved: bool = False
    parts: Counter[str] = field(default_factory=Counter)


class Probe:
    """A board that estimates, balances and records, under a load that keeps changing."""

    def __init__(self, board: Board) -> None:
        cells = board.pack.cells
        pack = make_pack(
            board, soc=[0.6 + 0.12 * (cell % 3 == 0) - 0.06 * (2 * cell >= cells) for cell in range(cells)]
        )
        self.board = board
        self.wiring = Wiring(board, pack, noise_v=2e-4)
        self.files = build(board)
        names = short_names(self.files)
        marking = _PROBE.format(save=names["App.save"], idle=names["App.idle"], collect=names["collect"])
        probe = {
            "main.py": with_import(self.files["main.py"], "probe"),
            "probe.mpy": compile_module("probe.py", marking.encode(), "armv6m"),
            "timed.mpy": compile_module("timed.py", _timing_module(board, names).encode(), "armv6m"),
        }
        self.pico = EmulatedPico(board, self.wiring, self.files | probe)
        self.terminal = Terminal(self.pico)
        self.ticks: list[Tick] = []
        self.first_protection_s = 0.0  # from power-on to the end of the first tick
        self.free_with_commands = 0  # bytes of heap, while the console is in use
        self._tick = Tick(0.0)
        self._cycles = self._mark_cycles = self._order = 0
        self._open_parts: list[tuple[str, int]] = []  # the filter's are inside the estimator's
        self._numbers: list[int] = []
        self._loaded = False
        bench = self.pico.mcu.rp2040.peripherals[_ADDRESS >> 12]
        bench.write_uint32, bench.read_uint32 = self._on_mark, self._take_order
        self.wiring.chain.on_command = self._on_command

    def settle(self) -> None:
        """Run until the pack is connected, its state is saved, and it balances and records."""
        while not self.ticks:
            self._check_alive()
            self.pico.run(0.1)
        path = self.wiring.path

        def working() -> bool:
            return path.charge_on and path.discharge_on and any(tick.saved for tick in self.ticks)

        self.terminal.record(10, working)
        if not working():
            raise RuntimeError(f"{self.board.name} did not start working: {self.pico.read()!r}")
        self._loaded = True
        self.free_with_commands = self.heap_free()
        self.run(20)  # by when the board has freed the commands that started the recording
        if not (any(self.wiring.pack.bled_ah) or self.wiring.gates.highest_duty):
            raise RuntimeError(f"{self.board.name} does not balance, so its ticks would be too cheap")

    def run(self, ticks: int) -> list[Tick]:
        first = len(self.ticks)
        self.terminal.record(
            2 * (ticks + 5) * self.board.tick_ms / 1000, lambda: len(self.ticks) >= first + ticks
        )
        self._check_alive()
        return self.ticks[first:]

    def restart(self) -> None:
        """Reading the saved state needs room that the first start did not."""
        ticks = len(self.ticks)
        self.pico.power_cycle()
        self.pico.run(_BOOT_S)
        if b"Traceback" in (said := self.pico.read()) or len(self.ticks) < ticks + 2:
            raise RuntimeError(f"{self.board.name} did not start again: {said!r}")

    def heap_taken(self) -> int:
        """Bytes allocated, with the collector off from now on."""
        return self._ask(_COUNT_HEAP)

    def heap_free(self) -> int:
        return self._ask(_COLLECT)

    def time_parts(self) -> None:
        """Later ticks list their parts. The marks make their totals too high."""
        self._order = _TIME_PARTS
        self.run(2)

    def _ask(self, order: int) -> int:
        self._order = order
        self.run(2)
        return self._numbers.pop()

    def _check_alive(self) -> None:
        if self.pico.resets or b">>> " in self.pico.mcu.usb.received:
            said = self.pico.read().decode(errors="replace")
            raise (MemoryError if "MemoryError" in said else RuntimeError)(
                f"{self.board.name} stopped: {said}"
            )

    def _take_order(self, offset: int) -> int:
        order, self._order = self._order, 0
        return order

    def _on_command(self, command: Command) -> None:
        self._tick.diagnostic |= command.name in _DIAGNOSTICS

    def _on_mark(self, offset: int, mark: int) -> None:
        cycles, now, tick = self.pico.mcu.busy_cycles, self.pico.now, self._tick
        if mark >= _NUMBER:
            self._numbers.append(mark - _NUMBER)
        elif mark == _TICK_BEGINS:
            self._tick, self._cycles = Tick(now, idle_cycles=cycles - self._cycles), cycles
            if self._loaded:
                self.wiring.demand_a = _LOAD_A[int(now) % len(_LOAD_A)] * self.board.profile.capacity_ah
        elif mark == _TICK_ENDS:
            tick.cycles, tick.wall_ms, self._cycles = (
                cycles - self._cycles,
                (now - tick.began_s) * 1e3,
                cycles,
            )
            self.first_protection_s = self.first_protection_s or now
            if tick.began_s:
                self.ticks.append(tick)
        elif mark == _SAVING:
            tick.saved = True
        elif mark != _PART_ENDS:
            self._open_parts.append((list(PARTS)[mark - _FIRST_PART], cycles))
        else:
            part, began = self._open_parts.pop()
            if part == "nothing":
                self._mark_cycles = cycles - began
            tick.parts[part] += cycles - began - self._mark_cycles
