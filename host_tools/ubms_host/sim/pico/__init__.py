"""The firmware on stock MicroPython on an emulated RP2040."""

from ubms_host.sim.pico.board import EmulatedPico
from ubms_host.sim.pico.image import NO_IMAGE, find_image

__all__ = ["NO_IMAGE", "EmulatedPico", "find_image"]
