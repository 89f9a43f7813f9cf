"""The cell monitors as the loop sees them: measure, actuate, diagnose.

Every tick proves the configuration, the clearing of old results, the reference, both supplies and the
sum of cells. The cells of a device that fails any check are withheld, so that protection never acts
on a wrong number.
"""

from ubms.config import Config
from ubms.drivers import ltc681x
from ubms.drivers.diagnostics import Diagnostics
from ubms.drivers.ltc681x import AUX, CELLS, NORMAL_MODE, STATUS, Chain, command
from ubms.drivers.ltc681x_config import Configuration
from ubms.drivers.ltc681x_results import (
    BAD_SUM,
    BAD_SUPPLY,
    HOT,
    MISCOUNTED,
    MISSING,
    Results,
    uncleared,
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
from ubms.viper import const, micropython

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.drivers.ltc681x import Clock, Select, Spi

_GONE_TICKS = const(3)  # a chain that was away for this long is tested again before it is trusted
_START_US = const(500_000)  # boot begins no test after this; the ticks then run what is left


class FrontEnd:
    def __init__(self, config: Config, spi: "Spi", cs: "Select", clock: "Clock") -> None:
        self._chain = chain = Chain(len(config.table("monitor.channels")), spi, cs, clock)
        self._configuration = Configuration(config, chain)
        self._diagnostics = Diagnostics(config, chain, self._configuration)
        self._results = Results(config)
        self._thermistors = Thermistors(config)
        self._cell_groups = config["monitor.chip_channels"] // 3
        self._settle_us = config["monitor.settle_us"]
        self._cells_us = config["monitor.cells_us"]
        self._aux_us = config["monitor.aux_us"]
        self._status_us = config["monitor.status_us"]
        self._clears = [command(code) for code in (ltc681x.CLRAUX, ltc681x.CLRSTAT, ltc681x.CLRCELL)]
        self._convert_cells = command(ltc681x.ADCV, config["monitor.md"])
        self._convert_aux = command(ltc681x.ADAX, NORMAL_MODE)
        self._convert_status = command(ltc681x.ADSTAT, NORMAL_MODE)
        self._missing = 0  # devices without a whole set of fresh results
        self._silent = 0  # those of them that did not answer at all
        self._missing_ticks = 0
        self._may_diagnose = False

    def silence(self) -> None:
        """All bleeders and fans off. This is the last resort of a failing loop, so it never raises."""
        try:
            self._configuration.reset()
        except Exception:
            pass  # the chips' own watchdog is what remains

    def start(self, sample: Sample) -> None:
        """Configure the chain, run every diagnostic and take a first measurement."""
        chain, diagnostics = self._chain, self._diagnostics
        began_us = chain.clock.ticks_us()
        self._configuration.reset()
        diagnostics.restart()
        while diagnostics.owed and not (chain.silent or self._configuration.stuck):
            if chain.clock.ticks_diff(chain.clock.ticks_us(), began_us) > _START_US:
                break
            diagnostics.run_next()
        self.measure(sample)

    @micropython.native
    def measure(self, sample: Sample) -> None:
        """Pause the bleeders and fill in the voltages, temperatures and the monitors' health."""
        chain = self._chain
        diagnostics = self._diagnostics
        results = self._results
        chain.begin()
        missing = self._convert(sample)
        if missing & ~(self._missing | chain.silent | self._configuration.stuck):
            # A device that answers but has no result missed a command.
            chain.errors += 1
            missing = self._convert(sample)
        self._missing = missing
        self._silent = chain.silent
        self._may_diagnose = not (missing or self._configuration.stuck)

        if missing:
            self._missing_ticks = min(self._missing_ticks + 1, _GONE_TICKS)
            if self._missing_ticks == _GONE_TICKS:
                diagnostics.restart()
        else:
            self._missing_ticks = 0
        if results.jumped:
            results.jumped = 0
            diagnostics.check_wires_now()
            self._may_diagnose = False
        diagnostics.advance(sample.elapsed_ms)
        self._report(sample)

    def actuate(self, bleed: bytearray, fan: bytearray) -> None:
        """Close the switch of each cell, and run the fan of each module, whose byte is not zero."""
        self._configuration.drive(bleed, fan)

    def diagnose(self) -> None:
        """Run one test, if one is due. A busy tick may leave this out: the test stays due."""
        if self._diagnostics.due and self._may_diagnose:
            self._diagnostics.run_next()

    @micropython.native
    def _convert(self, sample: Sample) -> int:
        """Take one set of readings, and return the devices that did not give theirs."""
        chain = self._chain
        words = chain.words
        configuration = self._configuration
        configuration.pause()
        if chain.silent == chain.everyone:
            self._results.die_dk = 0
            return chain.everyone

        # A conversion that is lost leaves the old results in place, with a good PEC.
        for clear in self._clears:
            chain.send(clear, 0)
        chain.read(CELLS, 1, words)
        stale = uncleared(words, chain.devices)

        # The thermistors fill the time that the cells' filters need to forget the bleed current.
        chain.send(self._convert_aux, self._aux_us)
        chain.read(AUX, self._thermistors.groups, words)
        clock = chain.clock
        chain.wait(self._settle_us - max(clock.ticks_diff(clock.ticks_us(), configuration.paused_us), 0))

        # The sum follows the cells at once, to leave the load the least time to change.
        chain.send(self._convert_cells, self._cells_us)
        chain.send(self._convert_status, self._status_us)
        chain.read(CELLS, self._cell_groups, words)
        chain.read(STATUS, 2, words)
        self._results.unpack(words, sample.cell_100uv)
        return self._results.verdicts[MISSING] | stale | chain.silent

    @micropython.native
    def _report(self, sample: Sample) -> None:
        diagnostics = self._diagnostics
        verdicts = self._results.verdicts
        configuration = self._configuration
        stuck = configuration.stuck
        self_test = diagnostics.self_test | verdicts[MISCOUNTED]
        broken = self._missing | stuck | self_test | verdicts[BAD_SUPPLY]
        distrusted = broken | diagnostics.open_wire | verdicts[BAD_SUM]
        self._thermistors.unpack(self._chain.words, sample.temp_dk, broken)

        sample.monitor_faults = UNCHECKED if diagnostics.owed and not self._missing else 0
        sample.monitor_device = sample.open_pin = 0
        if distrusted or configuration.lost or verdicts[HOT]:
            self._results.withhold(sample.cell_100uv, distrusted)
            # The last fault to be named gives the device, so causes follow their symptoms.
            _name(sample, SUM_OF_CELLS, verdicts[BAD_SUM] & ~diagnostics.open_wire)
            _name(sample, CONFIG_LOST, configuration.lost | stuck)
            _name(sample, DIE_HOT, verdicts[HOT])
            _name(sample, SELF_TEST, self_test)
            _name(sample, SUPPLY, verdicts[BAD_SUPPLY])
            _name(sample, OPEN_WIRE, diagnostics.open_wire)
            _name(sample, LINK, self._silent)
            if diagnostics.open_wire << 1 >> sample.monitor_device & 1:
                sample.open_pin = diagnostics.open_pins[sample.monitor_device - 1]
        sample.die_dk = self._results.die_dk
        sample.pec_errors = self._chain.errors
        self._chain.errors = configuration.lost = 0


def _name(sample: Sample, fault: int, devices: int) -> None:
    """Report the fault, if any device has it, with the nearest that does."""
    if devices:
        sample.monitor_faults |= fault
        sample.monitor_device = 1
        while not devices >> sample.monitor_device - 1 & 1:
            sample.monitor_device += 1
