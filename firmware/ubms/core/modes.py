"""The names of balancing: the agent's modes, the ring's laws, and what either may be doing."""

from ubms.viper import const

MODES = ("off", "charge", "voltage")
LAWS = ("off", "flow", "pi", "consensus")

OFF = const(0)
BLOCKED = const(1)
STRAY = const(2)
AT_FLOOR = const(3)
LOW_SOC = const(4)
RING_FIRST = const(5)
CAPPED = const(6)
BLEEDING = const(7)
NO_GAIN = const(8)
SILENT = const(9)
REFUSED = const(10)
# From here on a ring is sound, and decides what may be bled.
STALLED = const(11)
EVEN = const(12)
UNSURE = const(13)
HOT = const(14)
LOADED = const(15)
MOVING = const(16)

WORDS = (
    "off",
    "stopped by a fault, or no estimate yet",
    "stopped, a cell is dead or far from the rest",
    "paused, a cell is at the floor voltage",
    "paused, charging comes first",
    "idle, the ring can move the difference",
    "stopped at a cell's cap; check it, then `clear`",
    "bleeding",
    "off, the board file has no [consensus]",
    "stopped, a module does not respond; check it, then `clear`",
    "refused, a module's cells are too far apart",
    "gave up, it was gaining nothing",
    "done, the pack is even",
    "waiting, the difference is in doubt",
    "paused, too hot",
    "paused, the load is heavy",
    "moving energy",
)
