"""Two back-to-back switches in the pack's path, one for each direction."""

from ubms.config import Config
from ubms.core.protection import Protection
from ubms.core.readings import Readings
from ubms.sample import Sample
from ubms.viper import const

_RECLOSE_MS = const(1000)  # a blocked switch that has opened stays open this long


class Switches:
    """An open switch still conducts the other way through its diode, which a large current would burn.

    So a blocked switch closes while current flows the permitted way, and opens as soon as that ends.
    Charge that slipped through the wrong way before it opened must flow back before it closes again.
    """

    def __init__(self, config: Config) -> None:
        self.charge_switch = self.discharge_switch = False
        self.main_contactor = self.precharge = False
        self.connected = True
        self.forbidden = False  # current flows in a blocked direction
        self.precharge_failed = self.welded = self.stuck_open = False
        self.sparing_diode = False
        self.forbidden_mc = 0
        self.wait_ms = 0
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._flowing_ma = config["switches.flowing_ma"]
        self._most_mc = config["cell.capacity_mah"] * 18  # half a point of SoC
        self._obeyed = config["switches.obeyed"]  # a table's current pays no heed to the switches

    def step(self, sample: Sample, readings: Readings, protection: Protection) -> None:
        charge_ok = protection.charge_ok
        discharge_ok = protection.discharge_ok
        current_ma = sample.current_ma if readings.current_valid else 0
        if self.wait_ms:
            self.wait_ms = max(self.wait_ms - sample.elapsed_ms, 0)

        permitted_ma = 0 if charge_ok == discharge_ok else current_ma if charge_ok else -current_ma
        self._count_forbidden(sample, protection, self.sparing_diode or permitted_ma > self._flowing_ma)
        if not self.sparing_diode:
            owed = self.wait_ms or self.forbidden_mc
            self.sparing_diode = permitted_ma > 2 * self._flowing_ma and not owed
        elif permitted_ma <= self._flowing_ma:
            self.sparing_diode = False
            self.wait_ms = _RECLOSE_MS

        self.charge_switch = charge_ok or self.sparing_diode
        self.discharge_switch = discharge_ok or self.sparing_diode
        self.forbidden = self._is_forbidden(current_ma, protection)

    def _count_forbidden(self, sample: Sample, protection: Protection, counts: bool) -> None:
        """The net charge in the blocked direction, while there is just one."""
        if protection.charge_ok == protection.discharge_ok or not self._obeyed:
            self.forbidden_mc = 0
        elif counts:
            counted_mc = -sample.charge_mc if protection.charge_ok else sample.charge_mc
            self.forbidden_mc = min(max(self.forbidden_mc + counted_mc, 0), self._most_mc)

    def _is_forbidden(self, current_ma: int, protection: Protection) -> bool:
        if not self._obeyed or abs(current_ma) <= self._flowing_ma:
            return False
        return not (protection.charge_ok if current_ma > 0 else protection.discharge_ok)
