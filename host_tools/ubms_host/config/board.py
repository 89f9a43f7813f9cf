"""A board file: read, checked as a whole, and compiled for the firmware."""

import copy
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, PrivateAttr, field_validator

from ubms import config as compiled
from ubms.core import State, settings
from ubms.link.recorder import HEADER_FILE
from ubms.sample import MAX_CURRENT_MA
from ubms_host import shipped
from ubms_host.config import files
from ubms_host.config.balancing import Consensus, Flyback, Passive, check_consensus
from ubms_host.config.files import Section, Tables
from ubms_host.config.frontend import Current, Monitor
from ubms_host.config.inverter import Inverter
from ubms_host.config.limits import Limits
from ubms_host.config.pack import Pack
from ubms_host.config.pins import check_pins
from ubms_host.config.profile import Profile, load_profile
from ubms_host.config.switches import Switches
from ubms_host.errors import BadInput
from ubms_host.replay.header import header

VERSION = 1
LONGEST_WIRED_TICK_MS = 1000  # the monitors fall asleep after 1.8 s of silence
MOST_STM32_CELLS = 48  # whose state fits a slot of the backup RAM
_CORE_MS = 10  # of each tick, beside the front end


class Board(Section):
    """One with no `mcu` has no pins or chips: it serves a table's replay, or a simulation of the core."""

    version: Literal[1] = 1
    name: str
    mcu: Literal["rp2040", "stm32f405"] | None = None
    tick_ms: int = Field(default=100, ge=20, le=60_000)
    estimate_s: int = Field(default=1, ge=1, le=60)
    strap: str = ""  # held to ground at boot, for maintenance
    pack: Pack
    monitor: Monitor | None = None
    current: Current | None = None
    switches: Switches = Switches()
    limits: Limits = Limits()
    passive: Passive | None = None
    flyback: Flyback | None = None
    consensus: Consensus | None = None
    inverter: Inverter | None = None

    _profile: Profile = PrivateAttr()
    _sensors: int = PrivateAttr(default=0)

    @field_validator("name")
    @classmethod
    def _fits_the_console(cls, name: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._+-]{0,31}", name):
            raise ValueError(f"{name!r:.40} will not do. Give one word of up to 32 of A-Z, 0-9 and ._+-")
        return name

    @property
    def profile(self) -> Profile:
        """Of one series cell of this pack, parallel cells and all."""
        return self._profile

    @property
    def sensor_modules(self) -> list[int]:
        """Each temperature sensor's module, from 0."""
        if self.monitor:
            return self.monitor.sensor_modules(self.pack)
        sensors = self._sensors or self.pack.modules
        return [sensor * self.pack.modules // sensors for sensor in range(sensors)]

    def pins(self) -> dict[str, str]:
        """The pin of each key."""
        pins = {"strap": self.strap} if self.strap else {}
        for section in (self.monitor, self.current, self.inverter, self.switches, self.flyback):
            pins |= section.pins() if section else {}
        return pins

    def output_pins(self) -> list[str]:
        """Those that boot.py drives low, the equalizers' first."""
        pins = (self.flyback.pins() if self.flyback else {}) | self.switches.pins()
        return [pin for key, pin in pins.items() if key != "switches.feedback"]

    def compile(self) -> bytes:
        return compiled.encode(self.tables())

    def files(self) -> dict[str, bytes]:
        """What a board holds of this. The app starts only with the last, so that is copied last."""
        return {HEADER_FILE: header(State(self.config())), compiled.FILE: self.compile()}

    def config(self) -> compiled.Config:
        return compiled.decode(self.compile())

    def tables(self) -> Tables:
        pack, profile = self.pack, self.profile
        tables: Tables = {
            "name": self.name,
            "tick_ms": self.tick_ms,
            "estimate_ms": self.estimate_s * 1000,
            "quiet_ms": self.monitor.quiet_ms if self.monitor else 0,
            "cells": pack.cells,
            "cell_names": "\n".join(" ".join(name.split()) for name in pack.cell_names),
            "modules": pack.modules,
            "module_cells": pack.cells_per_module,
            "parallel": pack.parallel,
            "sensors": len(self.sensor_modules),
            "sensor_module": self.sensor_modules,
            "cell_sensor": nearest_sensors(pack.cells, pack.cells_per_module, self.sensor_modules),
            **dict.fromkeys(
                ("passive.enabled", "flyback.enabled", "consensus.enabled", "inverter.enabled"), 0
            ),
            "passive.mode": 0,
            "flyback.law": 0,
            **({"strap": self.strap} if self.strap else {}),
            **profile.tables(self.estimate_s * 1000),
            **self.limits.tables(profile.ratings),
            **self.switches.tables(profile.capacity_ah),
        }
        for section in (
            self.monitor,
            self.current,
            self.passive,
            self.flyback,
            self.consensus,
            self.inverter,
        ):
            tables |= section.tables(pack, profile) if section else {}
        return tables | {"rating.measurable_ma": self._measurable_ma(tables)}

    def _measurable_ma(self, tables: Tables) -> int:
        """Just short of where the current's reading clips."""
        most_ma: float = MAX_CURRENT_MA
        if self.current:
            range_mv = 40.96 if tables["current.narrow"] else 163.84
            most_ma = min(most_ma, 1000 * range_mv / self.current.shunt_mohm - abs(self.current.offset_ma))
        return round(0.99 * most_ma)

    def _check(self) -> None:
        if self.tick_ms > self.estimate_s * 1000:
            raise ValueError(
                f"tick_ms: {self.tick_ms} is longer than estimate_s. Shorten it, or raise estimate_s"
            )
        check_consensus(self.flyback, self.consensus, self.tick_ms, self.estimate_s)
        config = self.config()
        reason = settings.refusal(config, settings.values_in(config))
        if reason:
            raise ValueError(f"limits: {reason}. Change it under [limits]")
        if self.mcu:
            self._check_wiring(self.mcu)

    def _check_wiring(self, mcu: str) -> None:
        if not (self.monitor and self.current):
            raise ValueError(f"{'current' if self.monitor else 'monitor'}: missing. Add that table")
        self.switches.check_wired()
        if self.flyback:
            self.flyback.check_wired(self.pack)
        check_pins(mcu, self.pins(), self.monitor.spi, self.current.i2c)
        fan_w = self.passive.fan_w if self.passive else 0
        if self.monitor.fan_gpios and not fan_w:
            raise ValueError("passive.fan_w: missing, so no fan would run. Give it, or remove monitor.fans")
        if fan_w and not self.monitor.fan_gpios:
            raise ValueError("monitor.fans: missing. Give each fan's GPIO, or remove passive.fan_w")

        least_ms = self.monitor.busy_ms + _CORE_MS
        if not least_ms <= self.tick_ms <= LONGEST_WIRED_TICK_MS:
            raise ValueError(
                f"tick_ms: must be from {least_ms}, which this front end needs, to {LONGEST_WIRED_TICK_MS}. "
                "Change it, or choose a faster monitor.adc_mode"
            )
        if self.switches.kind == "contactors" and not self.current.load_divider:
            raise ValueError("current.load_divider: missing. Precharge is judged by the load side's voltage")
        if self.inverter and (mcu == "rp2040" or self.tick_ms > 500):
            raise ValueError(
                "inverter: needs an STM32, and a tick_ms of 500 or less. Change those, or remove it"
            )
        if mcu != "rp2040" and self.pack.cells > MOST_STM32_CELLS:
            raise ValueError(
                f"pack: the STM32's backup RAM holds the state of {MOST_STM32_CELLS} cells. Use an rp2040"
            )


def nearest_sensors(cells: int, module_cells: int, sensor_modules: list[int]) -> list[int]:
    """A sensor for each cell: its module's are shared out along it, or else the nearest module's."""
    nearest = []
    for cell in range(cells):
        module, place = divmod(cell, module_cells)
        owner = min(sensor_modules, key=lambda other: abs(other - module))
        sensors = [sensor for sensor, other in enumerate(sensor_modules) if other == owner]
        nearest.append(sensors[place * len(sensors) // module_cells])
    return nearest


def shipped_boards() -> dict[str, Path]:
    return {path.parent.name: path for path in sorted(shipped.BOARDS.glob("*/board.toml"))}


def load_board(
    name_or_path: str | Path,
    cell: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    beside: Path = Path(),
) -> Board:
    """A shipped board or a file. `overrides` maps dotted keys to values; None removes a key or a table."""
    folder_file = beside / name_or_path / "board.toml"
    wanted = (
        folder_file if folder_file.is_file() and str(name_or_path) not in shipped_boards() else name_or_path
    )
    path = files.find(wanted, shipped_boards(), "board", Path() if wanted == folder_file else beside)
    return make_board(files.read_versioned(path, VERSION), path, cell, overrides)


def make_board(
    values: dict[str, Any],
    source: Path,
    cell: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Board:
    """From the parsed tables of the file `source`."""
    values = copy.deepcopy(values)
    for key, value in (overrides or {}).items():
        *tables, last = key.split(".")
        table = values
        for name in tables:
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                raise BadInput(f"{source}: {key}: {name} is not a table.")
        if value is None:
            table.pop(last, None)
        else:
            table[last] = value
    board = files.validate(Board, values, source)
    pack = board.pack
    profile = load_profile(cell) if cell else load_profile(pack.cell, source.parent)
    try:
        board._profile = profile.scaled(pack.capacity_ah, pack.parallel)
        board._check()
    except ValueError as error:
        raise BadInput(f"{source}: {error}.") from error
    return board


def board_for_cells(profile: Profile, cells: int, sensors: int = 1, estimate_s: int = 1) -> Board:
    """Cells of one profile with no hardware round them: no balancing, and limits from the ratings."""
    pack = Pack(cell=profile.name, cells_per_module=cells)
    board = Board(name="cells", tick_ms=1000, estimate_s=estimate_s, pack=pack)
    board._profile = profile
    board._sensors = sensors
    return board
