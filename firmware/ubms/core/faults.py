"""The table of faults: what each one means, when it trips and releases, and what it blocks.

A fault compares one value with one limit. It trips when the value has been beyond the limit for
`delay_ms`, and releases when it has been back inside by `margin` for `release_ms`. A row's number is
stored in the event log, so rows are only ever added at the end.
"""

from ubms.viper import const

# A fault's level
CLEAR = const(0)
WARNING = const(1)
TRIPPED = const(2)
LATCHED = const(3)  # until `clear`, across restarts

# What a fault blocks. Any fault that blocks something also stops the equalizers.
CHARGE = const(1)
DISCHARGE = const(2)
BALANCE = const(4)
EVERYTHING = const(7)

# Rows
CELL_OVERVOLTAGE = const(0)
CELL_UNDERVOLTAGE = const(1)
DEEP_DISCHARGE = const(2)
CHARGE_HOT = const(3)
CHARGE_COLD = const(4)
DISCHARGE_HOT = const(5)
DISCHARGE_COLD = const(6)
CHARGE_OVERCURRENT = const(7)
DISCHARGE_OVERCURRENT = const(8)
EXTREME_CURRENT = const(9)
CELL_SPREAD = const(10)
CELL_FALLING = const(11)
SENSE_TAP = const(12)
MONITOR_LINK = const(13)
CELL_READING = const(14)
OPEN_WIRE = const(15)
MONITOR_SELF_TEST = const(16)
MONITOR_SUPPLY = const(17)
MONITOR_SUM = const(18)
MONITOR_HOT = const(19)
MONITOR_CONFIG = const(20)
TEMPERATURE_SENSOR = const(21)
CURRENT_SENSOR = const(22)
STALE_READING = const(23)
LOOP_OVERRUN = const(24)
WATCHDOG_RESETS = const(25)
SETTINGS_CORRUPT = const(26)
SETTINGS_FOREIGN = const(27)
PRECHARGE_FAILED = const(28)
CONTACTOR_WELDED = const(29)
CONTACTOR_OPEN = const(30)
FORBIDDEN_CURRENT = const(31)
SAVE_FAILED = const(32)
CELL_RESISTANCE = const(33)
CELL_STRAY = const(34)
BLEED_CAPPED = const(35)
EQUALIZER_SILENT = const(36)
EQUALIZER_REFUSED = const(37)
ROWS = const(38)


class Fault:
    def __init__(
        self,
        name: str,
        words: str,
        blocks: int = EVERYTHING,
        delay_ms: int = 500,
        release_ms: int = 3000,
        latch: int = 0,
        place: str = "",
        unit: str = "",
        above: str = "",
        below: str = "",
        warn: str = "",
        margin: int = 0,
    ) -> None:
        self.name = name
        self.words = words
        self.blocks = blocks
        self.delay_ms = delay_ms
        self.release_ms = release_ms
        self.latch = latch  # the trip on which it latches, or 0 for never
        self.place = place  # what an event's place counts
        self.unit = unit  # of the value and the limit; a fault with none is a plain yes or no
        self.limit = above or below  # a key of the configuration
        self.sign = -1 if below else 1
        self.warn = warn  # the key of the working limit: the warning comes halfway from it to the trip
        self.margin = margin  # with no working limit, the warning comes this far before the trip


# fmt: off
FAULTS = (
    Fault(
        "cell_overvoltage", "a cell is too high", CHARGE, 1000, 10_000,
        place="cell", unit="100uv", above="limit.over_100uv", warn="limit.full_100uv", margin=1000),
    Fault(
        "cell_undervoltage", "a cell is too low", DISCHARGE | BALANCE, 2000, 10_000,
        place="cell", unit="100uv", below="limit.under_100uv", warn="limit.empty_100uv", margin=3000),
    Fault(
        "deep_discharge", "a cell has been too low to charge safely", EVERYTHING, 10_000, latch=1,
        place="cell", unit="100uv", below="rating.deep_discharge_100uv", margin=1000),
    Fault(
        "charge_hot", "too hot to charge", CHARGE, 2000, 10_000,
        place="sensor", unit="dk", above="limit.charge_max_dk", margin=30),
    Fault(
        "charge_cold", "too cold to charge", CHARGE, 2000, 10_000,
        place="sensor", unit="dk", below="limit.charge_min_dk", margin=30),
    Fault(
        "discharge_hot", "too hot to discharge", EVERYTHING, 2000, 10_000,
        place="sensor", unit="dk", above="limit.discharge_max_dk", margin=50),
    Fault(
        "discharge_cold", "too cold to discharge", EVERYTHING, 2000, 10_000,
        place="sensor", unit="dk", below="limit.discharge_min_dk", margin=30),
    Fault(
        "charge_overcurrent", "the charging current is too high", CHARGE, 2000, 30_000, latch=3,
        unit="ma", above="limit.charge_trip_ma", warn="limit.charge_ma"),
    Fault(
        "discharge_overcurrent", "the discharging current is too high", DISCHARGE, 2000, 30_000, latch=3,
        unit="ma", above="limit.discharge_trip_ma", warn="limit.discharge_ma"),
    Fault(
        "extreme_current", "the current is twice its highest trip, or beyond the sensor", EVERYTHING, 0,
        latch=1,
        unit="ma", above="limit.extreme_ma"),
    Fault(
        "cell_spread", "the cells are too far apart", BALANCE, 10_000, 10_000,
        place="cell", unit="100uv", above="limit.spread_100uv", margin=500),
    Fault(
        "cell_falling", "a low cell is falling at rest", BALANCE, 0, latch=1,
        place="cell", unit="100uv", above="limit.falling_100uv"),
    Fault(
        "sense_tap", "two neighbours read high and low by the same amount: a bad tap above this cell",
        place="cell"),
    Fault("monitor_link", "a cell monitor does not answer", place="monitor"),
    Fault("cell_reading", "a monitor answers, but with no measurement", place="cell"),
    Fault("open_wire", "a sense wire is open", place="pin"),
    Fault("monitor_self_test", "a monitor fails its self-test", place="monitor"),
    Fault(
        "monitor_supply", "a monitor's reference or supply is out of range", place="monitor"),
    Fault("monitor_sum", "a monitor's cells do not add up to its stack", place="monitor"),
    Fault("monitor_hot", "a monitor chip is too hot", release_ms=10_000, place="monitor"),
    Fault("monitor_config", "a monitor does not hold its configuration", place="monitor"),
    Fault(
        "temperature_sensor", "a thermistor is open or shorted", delay_ms=1000, place="sensor"),
    Fault("current_sensor", "the current sensor gives no reading"),
    Fault("stale_reading", "readings keep failing, or are not yet checked", delay_ms=1500),
    Fault("loop_overrun", "the loop does not keep its rate", delay_ms=1000, release_ms=10_000),
    Fault("watchdog_resets", "the watchdog has reset the board three times", delay_ms=0, latch=1),
    Fault(
        "settings_corrupt", "the saved state is damaged: type `discard` to start afresh", delay_ms=0,
        release_ms=0),
    Fault(
        "settings_foreign", "the saved state is from another board file or profile: type `keep` or `discard`",
        delay_ms=0, release_ms=0),
    Fault(
        "precharge_failed", "the load side does not reach the pack's voltage", delay_ms=0, latch=1),
    Fault("contactor_welded", "the contactor stays closed when told to open", latch=1),
    Fault("contactor_open", "the contactor stays open when told to close", latch=1),
    Fault(
        "forbidden_current", "current flows in a direction that is blocked", EVERYTHING, 3000, 60_000,
        latch=3),
    Fault("save_failed", "the state cannot be saved, so a restart would lose it", 0, 0, 0),
    Fault("cell_resistance", "a cell's resistance stands out", 0, 0, 60_000, place="cell"),
    Fault(
        "cell_stray", "a cell is dead or far from the rest, so balancing waits", 0, 10_000, 60_000,
        place="cell"),
    Fault("bleed_capped", "a cell has been bled as much as is allowed", 0, 0, place="cell"),
    Fault(
        "equalizer_silent", "a module does not respond to its equalizer", 0, 0, place="module"),
    Fault(
        "equalizer_refused", "a module's cells are too far apart to equalize", 0, 10_000, 60_000,
        place="module"),
)
# fmt: on


def tripped(levels: bytearray) -> "list[str]":
    return [FAULTS[row].name for row in range(len(levels)) if levels[row] >= TRIPPED]


def warned(levels: bytearray) -> "list[str]":
    return [FAULTS[row].name for row in range(len(levels)) if levels[row] == WARNING]
