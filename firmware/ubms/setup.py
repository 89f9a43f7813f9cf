"""Builds the app from the configuration on flash. A board frees all of this before the loop begins."""

import gc
import sys

import micropython

from ubms import config as configuration
from ubms.app import App
from ubms.core import State
from ubms.drivers.hardware import Hardware
from ubms.link.recorder import HEADER_FILE, Recorder
from ubms.sample import Sample
from ubms.viper import const

_CTRL_C = const(3)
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
    hardware = Hardware(config)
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
    return App(hardware, state, sample, Recorder(state, sample, header, file))


def _refuse_to_run(reason: str) -> None:
    """With no configuration there are no pins to read or drive. Say so at every line, until Ctrl-C."""
    micropython.kbd_intr(_CTRL_C)
    try:
        while True:
            print(f"Fault config_corrupt: {reason}. Outputs are off. Run `ubms flash`.")
            sys.stdin.readline()
    except KeyboardInterrupt:
        pass
