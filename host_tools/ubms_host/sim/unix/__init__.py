"""The firmware on MicroPython's unix port, against the same models as the virtual board."""

from ubms_host.sim.unix.bridge import UnixBoard, has_unix_port

__all__ = ["UnixBoard", "has_unix_port"]
