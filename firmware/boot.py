"""Puts every output of a ubms board off. It runs after a soft reset too, when main.py does not.

It needs nothing else of ubms, so it still works after a flash that was cut short.
"""

import sys

import machine

try:
    with open("ubms.pins") as file:
        for name in file.read().split():
            machine.Pin(int(name[2:]) if name.startswith("GP") else name, machine.Pin.OUT, value=0)
except OSError:
    pass  # nothing has been flashed, so nothing has been driven

if sys.platform == "pyboard":
    import pyb

    pyb.usb_mode("VCP")  # a host that mounts the flash as a drive could write under the firmware
