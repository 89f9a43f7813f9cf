"""Gathers, for each row of the table of faults, this tick's value and the place where it was seen."""

from ubms import sample as inputs
from ubms.core import faults
from ubms.core.protection import UNKNOWN
from ubms.core.readings import Readings
from ubms.sample import Sample
from ubms.viper import const, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.core.state import State

PINS_PER_MONITOR = const(100)  # the place of an open wire is 100 * monitor + pin

_MONITOR_ROWS = (
    (inputs.LINK, faults.MONITOR_LINK),
    (inputs.OPEN_WIRE, faults.OPEN_WIRE),
    (inputs.SELF_TEST, faults.MONITOR_SELF_TEST),
    (inputs.SUPPLY, faults.MONITOR_SUPPLY),
    (inputs.SUM_OF_CELLS, faults.MONITOR_SUM),
    (inputs.DIE_HOT, faults.MONITOR_HOT),
    (inputs.CONFIG_LOST, faults.MONITOR_CONFIG),
)
_SENSOR_ROWS = (faults.SENSE_TAP, faults.CELL_READING, faults.TEMPERATURE_SENSOR, faults.CURRENT_SENSOR)


class Symptoms:
    """A value that is only "yes" is 1, or the place itself where that counts from 1."""

    def __init__(self) -> None:
        self.values = zeros("i", faults.ROWS)
        self.places = zeros("i", faults.ROWS)
        self.was_valid = False

    def step(self, state: "State", sample: Sample) -> None:
        readings = state.readings
        if not (readings.valid and self.was_valid):
            self._sensors(sample, readings, state.protection.levels)
            self.was_valid = readings.valid
        self._extremes(sample, readings)
        self._parts(state, sample)

    def _sensors(self, sample: Sample, readings: Readings, levels: bytearray) -> None:
        """A monitor at fault hides its cells and thermistors, and is the one fault that is named."""
        values = self.values
        places = self.places
        named = False
        for bit, row in _MONITOR_ROWS:
            values[row] = 1 if sample.monitor_faults & bit else 0
            places[row] = sample.monitor_device
            named = named or levels[row] >= faults.TRIPPED
        places[faults.OPEN_WIRE] = sample.monitor_device * PINS_PER_MONITOR + sample.open_pin

        hidden = sample.monitor_faults & ~inputs.DIE_HOT
        values[faults.CELL_READING] = UNKNOWN if hidden else readings.failed_cells
        places[faults.CELL_READING] = readings.failed_cell
        values[faults.TEMPERATURE_SENSOR] = UNKNOWN if hidden else readings.failed_sensors
        places[faults.TEMPERATURE_SENSOR] = readings.failed_sensor
        values[faults.SENSE_TAP] = UNKNOWN if hidden or readings.failed_cells else readings.bad_tap
        places[faults.SENSE_TAP] = readings.bad_tap
        values[faults.CURRENT_SENSOR] = 0 if readings.current_valid else 1

        for row in _SENSOR_ROWS:
            named = named or levels[row] >= faults.TRIPPED
        values[faults.STALE_READING] = 0 if readings.valid or named else 1

    def _extremes(self, sample: Sample, readings: Readings) -> None:
        values = self.values
        places = self.places
        high = low = spread = UNKNOWN
        if readings.cells_valid:
            high = readings.high_100uv
            low = readings.low_100uv
            spread = high - low
        values[faults.CELL_OVERVOLTAGE] = high
        values[faults.CELL_UNDERVOLTAGE] = values[faults.DEEP_DISCHARGE] = low
        values[faults.CELL_SPREAD] = spread
        places[faults.CELL_OVERVOLTAGE] = readings.high_cell
        places[faults.CELL_UNDERVOLTAGE] = places[faults.DEEP_DISCHARGE] = places[faults.CELL_SPREAD] = (
            readings.low_cell
        )

        high = low = UNKNOWN
        if not readings.failed_sensors:
            high = readings.hot_dk
            low = readings.cold_dk
        values[faults.CHARGE_HOT] = values[faults.DISCHARGE_HOT] = high
        values[faults.CHARGE_COLD] = values[faults.DISCHARGE_COLD] = low
        places[faults.CHARGE_HOT] = places[faults.DISCHARGE_HOT] = readings.hot_sensor
        places[faults.CHARGE_COLD] = places[faults.DISCHARGE_COLD] = readings.cold_sensor

        charging_ma = discharging_ma = UNKNOWN
        if readings.current_valid:
            charging_ma = sample.current_ma
            discharging_ma = -charging_ma
        values[faults.CHARGE_OVERCURRENT] = charging_ma
        values[faults.DISCHARGE_OVERCURRENT] = discharging_ma
        values[faults.EXTREME_CURRENT] = charging_ma if charging_ma > 0 else discharging_ma

    def _parts(self, state: "State", sample: Sample) -> None:
        """What the other parts found, most of them in the tick before."""
        values = self.values
        places = self.places
        falling = state.falling
        values[faults.CELL_FALLING] = falling.fall_100uv if falling.cell else 0 if falling.sound else UNKNOWN
        places[faults.CELL_FALLING] = falling.cell
        values[faults.LOOP_OVERRUN] = 1 if sample.flags & inputs.OVERRUN else 0
        values[faults.SAVE_FAILED] = 1 if sample.flags & inputs.SAVE_FAILED else 0

        history = state.history
        values[faults.WATCHDOG_RESETS] = history.unsteady
        values[faults.SETTINGS_CORRUPT] = history.corrupt
        values[faults.SETTINGS_FOREIGN] = history.foreign

        switches = state.switches
        values[faults.PRECHARGE_FAILED] = switches.precharge_failed
        values[faults.CONTACTOR_WELDED] = switches.welded
        values[faults.CONTACTOR_OPEN] = switches.stuck_open
        values[faults.FORBIDDEN_CURRENT] = switches.forbidden

        balancer = state.balancer
        values[faults.CELL_RESISTANCE] = places[faults.CELL_RESISTANCE] = state.estimator.outlier_cell
        values[faults.CELL_STRAY] = places[faults.CELL_STRAY] = balancer.stray_cell
        values[faults.BLEED_CAPPED] = places[faults.BLEED_CAPPED] = balancer.capped_cell
        values[faults.EQUALIZER_SILENT] = places[faults.EQUALIZER_SILENT] = balancer.silent_module
        values[faults.EQUALIZER_REFUSED] = places[faults.EQUALIZER_REFUSED] = balancer.refused_module
