"""What a home inverter is told over CAN, in the Pylontech or the Victron and SMA dialect.

Every field is little-endian. boards/pyboard-16s/inverter.dbc describes the same frames.
"""

from struct import pack_into

from ubms.config import Config
from ubms.core import faults
from ubms.sample import ZERO_C_DK
from ubms.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.core.outputs import Outputs
    from ubms.drivers.can import Can

DIALECTS = ("pylontech", "victron")
PERIOD_MS = const(1000)

_LIMITS = const(0x351)
_CHARGE_STATE = const(0x355)
_MEASUREMENTS = const(0x356)
_PYLONTECH_ALARMS = const(0x359)
_VICTRON_ALARMS = const(0x35A)
_PERMISSIONS = const(0x35C)
_NAME = const(0x35E)

# A dialect's frames, the most urgent first
_ROUNDS = (
    (_LIMITS, _PERMISSIONS, _PYLONTECH_ALARMS, _CHARGE_STATE, _MEASUREMENTS, _NAME),
    (_LIMITS, _VICTRON_ALARMS, _CHARGE_STATE, _MEASUREMENTS, _NAME),
)

_CHARGE_ALLOWED = const(0x80)
_DISCHARGE_ALLOWED = const(0x40)
_CHARGE_NOW = const(0x20)
_COOL_DK = const(2832)  # below 10 C the coldest sensor is reported, and otherwise the hottest

# Each fault's bit among the alarms of 0x359 and of 0x35A. The warnings repeat that layout.
_UNSENT = const(-1)
_INTERNAL = (11, 22)  # for any other fault that blocks a current
_ALARM_BITS = {
    faults.CELL_OVERVOLTAGE: (1, 2),
    faults.CELL_UNDERVOLTAGE: (2, 4),
    faults.DEEP_DISCHARGE: (2, 4),
    faults.DISCHARGE_HOT: (3, 6),
    faults.DISCHARGE_COLD: (4, 8),
    faults.CHARGE_HOT: (3, 10),
    faults.CHARGE_COLD: (4, 12),
    faults.DISCHARGE_OVERCURRENT: (7, 14),
    faults.CHARGE_OVERCURRENT: (8, 16),
    faults.PRECHARGE_FAILED: (11, 18),
    faults.CONTACTOR_WELDED: (11, 18),
    faults.CONTACTOR_OPEN: (11, 18),
    faults.EXTREME_CURRENT: (11, 20),
    faults.CELL_SPREAD: (_UNSENT, 24),
}
# An inverter may stop altogether on an alarm, so these go no further than a warning: 0x359 cannot say that
# a temperature only bars charging, and a spread bars no current at all.
_WARNING_AT_MOST = ((faults.CHARGE_HOT, faults.CHARGE_COLD), (faults.CELL_SPREAD,))


def _short(value: int) -> int:
    return max(-0x8000, min(value, 0x7FFF))


def _percent(ppm: int) -> int:
    return max(0, min((ppm + 5000) // 10_000, 100))


class Inverter:
    """Sends a round of frames each second, and at once when a permission changes.

    A frame is filled at the moment that there is room for it, so nothing queues up behind a dead bus.
    """

    def __init__(self, config: Config, can: "Can") -> None:
        self._can = can
        self._since_ms = PERIOD_MS
        self._next = 0
        self._permissions = 0

        dialect = config["inverter.dialect"]
        self._round = _ROUNDS[dialect]
        self._frames = {
            _LIMITS: bytearray(8),
            _CHARGE_STATE: bytearray(4),
            _MEASUREMENTS: bytearray(6),
            _PYLONTECH_ALARMS: bytearray((0, 0, 0, 0, config["inverter.modules"])) + b"PN",
            _VICTRON_ALARMS: bytearray(8),
            _PERMISSIONS: bytearray(2),
            _NAME: bytearray((config.text("inverter.name") + " " * 8).encode()[:8]),
        }
        self._least_limit_100ma = config["inverter.least_limit_ma"] // 100

        self._warning_masks: "list[int]" = []
        self._alarm_masks: "list[int]" = []
        for row in range(len(faults.FAULTS)):
            blocks_current = faults.FAULTS[row].blocks & (faults.CHARGE | faults.DISCHARGE)
            bit = _ALARM_BITS.get(row, _INTERNAL if blocks_current else (_UNSENT, _UNSENT))[dialect]
            mask = 0 if bit == _UNSENT else 1 << bit
            self._warning_masks.append(mask)
            self._alarm_masks.append(0 if row in _WARNING_AT_MOST[dialect] else mask)
        self.follow(config)

    def follow(self, config: Config) -> None:
        """Take the voltage window from the settings.

        Both ends are rounded into it, and depend on nothing else: a Victron inverter takes a low charge
        voltage for an order to discharge.
        """
        self._charge_100mv = config["cells"] * config["limit.full_100uv"] // 1000
        self._discharge_100mv = (config["cells"] * config["limit.empty_100uv"] + 999) // 1000

    def step(self, elapsed_ms: int, outputs: "Outputs") -> None:
        permissions = _CHARGE_ALLOWED if outputs.charge_ok else 0
        if outputs.discharge_ok:
            permissions |= _DISCHARGE_ALLOWED
        self._since_ms += elapsed_ms
        if self._since_ms >= PERIOD_MS or permissions != self._permissions:
            self._since_ms %= PERIOD_MS
            self._permissions = permissions
            self._next = 0
        if self._next == len(self._round):
            return

        room = self._can.room()
        while room and self._next < len(self._round):
            identifier = self._round[self._next]
            frame = self._frames[identifier]
            if self._fill(identifier, frame, outputs):
                if not self._can.send(identifier, frame):
                    return
                room -= 1
            self._next += 1

    def _fill(self, identifier: int, frame: bytearray, outputs: "Outputs") -> bool:
        """Say whether there is anything to send: an unknown value is left out, never sent as 0."""
        if identifier == _LIMITS:
            charge = _short(max(outputs.charge_limit_ma // 100, self._least_limit_100ma))
            discharge = _short(max(outputs.discharge_limit_ma // 100, self._least_limit_100ma))
            pack_into("<HhhH", frame, 0, self._charge_100mv, charge, discharge, self._discharge_100mv)
        elif identifier == _PERMISSIONS:
            frame[0] = self._permissions
            if outputs.charge_ok and outputs.fault_levels[faults.CELL_UNDERVOLTAGE] >= faults.TRIPPED:
                frame[0] |= _CHARGE_NOW
        elif identifier == _PYLONTECH_ALARMS:
            self._fill_alarms("<HH", frame, outputs.fault_levels)
        elif identifier == _VICTRON_ALARMS:
            self._fill_alarms("<II", frame, outputs.fault_levels)
        elif identifier == _CHARGE_STATE:
            pack_into("<HH", frame, 0, _percent(outputs.soc_ppm), _percent(outputs.soh_ppm))
            return outputs.ready
        elif identifier == _MEASUREMENTS:
            temp_dk = outputs.cold_dk if outputs.cold_dk < _COOL_DK else outputs.hot_dk
            pack_10mv = _short((outputs.pack_100uv + 50) // 100)
            current_100ma = _short((outputs.current_ma + 50) // 100)
            pack_into("<hhh", frame, 0, pack_10mv, current_100ma, _short(temp_dk - ZERO_C_DK))
            return outputs.valid
        return True

    def _fill_alarms(self, layout: str, frame: bytearray, levels: bytearray) -> None:
        alarms = warnings = 0
        for row in range(len(levels)):
            if levels[row]:
                warnings |= self._warning_masks[row]
                if levels[row] >= faults.TRIPPED:
                    alarms |= self._alarm_masks[row]
        pack_into(layout, frame, 0, alarms, warnings)
