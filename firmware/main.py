"""Starts ubms, unless it is not wholly flashed or this restart was asked for by `maintenance`."""

import os

import micropython

files = os.listdir()
if "ubms.maintenance" in files:
    os.remove("ubms.maintenance")
    print("ubms: maintenance. Outputs are off and nothing is protected. Reset the board to run again.")
elif "ubms.cfg" in files:
    micropython.kbd_intr(-1)  # or a Ctrl-C while the app loads would leave the pack unwatched
    from ubms.app import main

    main()
