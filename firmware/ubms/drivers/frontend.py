"""The cell monitors as the loop sees them: measure, actuate, diagnose.

Every tick proves the configuration, the clearing of old results, the reference, both supplies and the
sum of cells. The cells of a device that fails any check are withheld, so that protection never acts
on a wrong number.
"""

from ubms.config import Config
from ubms.drivers import ltc681x
from ubms.drivers.diagnostics import Diagnostics
from ubms.drivers.ltc681x import AUX, CELLS, MODE, NORMAL_MODE, STATUS, Chain, Draft
from ubms.drivers.ltc681x_checks import Checks
from ubms.drivers.ltc681x_config import Configuration
from ubms.drivers.ltc681x_results import (
    BAD_SUM,
    BAD_SUPPLY,
    DIE,
    HOT,
    JUMPED,
    MISCOUNTED,
    MISSING,
    Results,
)
from ubms.drivers.thermistor import Thermistors
from ubms.sample import (
    CONFIG_LOST,
    DIE_HOT,
    LINK,
    OPEN_WIRE,
    SELF_TEST,
    SUM_OF_CELLS,
    SUPPLY,
    UNCHECKED,
    Sample,
)
from ubms.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.drivers.ltc681x import Clock, Select, Spi

_GONE_TICKS = const(3)  # a chain that was away for this long is tested again before it is trusted
_START_US = const(500_000)  # boot begins no test after this; the ticks then run what is left


class FrontEnd:
    def __init__(self, config: Config, spi: "Spi", cs: "Select", clock: "Clock") -> None:
        self._clock = clock
        channels = config["monitor.chip_channels"]
        self._chain = chain = Chain(config.table("monitor.channels"), channels, spi, cs, clock)
        self._configuration = Configuration(config, chain)
        self._results = Results(config, chain)
        self._thermistors = Thermistors(config, chain)
        checks = Checks(config, chain, self._results.slots)
        self._diagnostics = Diagnostics(config, chain, self._configuration, checks)
        self._missing = 0  # devices without a whole set of fresh results
        self._missing_ticks = 0
        self._may_diagnose = False
        self._die_counts_per_k, self._die_offset_dk = config.table("monitor.die")

        # The thermistors fill the time that the cells' filters need to forget the bleed current. The sum
        # follows the cells at once, to leave the load the least time to change.
        cells_us, _, aux_us, status_us, settle_us = config.table("monitor.times_us")
        self._converting = (
            Draft(chain)
            .send(ltc681x.ADAX + NORMAL_MODE, aux_us)
            .read(AUX, self._thermistors.groups)
            .wait(settle_us)
            .send(ltc681x.ADCV + config["monitor.md"] * MODE, cells_us)
            .send(ltc681x.ADSTAT + NORMAL_MODE, status_us)
            .read(CELLS, channels // 3)
            .read(STATUS, 2)
            .script()
        )
        chain.end_sharing()

    def silence(self) -> None:
        """All bleeders and fans off. This is the last resort of a failing loop, so it never raises."""
        try:
            self._configuration.reset()
        except Exception:
            pass  # the chips' own watchdog is what remains

    def start(self, sample: Sample) -> None:
        """Configure the chain, run every diagnostic and take a first measurement."""
        clock = self._clock
        diagnostics = self._diagnostics
        began_us = clock.ticks_us()
        self._configuration.reset()
        diagnostics.restart()
        while diagnostics.owed and not (self._chain.silent or self._configuration.stuck):
            if clock.ticks_diff(clock.ticks_us(), began_us) > _START_US:
                break
            diagnostics.run_next()
        self.measure(sample)

    def measure(self, sample: Sample) -> None:
        """Pause the bleeders and fill in the voltages, temperatures and the monitors' health."""
        chain = self._chain
        diagnostics = self._diagnostics
        missed_before = self._missing
        chain.begin()
        suspect = self._convert(sample) | self._configuration.lost | self._configuration.stuck
        self._may_diagnose = True
        sample.monitor_faults = sample.monitor_device = sample.open_pin = 0
        if suspect or diagnostics.owed or diagnostics.open_wire or diagnostics.self_test:
            self._look_closer(sample, missed_before)
        else:
            self._missing_ticks = 0
            self._thermistors.unpack(sample.temp_dk, 0)
        die = self._results.verdicts[DIE]
        sample.die_dk = die and die * 10 // self._die_counts_per_k + self._die_offset_dk
        sample.pec_errors = chain.errors
        chain.errors = 0
        diagnostics.advance(sample.elapsed_ms)

    def actuate(self, bleed: bytearray, fan: bytearray) -> None:
        """Close the switch of each cell, and run the fan of each module, whose byte is not zero."""
        self._configuration.drive(bleed, fan)

    def diagnose(self) -> None:
        """Run one test, if one is due. A busy tick may leave this out: the test stays due."""
        if self._diagnostics.due and self._may_diagnose:
            self._diagnostics.run_next()

    def _convert(self, sample: Sample) -> int:
        """Take one set of readings, and return the devices of which anything is amiss."""
        chain = self._chain
        results = self._results
        chain.stale = 0
        self._configuration.prepare()
        if chain.silent == chain.everyone:
            results.verdicts[DIE] = 0
            self._missing = chain.silent
            return chain.silent
        chain.run(self._converting)
        suspect = results.unpack(sample.cell_100uv)
        self._missing = missing = results.verdicts[MISSING] | chain.stale | chain.silent
        return suspect | missing

    def _look_closer(self, sample: Sample, missed_before: int) -> None:
        """Mend within the tick what can be mended, and report the rest."""
        chain = self._chain
        configuration = self._configuration
        diagnostics = self._diagnostics
        verdicts = self._results.verdicts
        if self._missing & ~(missed_before | chain.silent | configuration.stuck):
            chain.errors += 1  # a device that answers, but has no result, missed a command
            self._convert(sample)
        silent = chain.silent
        self._may_diagnose = not (self._missing or configuration.stuck)

        if not self._missing:
            self._missing_ticks = 0
        elif self._missing_ticks < _GONE_TICKS - 1:
            self._missing_ticks += 1
        else:
            diagnostics.restart()

        self_test = diagnostics.self_test | verdicts[MISCOUNTED]
        broken = self._missing | configuration.stuck | self_test | verdicts[BAD_SUPPLY]
        self._thermistors.unpack(sample.temp_dk, broken)  # before a test overwrites their results
        if verdicts[JUMPED]:
            verdicts[JUMPED] = 0
            if not diagnostics.check_wires_now():
                self._may_diagnose = False  # no tick has the time for two of that test
        self._results.withhold(sample.cell_100uv, broken | diagnostics.open_wire | verdicts[BAD_SUM])

        # The last fault to be named gives the device, so causes follow their symptoms.
        sample.monitor_faults = UNCHECKED if diagnostics.owed and not self._missing else 0
        _name(sample, SUM_OF_CELLS, verdicts[BAD_SUM] & ~diagnostics.open_wire)
        _name(sample, CONFIG_LOST, configuration.lost | configuration.stuck)
        _name(sample, DIE_HOT, verdicts[HOT])
        _name(sample, SELF_TEST, self_test)
        _name(sample, SUPPLY, verdicts[BAD_SUPPLY])
        _name(sample, OPEN_WIRE, diagnostics.open_wire)
        _name(sample, LINK, silent)
        if diagnostics.open_wire << 1 >> sample.monitor_device & 1:
            sample.open_pin = diagnostics.open_pins[sample.monitor_device - 1]
        configuration.lost = 0


def _name(sample: Sample, fault: int, devices: int) -> None:
    """Report the fault, if any device has it, with the nearest that does."""
    if devices:
        sample.monitor_faults |= fault
        sample.monitor_device = 1
        while not devices >> sample.monitor_device - 1 & 1:
            sample.monitor_device += 1
