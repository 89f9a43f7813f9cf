"""Builds the board's drivers from its configuration, and reads and drives them as one."""

import sys
import time

import machine

from ubms.config import Config
from ubms.drivers.frontend import FrontEnd
from ubms.drivers.ina228 import Ina228
from ubms.drivers.pwm import Gates
from ubms.drivers.switches import SwitchPins
from ubms.sample import FEEDBACK_CLOSED, Sample

if sys.platform == "pyboard":
    from ubms.drivers import stm32 as port
else:
    from ubms.drivers import rp2 as port

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

__all__ = ["Hardware", "port"]


def _absent(level: int) -> None:
    """An output that this board does not have."""


def _output(config: Config, key: str) -> "Callable[[int], object]":
    if key not in config:
        return _absent
    pin = port.pin(config.text(key))
    pin.init(machine.Pin.OUT, value=0)
    return pin


def _input(config: Config, key: str) -> "machine.Pin | None":
    """Inputs are contacts to ground."""
    if key not in config:
        return None
    pin = port.pin(config.text(key))
    pin.init(machine.Pin.IN, machine.Pin.PULL_UP)
    return pin


class Hardware:
    """Every output is off once this is built."""

    def __init__(self, config: Config) -> None:
        cs = port.pin(config.text("monitor.cs"))
        cs.init(machine.Pin.OUT, value=1)
        self.frontend = FrontEnd(config, port.spi(config), cs, time)
        self.frontend.silence()  # the monitors outlive a reset, and may still be bleeding

        names = ("charge", "discharge", "main", "precharge")
        self.switches = SwitchPins(*[_output(config, "switches." + name) for name in names])
        self._feedback = _input(config, "switches.feedback")
        self._strap = _input(config, "strap")
        self.current = Ina228(config, port.i2c(config))

        self.gates = Gates([], _absent, 0)
        if config["flyback.enabled"]:
            frequency_hz = config["flyback.frequency_hz"]
            self.gates = Gates(
                [port.Gate(name, frequency_hz) for name in config.text("flyback.gates").split(",")],
                _output(config, "flyback.enable_pin"),
                config["flyback.max_duty"],
            )

    def strap_held(self) -> bool:
        return self._strap is not None and not self._strap()

    def measure(self, sample: Sample) -> None:
        if self.gates.switching:
            self.gates.pause()
        self.frontend.measure(sample)
        self.current.measure(sample)
        if self._feedback is not None and not self._feedback():
            sample.flags |= FEEDBACK_CLOSED

    def pause_balancing(self) -> None:
        """Until the next tick."""
        self.gates.pause()
        self.frontend.silence()

    def off(self) -> None:
        """For good. Each step is tried even if the one before it fails."""
        try:
            self.gates.stop()
        finally:
            try:
                self.switches.open()
            finally:
                self.frontend.silence()
