"""Builds the app from the configuration on flash. A board frees all of this before the loop begins."""

import gc
import sys

import micropython

from ubms import config as configuration
from ubms import store
from ubms.app import App
from ubms.core import State
from ubms.drivers.hardware import Hardware, port
from ubms.keeper import Keeper
from ubms.link.recorder import HEADER_FILE, Recorder
from ubms.sample import Sample
from ubms.viper import const

_CTRL_C = const(3)
_ROOM_A_CELL = const(100)
# What the keys begin with that no setting, page or command reads again
_READ_ONCE = (
    "cell_names sensor_module parallel strap cell.grid cell.soc_ cell.temp_ cell.time_ cell.knee_ cell.hyst "
    "cell.load_ cell.error_ cell.noise cell.drift_ switches.charge switches.discharge switches.main "
    "switches.feedback passive.bleed_ passive.max_ passive.cap_ passive.fan_"
)


def build() -> "App | None":
    try:
        file = open(configuration.FILE, "rb")  # noqa: SIM115  (the recorder keeps both open)
        config = configuration.decode(file.read())
        header = open(HEADER_FILE, "rb")  # noqa: SIM115
    except (configuration.ConfigError, OSError) as error:
        _refuse_to_run(str(error))
        return None

    gc.collect()
    storage = port.Storage()
    try:
        stored = store.load(storage)  # now, since the heap will soon have no large hole
    finally:
        hardware = _build_hardware(config)  # come what may, since this clears the monitors
    if hardware.strap_held():
        hardware.off()
        print("ubms: the maintenance strap is held. Outputs are off and nothing is protected.")
        return None
    config.forget("monitor.", "current.")
    gc.collect()
    state = State(config)
    sample = Sample(config["cells"], config["sensors"])
    del config
    state.config.forget(*_READ_ONCE.split())
    gc.collect()
    keeper = Keeper(state, storage, stored, port.was_watchdog_reset())
    del stored
    gc.collect()
    return App(hardware, state, sample, Recorder(state, sample, header, file), keeper)


def _build_hardware(config: configuration.Config) -> Hardware:
    """The heap never compacts. A block held meanwhile keeps small objects out of the state's arrays' room."""
    gc.collect()
    room = bytearray(_ROOM_A_CELL * config["cells"])
    hardware = Hardware(config)
    del room
    return hardware


def _refuse_to_run(reason: str) -> None:
    """With no configuration there are no pins to read or drive. Say so at every line, until Ctrl-C."""
    micropython.kbd_intr(_CTRL_C)
    try:
        while True:
            print(f"Fault config_corrupt: {reason}. Outputs are off. Run `ubms flash`.")
            sys.stdin.readline()
    except KeyboardInterrupt:
        pass
