"""One tick's decisions: what the drivers act on, and what a replay must match."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.core.state import State
    from ubms.sample import Sample

FIELDS = (
    "tick",
    "uptime_s",
    "valid",  # every reading of this tick is good
    "ready",  # there is an estimate
    "charge_ok",  # permitted, and the path is closed
    "discharge_ok",
    "charge_switch",  # pin levels; beside contactors, the first two signal the charger and the load
    "discharge_switch",
    "main_contactor",
    "precharge",
    "faults",  # how many have tripped
    "warnings",
    "pack_100uv",
    "low_100uv",
    "high_100uv",
    "cold_dk",
    "hot_dk",
    "current_ma",
    "soc_ppm",
    "soc_min_ppm",
    "soc_max_ppm",
    "sigma_ppm",
    "soh_ppm",
    "charge_limit_ma",  # for the next ten seconds; 0 without permission
    "discharge_limit_ma",
    "current_ref_ma",  # for a converter, from the power command
    "balance_status",
    "duty",  # for each module, in ten-thousandths
    "bleed",  # for each cell
    "fan",  # for each module
    "fault_levels",  # for each row of the table of faults
)


class Outputs:
    def __init__(self, state: "State") -> None:
        self.duty = state.balancer.duty
        self.bleed = state.balancer.bleed
        self.fan = state.balancer.fan
        self.fault_levels = state.protection.levels
        self.current_ref_ma = 0
        self.gather(state, None)

    def gather(self, state: "State", sample: "Sample | None") -> None:
        self.tick = state.log.tick
        self.uptime_s = state.log.uptime_s

        protection = state.protection
        switches = state.switches
        self.charge_ok = protection.charge_ok and switches.connected
        self.discharge_ok = protection.discharge_ok and switches.connected
        self.charge_switch = switches.charge_switch
        self.discharge_switch = switches.discharge_switch
        self.main_contactor = switches.main_contactor
        self.precharge = switches.precharge
        self.faults = protection.faults
        self.warnings = protection.warnings

        readings = state.readings
        self.valid = readings.valid
        self.pack_100uv = readings.pack_100uv
        self.low_100uv = readings.low_100uv
        self.high_100uv = readings.high_100uv
        self.cold_dk = readings.cold_dk
        self.hot_dk = readings.hot_dk
        self.current_ma = sample.current_ma if sample and readings.current_valid else 0

        estimator = state.estimator
        self.ready = estimator.ready
        self.soc_ppm = estimator.pack_soc_ppm
        self.soc_min_ppm = estimator.soc_min_ppm
        self.soc_max_ppm = estimator.soc_max_ppm
        self.sigma_ppm = estimator.pack_sigma_ppm
        self.soh_ppm = estimator.soh_ppm
        self.charge_limit_ma = estimator.charge_limit_ma if self.charge_ok else 0
        self.discharge_limit_ma = estimator.discharge_limit_ma if self.discharge_ok else 0
        self.balance_status = state.balancer.status
