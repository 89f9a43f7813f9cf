"""Starts ubms, unless it is not wholly flashed or this restart was asked for by `maintenance`."""

import os

files = os.listdir()
if "ubms.maintenance" in files:
    os.remove("ubms.maintenance")
    print("ubms: maintenance. Outputs are off and nothing is protected. Reset the board to run again.")
elif "ubms.cfg" in files:
    from ubms.app import main

    main()
