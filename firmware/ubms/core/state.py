"""Everything that the core remembers, and the step that advances it."""

from ubms.config import Config
from ubms.core.balancer import Balancer
from ubms.core.contactors import Contactors
from ubms.core.estimator import Estimator
from ubms.core.events import EventLog
from ubms.core.falling import Falling
from ubms.core.faults import CELL_FALLING, LATCHED
from ubms.core.history import History
from ubms.core.outputs import Outputs
from ubms.core.power import Power
from ubms.core.protection import Protection
from ubms.core.readings import Readings
from ubms.core.settings import Settings
from ubms.core.switches import Switches
from ubms.core.symptoms import Symptoms
from ubms.sample import Sample


class State:
    """Each part keeps its state in public integers and arrays, and `snapshot` finds them there."""

    def __init__(self, config: Config) -> None:
        self.config = config = Config(dict(config.values), config.checksum)  # settings change this copy
        self.settings = Settings(config)
        self.settings.configure(config)
        self.log = EventLog()
        self.history = History()
        self.readings = Readings()
        self.falling = Falling(config)
        self.symptoms = Symptoms()
        self.protection = Protection(config, self.log)
        self.switches = Contactors(config) if config["switches.contactors"] else Switches(config)
        self.estimator = Estimator(config)
        self.balancer = Balancer(config)
        self.power = Power(config)
        self.outputs = Outputs(self)

    def configure(self) -> None:
        """Bring every part in line with the settings. Allocates."""
        self.settings.configure(self.config)
        self.falling.configure(self.config)
        self.protection.configure(self.config)
        self.switches.configure(self.config)
        self.estimator.configure(self.config)
        self.balancer.configure(self.config)
        self.power.configure(self.config)


def step(state: State, sample: Sample) -> Outputs:
    """Decide one tick. The outputs belong to the state, and the next step overwrites them."""
    readings = state.readings
    protection = state.protection
    balancer = state.balancer
    symptoms = state.symptoms
    outputs = state.outputs

    state.log.step(sample.elapsed_ms, sample.gap_s)
    if sample.command:
        from ubms.core.orders import obey  # a board holds it only while its console is in use

        obey(state, sample)
    state.history.step(state.log.uptime_s)
    readings.step(sample)

    state.falling.step(sample, readings, balancer.current_ua, state.estimator.fresh)
    if state.falling.cell and protection.levels[CELL_FALLING] == LATCHED:
        protection.log_trip(CELL_FALLING, state.falling.cell, state.falling.fall_100uv)
    symptoms.step(state, sample)
    protection.step(symptoms.values, symptoms.places, sample.elapsed_ms, readings.valid)
    state.switches.step(sample, readings, protection)

    state.estimator.step(sample, readings, balancer.current_ua)
    balancer.step(sample, readings, state.estimator, protection.balance_ok, protection.equalize_ok)

    outputs.gather(state, sample)
    state.power.step(sample, readings, outputs.charge_limit_ma, outputs.discharge_limit_ma)
    outputs.current_ref_ma = state.power.current_ref_ma
    return outputs
