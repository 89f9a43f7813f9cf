"""The equalizers' circuit: the duty that is safe at this tick's voltages, and the currents that it drives.

While a module's switches are on, its windings tie its cells together. When they open, the transformer's
energy goes to the next module. With v the module's mean cell voltage and D its duty:

    into cell k:        -(v_k - v) * inside(D) - sent + received
    sent:               v * D^2 * T / (2 Lm N)
    the core resets if  D <= V_next / (V_next + v)

Duties are in 1/10000, and conductances in microamperes for each 100 uV.
"""

from ubms.viper import PAD, const, micropython, ptr16, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from ubms.config import Config

_ONE = const(10_000)
_RESET_MARGIN_Q8 = const(243)  # 95 %
_WIDEST_100UV = const(5000)  # no board file allows a wider spread
_MOST = const(0xFFFF)

# Slots of the parameters
_MAX_DUTY = const(0)
_MAX_WINDING_Q4 = const(1)  # microamperes
_CEILING_100UV = const(2)
_RING_Q8 = const(3)
_EFFICIENCY_Q12 = const(4)
_SHARE_Q8 = const(5)  # of each tick, for which the gates are not paused


@micropython.viper
def gauge(cell_100uv: ptr16, modules: int, size: int, total: ptr32, low: ptr32, high: ptr32) -> int:
    """Find each module's sum and extremes, and return the module whose cells are furthest apart."""
    widest = 0
    for module in range(modules):
        lowest = _MOST
        highest = 0
        added = 0
        for cell in range(module * size, module * size + size):
            volts = cell_100uv[cell]
            added += volts
            if volts < lowest:
                lowest = volts
            if volts > highest:
                highest = volts
        total[module] = added
        low[module] = lowest
        high[module] = highest
        if highest - lowest > high[widest] - low[widest]:
            widest = module
    return widest


@micropython.viper
def govern(
    duty: ptr16,
    wanted: ptr16,
    total: ptr32,
    low: ptr32,
    high: ptr32,
    modules: int,
    size: int,
    rise: int,
    inside_q4: ptr32,
    parameters: ptr32,
) -> int:
    """Give each module the duty that it wants, as far as that is safe.

    A winding carries its cell's share of what is sent on, as well as the current inside the module. The
    ring's conductance is under 2^15, so its product is under 2^31, and no other exceeds 10^4 * 2^16.
    """
    for module in range(modules):
        following = module + 1 if module + 1 < modules else 0
        allowed = duty[module] + rise
        if allowed > wanted[module]:
            allowed = wanted[module]
        if allowed > parameters[_MAX_DUTY]:
            allowed = parameters[_MAX_DUTY]
        if following != module and high[following] > parameters[_CEILING_100UV]:
            allowed = 0

        resets = _ONE - _ONE * (high[module] + 1) // (total[following] + high[module] + 1)
        resets = resets * _RESET_MARGIN_Q8 >> 8
        if allowed > resets:
            allowed = resets

        mean = total[module] // size
        apart = high[module] - mean
        if mean - low[module] > apart:
            apart = mean - low[module]
        while allowed:
            sent_q4 = (allowed * allowed // _ONE * mean // _ONE) * parameters[_RING_Q8] >> 4
            if inside_q4[allowed + 255 >> 8] <= (parameters[_MAX_WINDING_Q4] - sent_q4) // (apart + 1):
                break
            allowed = allowed - 1 >> 8 << 8
        duty[module] = allowed
    return 0


@micropython.viper
def exchange(
    duty: ptr16,
    total: ptr32,
    modules: int,
    size: int,
    sent_ua: ptr32,
    received_ua: ptr32,
    tie_q4: ptr32,
    inside_q4: ptr32,
    parameters: ptr32,
) -> int:
    """Find what each module's cells send and receive, and the conductance that ties them together.

    v * D^2 is kept under 2^16 and the ring's conductance is under 2^15. The table's entries are under 2^19.
    """
    share_q8 = parameters[_SHARE_Q8]
    for module in range(modules):
        following = module + 1 if module + 1 < modules else 0
        on = duty[module]
        volts = total[module] // size
        sent = (on * on // _ONE * volts // _ONE) * share_q8 >> 8
        received = (sent * parameters[_EFFICIENCY_Q12] >> 12) * (volts >> 2)
        received //= (total[following] // size >> 2) + 1
        if received > _MOST:
            received = _MOST
        sent_ua[module] = sent * parameters[_RING_Q8] >> 8
        received_ua[following] = received * parameters[_RING_Q8] >> 8
        below = inside_q4[on >> 8]
        tie_q4[module] = (below + ((inside_q4[(on >> 8) + 1] - below) * (on & 255) >> 8)) * share_q8 >> 8
    return 0


@micropython.viper
def add_currents(
    current_ua: ptr32,
    cell_100uv: ptr16,
    total: ptr32,
    modules: int,
    size: int,
    sent_ua: ptr32,
    received_ua: ptr32,
    tie_q4: ptr32,
) -> int:
    """Add the equalizers' current to each cell's. Within 500 mV of the mean, the product is under 2^31."""
    pad = int(PAD)
    for module in range(modules):
        tie = tie_q4[module]
        mean = total[module] // size
        # The mean's remainder keeps the currents inside the module summing to nothing.
        shared_ua = received_ua[module] - sent_ua[module] + ((total[module] - mean * size) * tie // size >> 4)
        for cell in range(module * size, module * size + size):
            above = cell_100uv[cell] - mean
            if above > _WIDEST_100UV:
                above = _WIDEST_100UV
            elif above < 0 - _WIDEST_100UV:
                above = 0 - _WIDEST_100UV
            current_ua[cell] = (current_ua[cell] << pad >> pad) + shared_ua - (above * tie >> 4)
    return 0


class Windings:
    """Arrays have an entry for each module."""

    def __init__(self, config: "Config") -> None:
        modules = self._modules = config["modules"]
        self._size = config["module_cells"]
        self._parameters = zeros("i", 6)
        self.total_100uv = zeros("i", modules)
        self.low_100uv = zeros("i", modules)
        self.high_100uv = zeros("i", modules)
        self.sent_ua = zeros("i", modules)
        self.received_ua = zeros("i", modules)
        self.tie_q4 = zeros("i", modules)
        self.configure(config)

    def configure(self, config: "Config") -> None:
        parameters = self._parameters
        tick_ms = config["tick_ms"]
        parameters[_MAX_DUTY] = config["flyback.max_duty"]
        parameters[_MAX_WINDING_Q4] = config["flyback.max_winding_ma"] * 16_000
        parameters[_CEILING_100UV] = (config["limit.full_100uv"] + config["limit.over_100uv"]) // 2
        parameters[_RING_Q8] = config["flyback.ring_q8"]
        parameters[_EFFICIENCY_Q12] = config["flyback.efficiency_q12"]
        parameters[_SHARE_Q8] = ((tick_ms - config["quiet_ms"]) * 256 + tick_ms // 2) // tick_ms
        self._inside_q4 = config.table("flyback.inside_q4")

    def measure(self, cell_100uv: "array[int]") -> int:
        """Take in this tick's voltages, and return the module with the widest spread, from 0."""
        return gauge(cell_100uv, self._modules, self._size, self.total_100uv, self.low_100uv, self.high_100uv)

    def spread_100uv(self, module: int) -> int:
        return self.high_100uv[module] - self.low_100uv[module]

    def drive(self, duty: "array[int]", wanted: "array[int]", rise: int) -> None:
        modules, size, total = self._modules, self._size, self.total_100uv
        table, parameters = self._inside_q4, self._parameters
        govern(duty, wanted, total, self.low_100uv, self.high_100uv, modules, size, rise, table, parameters)
        exchange(duty, total, modules, size, self.sent_ua, self.received_ua, self.tie_q4, table, parameters)

    def add_currents(self, current_ua: "array[int]", cell_100uv: "array[int]") -> None:
        add_currents(
            current_ua,
            cell_100uv,
            self.total_100uv,
            self._modules,
            self._size,
            self.sent_ua,
            self.received_ua,
            self.tie_q4,
        )
