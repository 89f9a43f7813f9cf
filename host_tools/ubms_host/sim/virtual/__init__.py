"""The firmware against models of MicroPython's rp2 and stm32 ports."""

from ubms_host.sim.virtual.board import VirtualBoard

__all__ = ["VirtualBoard"]
