"""Where the shipped boards, cell profiles and firmware are, in a checkout or in an installed wheel."""

from pathlib import Path

import ubms

_IN_WHEEL = Path(__file__).parent / "shipped"
_ROOT = _IN_WHEEL if _IN_WHEEL.is_dir() else Path(__file__).parents[2]

BOARDS = _ROOT / "boards"
CELLS = BOARDS / "cells"
FIRMWARE_SCRIPTS = _ROOT / "firmware"  # boot.py and main.py
FIRMWARE_PACKAGE = Path(ubms.__file__).parent
