"""One tick's inputs: all that the core cannot work out for itself."""

from ubms.viper import const, zeros

FAILED = const(0xFFFF)  # in cell_100uv or temp_dk: there is no reading
ZERO_C_DK = const(2732)  # temperatures are unsigned, in tenths of a kelvin

# Within these limits nothing in the core overflows. Whoever fills a Sample keeps to them.
MAX_CELLS = const(288)
MAX_CURRENT_MA = const(2_000_000)
MAX_ELAPSED_MS = const(60_000)
MAX_GAP_S = const(30 * 86_400)

# Bits of `flags`
CURRENT_FAILED = const(1)  # current_ma, charge_mc and load_mv hold nothing
HELD = const(2)  # the voltages repeat a slow table's last row
SAVED = const(4)  # the loop stalled for a save before this tick
OVERRUN = const(8)  # the tick before ran late, and not for a save
FEEDBACK_CLOSED = const(16)  # the main contactor's auxiliary contact is closed
SAVE_FAILED = const(32)  # the last save could not be written

# Bits of `monitor_faults`. Each stays set until the check that set it passes.
LINK = const(1)
OPEN_WIRE = const(2)
SELF_TEST = const(4)  # of an ADC or of the multiplexer
SUPPLY = const(8)  # the second reference, or the analogue or digital supply
SUM_OF_CELLS = const(16)
DIE_HOT = const(32)
CONFIG_LOST = const(64)
UNCHECKED = const(128)  # the first round of diagnostics has not ended

# Values of `command`
NO_COMMAND = const(0)
CLEAR = const(1)
SET = const(2)  # setting number `command_key` becomes `command_value`
DEFAULTS = const(3)
KEEP = const(4)
DISCARD = const(5)
POWER = const(6)  # `command_value` watts, positive to charge

FIELDS = (
    "elapsed_ms",  # since the tick before
    "gap_s",  # time before this tick of which nothing is known; no charge is counted over it
    "current_ma",  # now, positive when charging
    "charge_mc",  # counted over elapsed_ms; whoever counts carries the remainder
    "load_mv",  # on the load's side of the contactors
    "flags",
    "monitor_faults",
    "monitor_device",  # the device at fault, from 1 nearest the MCU; 0 for none
    "open_pin",  # with OPEN_WIRE: that device's pin C0 to C18
    "pec_errors",  # replies that were refused in this tick, retried or not
    "die_dk",  # the hottest monitor's die, or 0 before it is read
    "command",
    "command_key",
    "command_value",
    "cell_100uv",
    "temp_dk",
)


class Sample:
    def __init__(self, cells: int, sensors: int) -> None:
        self.elapsed_ms = self.gap_s = 0
        self.current_ma = self.charge_mc = self.load_mv = self.flags = 0
        self.monitor_faults = self.monitor_device = self.open_pin = self.pec_errors = self.die_dk = 0
        self.command = self.command_key = self.command_value = 0
        self.cell_100uv = zeros("H", cells)
        self.temp_dk = zeros("H", sensors)
